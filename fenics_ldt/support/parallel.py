"""Collective decisions, and small arrays that every rank needs whole."""

from typing import TypeVar

import numpy as np
from mpi4py import MPI

_Item = TypeVar("_Item")


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def summed(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """The sum over the ranks, without pickling."""
    if comm.size == 1:
        return local
    total = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def share(comm: MPI.Comm, count: int) -> slice:
    """This rank's contiguous part of `count` items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def joined(comm: MPI.Comm, local: np.ndarray, axis: int = 0) -> np.ndarray:
    """All ranks' arrays end to end, on every rank. For small arrays only."""
    return local if comm.size == 1 else np.concatenate(comm.allgather(local), axis=axis)


def gathered(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """All ranks' rows end to end, on every rank, without pickling."""
    if comm.size == 1:
        return local
    rows = np.array(comm.allgather(len(local)))
    whole = np.empty((rows.sum(), *local.shape[1:]), dtype=local.dtype)
    comm.Allgatherv(np.ascontiguousarray(local), (whole, rows * int(np.prod(local.shape[1:]))))
    return whole


def pooled(comm: MPI.Comm, items: list[_Item]) -> list[_Item]:
    """All ranks' lists end to end, on every rank."""
    return [item for part in comm.allgather(items) for item in part]
