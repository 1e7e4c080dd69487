"""Collective operations on numbers and arrays.

All but `pooled` pass buffers rather than pickles, so they suit inner loops. On one rank they call no MPI, and may
return their argument itself.
"""

from math import prod
from typing import TypeVar, overload

import numpy as np
from mpi4py import MPI

_Item = TypeVar("_Item")


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    if comm.size == 1:
        return bool(condition)
    flag = np.array([bool(condition)], dtype=np.intc)
    comm.Allreduce(MPI.IN_PLACE, flag, op=MPI.LOR)
    return bool(flag[0])


@overload
def summed(comm: MPI.Comm, local: np.ndarray) -> np.ndarray: ...
@overload
def summed(comm: MPI.Comm, local: float) -> float: ...
def summed(comm: MPI.Comm, local: np.ndarray | float) -> np.ndarray | float:
    """The sum over the ranks, of a number or of each entry of an array."""
    if not isinstance(local, np.ndarray):
        return float(local if comm.size == 1 else summed(comm, np.array([local], dtype=float))[0])
    if comm.size == 1:
        return local
    total = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


@overload
def largest(comm: MPI.Comm, local: np.ndarray) -> np.ndarray: ...
@overload
def largest(comm: MPI.Comm, local: float) -> float: ...
def largest(comm: MPI.Comm, local: np.ndarray | float) -> np.ndarray | float:
    """The maximum over the ranks, of a number or of each entry of an array. It is NaN if any rank has NaN."""
    if not isinstance(local, np.ndarray):
        return float(local if comm.size == 1 else largest(comm, np.array([local], dtype=float))[0])
    if comm.size == 1:
        return local
    # Whether MPI.MAX keeps a NaN depends on the order of its operands, and so on the rank.
    values_and_flags = np.array([local, np.isnan(local)], order="C")
    comm.Allreduce(MPI.IN_PLACE, values_and_flags, op=MPI.MAX)
    values, is_nan = values_and_flags
    return np.where(is_nan, np.nan, values) if is_nan.any() else values


def from_first_rank(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Rank 0's array. The other ranks pass one of the same shape and type."""
    if comm.size == 1:
        return local
    result = np.array(local, order="C")
    comm.Bcast(result)
    return result


def of_each_rank(comm: MPI.Comm, *integers: int) -> np.ndarray:
    """A row for each of these integers, with a column for each rank."""
    own = np.array([integers], dtype=np.int64)
    if comm.size == 1:
        return own.T
    table = np.empty((comm.size, len(integers)), dtype=np.int64)
    comm.Allgather(own, table)
    return table.T


def _joined_rows(comm: MPI.Comm, rows: np.ndarray, counts: np.ndarray, dtype: np.dtype | type) -> np.ndarray:
    whole = np.empty((counts.sum(), *rows.shape[1:]), dtype=dtype)
    comm.Allgatherv(np.ascontiguousarray(rows, dtype=dtype), (whole, counts * prod(rows.shape[1:])))
    return whole


def joined(comm: MPI.Comm, local: np.ndarray, axis: int = 0) -> np.ndarray:
    """All ranks' arrays end to end along an axis, on every rank, as `numpy.concatenate` would give them."""
    if comm.size == 1:
        return local
    counts, codes, is_fortran = of_each_rank(comm, local.shape[axis], ord(local.dtype.char), np.isfortran(local))
    # The ranks' types may differ, as that of an array made from an empty list does.
    dtype = np.result_type(*map(chr, set(codes.tolist())))
    whole = _joined_rows(comm, local.swapaxes(0, axis), counts, dtype).swapaxes(0, axis)
    return np.asarray(whole, order="F" if is_fortran.any() else "C")


def share(comm: MPI.Comm, count: int) -> slice:
    """This rank's contiguous part of `count` items."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


class Shares:
    """`count` rows of floats, of which each rank holds its `share`. All know the counts, so none are exchanged."""

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self._comm = comm
        self._counts = np.diff(count * np.arange(comm.size + 1) // comm.size)
        self.mine = share(comm, count)

    def joined(self, rows: np.ndarray) -> np.ndarray:
        """All rows, from this rank's, by one Allgatherv."""
        return rows if len(self._counts) == 1 else _joined_rows(self._comm, rows, self._counts, float)

    def summed(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of `joined`: this rank's rows of the sum over the ranks, by one Allreduce."""
        return summed(self._comm, rows)[self.mine]


def pooled(comm: MPI.Comm, items: list[_Item]) -> list[_Item]:
    """All ranks' lists end to end, on every rank. It pickles them."""
    return [item for part in comm.allgather(items) for item in part]
