"""Lower-triangular factors L of a correlation matrix, as maps from standard normal entries to values: x = L eta.

A rank's entries and values are one array, with a number for each of its points.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import blas
from scipy.sparse.linalg import spsolve_triangular


class Factor(Protocol):
    positions: np.ndarray
    """Of this rank's points."""

    def multiply(self, entries: np.ndarray) -> np.ndarray: ...

    def multiply_transposed(self, loads: np.ndarray) -> np.ndarray: ...

    def solve_transposed(self, entries: np.ndarray) -> np.ndarray: ...


class DenseFactor:
    """The exact factor of a few points, which one rank holds."""

    def __init__(self, lower: np.ndarray, positions: np.ndarray) -> None:
        self._lower = np.asfortranarray(lower)
        self.positions = positions

    def multiply(self, entries: np.ndarray) -> np.ndarray:
        return blas.dtrmv(self._lower, entries, lower=1) if len(entries) else entries

    def multiply_transposed(self, loads: np.ndarray) -> np.ndarray:
        return blas.dtrmv(self._lower, loads, lower=1, trans=1) if len(loads) else loads

    def solve_transposed(self, entries: np.ndarray) -> np.ndarray:
        return blas.dtrsv(self._lower, entries, lower=1, trans=1) if len(entries) else entries


class StagedFactor:
    """The points of a coarser factor, and then further stages, each by one distributed sparse product::

        x_stage = W x_earlier + D eta_stage.

    W has the kriging weights, and D the Cholesky factor of what they leave. A stage's matrix is [W D]: it acts on
    an array whose entries have become values up to that stage.
    """

    def __init__(self, comm: MPI.Comm, coarser: Factor, matrices: Sequence[PETSc.Mat], positions: np.ndarray) -> None:
        self._coarser = coarser
        self.positions = positions
        self._head = slice(len(coarser.positions))
        self._array = np.zeros(len(positions))
        self._vector = PETSc.Vec().createWithArray(self._array, comm=comm)
        self._stages: list[tuple[slice, PETSc.Mat, np.ndarray, PETSc.Vec]] = []
        start = self._head.stop
        for matrix in matrices:
            part = np.zeros(matrix.getLocalSize()[0])
            self._stages.append(
                (slice(start, start + len(part)), matrix, part, PETSc.Vec().createWithArray(part, comm=comm))
            )
            start += len(part)

    def multiply(self, entries: np.ndarray) -> np.ndarray:
        self._array[:] = entries
        self._array[self._head] = self._coarser.multiply(self._array[self._head])
        for own, matrix, part, part_vector in self._stages:
            matrix.mult(self._vector, part_vector)
            self._array[own] = part
        return self._array.copy()

    def multiply_transposed(self, loads: np.ndarray) -> np.ndarray:
        self._array[:] = loads
        for own, matrix, part, part_vector in reversed(self._stages):
            part[:] = self._array[own]
            self._array[own] = 0.0
            matrix.multTransposeAdd(part_vector, self._vector, self._vector)
        self._array[self._head] = self._coarser.multiply_transposed(self._array[self._head])
        return self._array.copy()

    def solve_transposed(self, entries: np.ndarray) -> np.ndarray:
        """L^-T = (Id - W^T) D^-T"""
        loads = entries.copy()
        loads[self._head] = self._coarser.solve_transposed(entries[self._head])
        self._array[:] = 0.0
        for own, matrix, part, part_vector in self._stages:
            if len(part):
                part[:] = spsolve_triangular(self._own_block(matrix, own).T.tocsr(), entries[own], lower=False)
            loads[own] += part
            matrix.multTransposeAdd(part_vector, self._vector, self._vector)
        return loads - self._array

    def _own_block(self, matrix: PETSc.Mat, own: slice) -> sparse.csr_array:
        first = self._vector.owner_range[0]
        rows = sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(own.stop - own.start, matrix.size[1]))
        return sparse.tril(rows[:, first + own.start : first + own.stop], format="csr")
