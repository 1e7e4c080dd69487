"""A parallel LU factorisation whose solves need one exchange between ranks.

An interface G separates the ranks' interiors I. Each rank eliminates its own interior, and every rank holds

    S = A_GG - sum over ranks of A_GI A_II^-1 A_IG

as a dense matrix. A solve substitutes forward over the interior, solves with S, and substitutes backward.
Neither PETSc's LU nor its interface to MUMPS can stop between the two substitutions, hence frontal.py.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import lapack

from ..support.options import logged
from ..support.parallel import joined, on_any_rank
from .frontal import Factors, Fronts

# S may have this many entries per unknown of a rank, about as many as the rank's own factors.
_INTERFACE_ENTRIES = 100
_SMALL_INTERFACE = 200
# Without pivoting, rounding errors grow by this factor at most. It is 1 for a positive definite matrix.
_GROWTH = 1e4


def _interface(comm: MPI.Comm, couplings: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """This rank's part of G. Of two neighbouring ranks, the one with fewer coupled unknowns gives them."""
    owners = np.searchsorted(ranges, couplings[1], side="right") - 1
    outgoing = [couplings[:, owners == other] for other in range(comm.size)]
    incoming = comm.alltoall(outgoing)  # A coupling may go one way only.
    sides = [np.empty(0, dtype=np.int64)]
    for other in range(comm.size):
        own, theirs = map(np.unique, np.hstack([outgoing[other], incoming[other][::-1]]))
        if (len(own), comm.rank) < (len(theirs), other):
            sides.append(own)
    return np.unique(np.concatenate(sides))


class Partition:
    """Interiors, interface and order of elimination, for all matrices with one pattern of nonzeros."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.comm = comm = matrix.comm.tompi4py()
        starts, columns, _ = matrix.getValuesCSR()
        first, last = matrix.owner_range
        rows = np.repeat(np.arange(first, last), np.diff(starts))
        self.couplings = np.flatnonzero((columns < first) | (columns >= last))
        couplings = np.array([rows[self.couplings], columns[self.couplings]])
        own_interface = _interface(comm, couplings, matrix.owner_ranges)
        self.width = comm.allreduce(len(own_interface))
        self.is_narrow = self.width**2 <= max(_SMALL_INTERFACE**2, _INTERFACE_ENTRIES * matrix.size[0] / comm.size)
        if not self.is_narrow:
            return
        interface = joined(comm, own_interface)
        interior = np.setdiff1d(np.arange(first, last), own_interface)
        unknowns = np.concatenate([interior, interface])
        # A rank takes the entries in its interior's rows and columns, and its own rows of A_GG.
        rows, columns = np.hstack([[rows, columns], joined(comm, couplings, axis=1)])
        is_own = np.arange(len(rows)) < starts[-1]
        is_taken = np.where(is_own, np.isin(columns, unknowns), np.isin(columns, interior))
        self.sources = np.flatnonzero(is_taken)
        by_number = np.argsort(unknowns)
        rows, columns = (by_number[np.searchsorted(unknowns[by_number], each[is_taken])] for each in (rows, columns))
        self.fronts = Fronts(rows, columns, len(unknowns), len(interior))
        ordered = unknowns[self.fronts.order]
        self.places = np.argsort(ordered)[np.searchsorted(interface, first) :][: last - first]
        """Where this rank's entries of a vector stand during a solve."""


def partition_of(matrix: PETSc.Mat) -> Partition:
    """Made once for a matrix that is assembled again and again."""
    entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    known = matrix.getAttr("ldt_partition")
    if known is None or known[0] != entries:
        known = entries, Partition(matrix)
        matrix.setAttr("ldt_partition", known)
    return known[1]


class SubstructuredLU:
    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self._factors = Factors(partition.fronts)
        self._on_interface = self._factors.vector[partition.fronts.pivots :]
        self.entries = 2 * partition.fronts.entries + partition.width**2
        """How many numbers this rank stores."""

    @logged("Factorise")
    def factorise(self, matrix: PETSc.Mat) -> bool:
        """False, on every rank, if this matrix needs a solver that pivots."""
        partition, comm = self.partition, self.partition.comm
        values = matrix.getValuesCSR()[2]
        values = np.concatenate([values, joined(comm, values[partition.couplings])])
        schur, diagonal, growth = self._factors.factorise(values[partition.sources])
        margins, singular = _GROWTH * diagonal - growth, False
        if partition.width:
            schur = np.array(schur, order="F")
            comm.Allreduce(MPI.IN_PLACE, schur)
            comm.Allreduce(MPI.IN_PLACE, margins[partition.fronts.pivots :])
            *self._schur_factors, singular = lapack.dgetrf(schur, overwrite_a=True)
        return not on_any_rank(comm, singular or not np.isfinite(values).all() or not (margins >= 0).all())

    def solve(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self._solve(rhs, out, transposed=False)

    def solve_transpose(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self._solve(rhs, out, transposed=True)

    @logged("Substitute")
    def _solve(self, rhs: PETSc.Vec, out: PETSc.Vec, transposed: bool) -> None:
        partition, factors, on_interface = self.partition, self._factors, self._on_interface
        on_interface[:] = 0
        factors.vector[partition.places] = rhs.array_r
        factors.forward(transposed)
        if partition.width:
            partition.comm.Allreduce(MPI.IN_PLACE, on_interface)
            on_interface[:] = lapack.dgetrs(*self._schur_factors, on_interface, trans=transposed)[0]
        factors.backward(transposed)
        out.setArray(factors.vector[partition.places])


def substructured(matrix: PETSc.Mat, old: SubstructuredLU | None = None) -> SubstructuredLU | None:
    """The factors, in the memory of `old` where possible. None if the interface is wide or pivoting is needed."""
    partition = partition_of(matrix)
    if not partition.is_narrow:
        return None
    factors = old if old and old.partition is partition else SubstructuredLU(partition)
    return factors if factors.factorise(matrix) else None
