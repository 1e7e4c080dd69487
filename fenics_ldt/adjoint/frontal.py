"""Partial multifrontal factorisation on one rank, without pivoting (Duff and Reid, 1983):

    [A B]   [L 0] [D 0] [U V]
    [C E] = [K 1] [0 S] [0 1],    S = E - C A^-1 B.

A front is a run of pivots whose columns of L have the same rows. The pattern is taken as symmetric, so the
two triangles share their indices, and a transposed solve merely swaps their values.
"""

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from . import native


def _call(name: str, *arguments: Any) -> None:
    native.call(getattr(native.library("frontal.c"), name), *arguments)


def _integers(size: int, value: int = 0) -> np.ndarray:
    return np.full(size, value, dtype=np.int64)


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def _nested_dissection(graph: Any, pivots: int) -> np.ndarray:
    """An order with little fill, in which the unknowns from `pivots` on stay last."""
    order = np.arange(graph.shape[0])
    if pivots:
        block = (graph[:pivots, :pivots] + sparse.identity(pivots)).sorted_indices()
        pattern = block.indptr.astype(PETSc.IntType), block.indices.astype(PETSc.IntType), block.data
        matrix = PETSc.Mat().createAIJ(block.shape, csr=pattern, comm=MPI.COMM_SELF)
        order[:pivots] = matrix.getOrdering("nd")[0].indices
    return order


def _trace_fill(graph: Any, pivots: int, places: Any = None, rows: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Each pivot's parent in the elimination tree, and the length of its column below the diagonal."""
    parents, counts, visitors = (_integers(pivots) for _ in range(3))
    pattern = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    _call("trace_fill", int(graph.shape[0]), pivots, *pattern, parents, counts, visitors, places, rows)
    return parents, counts


class _Table(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("count", "entries")] + [
        (name, ctypes.c_void_p) for name in ("firsts", "row_starts", "rows")
    ]


class Fronts:
    """The plan to eliminate the first `pivots` of `size` unknowns from matrices with entries at (rows, columns)."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int, pivots: int) -> None:
        self.size, self.pivots = size, pivots
        graph = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        graph = graph + graph.T
        order = _nested_dissection(graph, pivots)
        parents, _ = _trace_fill(graph[order][:, order], pivots)
        numbers = np.arange(size, dtype=np.int64)
        _call("postorder", pivots, parents, _integers(pivots, 1), _integers(pivots), numbers)
        self.order = order[np.argsort(numbers)]
        """The unknowns in the order of elimination, which is that of the vectors in solves."""
        front_of = self._find_fronts(graph[self.order][:, self.order])
        numbers = np.argsort(self.order).astype(np.int64)
        owners = front_of[np.minimum(numbers[rows], numbers[columns])]
        self.entry_order = np.argsort(owners, kind="stable")
        self.entry_places = numbers[rows[self.entry_order]], numbers[columns[self.entry_order]]
        self.entry_starts = _starts(np.bincount(owners, minlength=len(self.children)))
        self.diagonal = np.flatnonzero(np.equal(*self.entry_places))

    def _find_fronts(self, graph: Any) -> np.ndarray:
        """Give each unknown's front. The last front has no pivots, and collects S."""
        size, pivots = self.size, self.pivots
        parents, counts = _trace_fill(graph, pivots)
        is_first = np.ones(pivots + 1, dtype=bool)
        is_first[1:pivots] = (parents[:-1] != np.arange(1, pivots)) | (counts[:-1] != counts[1:] + 1)
        firsts = np.append(np.flatnonzero(is_first), pivots).astype(np.int64)
        front_of = (np.cumsum(is_first) - 1)[np.minimum(np.arange(size + 1), pivots)]
        heights = np.append(counts[firsts[:-2]] + 1, size - pivots)
        row_starts, places = _starts(heights), _integers(size, -1)
        places[firsts[:-2]] = row_starts[:-2]
        rows = np.empty(row_starts[-1], dtype=np.int32)
        rows[row_starts[-2] :] = np.arange(pivots, size)
        _trace_fill(graph, pivots, places, rows)
        parent_fronts = front_of[parents[firsts[1:-1] - 1]]
        self.children = np.bincount(parent_fronts, minlength=len(heights)).astype(np.int64)
        pushed = (heights - np.diff(firsts)) ** 2
        self.stack_size = int(np.cumsum(pushed - np.bincount(parent_fronts, pushed[:-1], len(heights))).max())
        self.height, self.entries = int(heights.max()), int(counts.sum())
        self._arrays = firsts, row_starts, rows
        self.table = ctypes.byref(_Table(len(heights), self.entries, *(each.ctypes.data for each in self._arrays)))
        return front_of


class Factors:
    """The factors of one matrix. `forward` and `backward` act on `vector`, in place."""

    def __init__(self, fronts: Fronts) -> None:
        self._fronts, self._library = fronts, native.library("frontal.c")
        self._triangles = np.empty(fronts.entries), np.empty(fronts.entries)
        self._inverse_pivots = np.empty(fronts.pivots)
        self.vector = np.empty(fronts.size)
        self._values = [each.ctypes for each in self._triangles]
        self._scales, self._work = self._inverse_pivots.ctypes, (self.vector.ctypes, np.empty(fronts.height).ctypes)

    def factorise(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """S; each diagonal entry's modulus; and the sum of the moduli of its updates, by which rounding errors grow."""
        fronts, left = self._fronts, self._fronts.size - self._fronts.pivots
        entries = entries[fronts.entry_order]
        stack, growth = np.empty(fronts.stack_size), np.zeros(fronts.size)
        plan = fronts.table, fronts.children, fronts.entry_starts, *fronts.entry_places
        work = _integers(fronts.size), _integers(len(fronts.children)), np.empty(fronts.height**2), stack
        _call("factorise", *plan, entries, *work, *self._triangles, self._inverse_pivots, growth)
        growth[: fronts.pivots][~np.isfinite(self._inverse_pivots)] = np.inf
        diagonal = np.bincount(fronts.entry_places[0][fronts.diagonal], np.abs(entries[fronts.diagonal]), fronts.size)
        return stack[: left**2].reshape(left, left).T, diagonal, growth

    def forward(self, transposed: bool) -> None:
        """Leave the right-hand side for S behind the pivots' entries."""
        self._library.forward(self._fronts.table, self._values[transposed], *self._work)

    def backward(self, transposed: bool) -> None:
        """Complete the solution, once its part for S is in place."""
        self._library.backward(self._fronts.table, self._values[not transposed], self._scales, *self._work)
