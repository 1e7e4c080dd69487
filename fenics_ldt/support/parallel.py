"""Collective decisions and errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import Error, ModelError


def on_any_rank(comm: MPI.Comm, condition: Any) -> bool:
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def share(comm: MPI.Comm, count: int) -> slice:
    """This rank's contiguous part of `count` items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def joined(comm: MPI.Comm, local: np.ndarray, axis: int = 0) -> np.ndarray:
    """All ranks' arrays end to end, on every rank. For small arrays only."""
    return local if comm.size == 1 else np.concatenate(comm.allgather(local), axis=axis)


def pooled(comm: MPI.Comm, items: list[Any]) -> list[Any]:
    """All ranks' lists end to end, on every rank."""
    return [item for part in comm.allgather(items) for item in part]


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raised on any. The block must not communicate on `comm`."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    report = failure and (type(failure) if isinstance(failure, Error) else Error, str(failure))
    reports = [entry for entry in comm.allgather(report) if entry]
    if failure is not None:
        raise failure
    for kind, message in reports:
        raise kind(message)


def across_groups(ensemble: Any, comm: MPI.Comm) -> MPI.Comm:
    """The communicator that links each rank of a model on `comm` to its twins in the other groups."""
    if ensemble is None:
        return MPI.COMM_SELF
    if not hasattr(ensemble, "ensemble_comm"):
        raise ModelError(f"`ensemble` must be a firedrake.Ensemble, not {type(ensemble).__name__}.")
    if MPI.Comm.Compare(ensemble.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ModelError(
            "The model does not live on one group of `ensemble`: build its mesh, or the SDE, with comm=ensemble.comm."
        )
    return ensemble.ensemble_comm
