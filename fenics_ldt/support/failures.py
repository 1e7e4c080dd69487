"""An exception on one rank must reach the others, or end the job. It must never leave them waiting."""

import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from mpi4py import MPI

from ..errors import Error
from .parallel import on_any_rank

_PATIENCE = 20.0  # Seconds that a failed rank waits for the others.


def portable(error: BaseException) -> BaseException:
    """A copy of an exception that can be sent to another rank, of the same class where possible."""
    for rebuild in (lambda: error, lambda: type(error)(str(error))):
        try:
            return pickle.loads(pickle.dumps(rebuild()))
        except Exception:
            continue
    return Error(f"{type(error).__name__}: {error}")


def cause_of(error: BaseException) -> str:
    """PETSc's own words, without its call stack."""
    lines = str(error.__cause__ or error).splitlines()
    return " ".join(line.split("] ", 1)[-1] for line in lines[1:] if "() at " not in line) or lines[0]


def _raise_everywhere(comm: MPI.Comm, failure: BaseException | None) -> None:
    """Collective. Each rank raises its own failure, or else the first of another's."""
    if not on_any_rank(comm, failure is not None):
        return
    reports = comm.allgather(None if failure is None else portable(failure))
    for error in (failure, *reports):
        if error is not None:
            raise error


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raised on any. The block must not communicate on `comm`."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        _raise_everywhere(comm, error)
    _raise_everywhere(comm, None)


@dataclass
class _SideChannel:
    """A duplicate of a communicator, on which ranks can meet while one of them waits on the original."""

    comm: MPI.Comm
    depth: int = 0

    def meet(self, failure: BaseException | None) -> None:
        flags = np.array([failure is not None, self.depth, -self.depth], dtype=np.int32)
        request = self.comm.Iallreduce(MPI.IN_PLACE, flags, op=MPI.MAX)
        deadline = time.monotonic() + _PATIENCE
        while failure is not None and not request.Test():
            if time.monotonic() > deadline:
                _abort(failure)
            time.sleep(0.001)
        request.Wait()
        if flags[1] != -flags[2]:  # The ranks are at the ends of different blocks, so they cannot unwind in step.
            if failure is None:
                time.sleep(_PATIENCE)
            _abort(failure or Error("The ranks no longer make the same calls."))
        if flags[0]:
            _raise_everywhere(self.comm, failure)


def _abort(failure: BaseException) -> NoReturn:
    traceback.print_exception(failure)
    rank = MPI.COMM_WORLD.rank
    print(f"fenics_ldt: rank {rank} failed while the others wait for it, so the job ends.", file=sys.stderr, flush=True)
    MPI.COMM_WORLD.Abort(1)
    raise failure


_CHANNEL = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, channel: channel.comm.Free())


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Like `collective_errors`, for a block that communicates.

    If the other ranks are stuck in the block, waiting for the one that failed, the job is aborted.
    """
    if comm.size == 1:
        yield
        return
    if comm.Get_attr(_CHANNEL) is None:
        comm.Set_attr(_CHANNEL, _SideChannel(comm.Dup()))
    channel: _SideChannel = comm.Get_attr(_CHANNEL)
    channel.depth += 1
    try:
        yield
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        channel.meet(error)
    else:
        channel.meet(None)
    finally:
        channel.depth -= 1
