"""The shift-and-invert transformation (Ericsson and Ruhe, 1980) of a symmetric pencil a x = lambda m x, at sigma.

If b = a - sigma m is positive definite, the eigenvalues above sigma are, in order, the largest mu
of m x = mu b x, with mu = 1 / (lambda - sigma). Rows that Dirichlet conditions fix have m = 0, and so mu = 0.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc
from slepc4py import SLEPc

from ..errors import ModelError
from ..support import hashing
from ..support.failures import cause_of, collective_errors
from ..support.parallel import from_first_rank, joined, summed

ROUNDING = 4 * float(np.finfo(float).eps)
"""Of x . a x, as a share of its diagonal part. Rigid motions leave up to about a tenth of this."""
_TOLERANCE = 1e-12  # Of SLEPc's residual. Tight, since an eigenvalue's gradient is only as accurate as its vector.

Factorise = Callable[[PETSc.Mat], PETSc.KSP | None]
"""Gives None if the matrix is singular."""


def diagonal_part(matrix: PETSc.Mat, x: PETSc.Vec) -> float:
    """The sum of |a_ii| x_i^2: the size of the terms that cancel in x . a x, whatever the units of each unknown."""
    return summed(matrix.comm.tompi4py(), float(np.abs(matrix.getDiagonal().array_r) @ x.array_r**2))


class ShiftInvert:
    """`solver` has the factors of b, or is None. `free` is 0 on the fixed rows, and 1 on the others."""

    def __init__(self, a: PETSc.Mat, m: PETSc.Mat, free: PETSc.Vec, shift: float, factorise: Factorise) -> None:
        self._m = m
        self._free = free
        self.shift = shift
        self._b = a.copy()
        self._b.axpy(-shift, m)
        self._b.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.solver = factorise(self._b)
        self.failure = ""
        """Why SLEPc last gave no vector."""

    def destroy(self) -> None:
        for each in filter(None, [self.solver, self._b]):
            each.destroy()

    def negative_pivots(self) -> int | None:
        """The number of eigenvalues between any definite shift and this one, by Sylvester's law of inertia, or None."""
        if self.solver is None or self.solver.pc.getType() != "cholesky":
            return None
        factors = self.solver.pc.getFactorMatrix()
        if self.solver.pc.getFactorSolverType() == "mumps":
            return factors.getMumpsInfog(12)
        with suppress(PETSc.Error):
            return factors.getInertia()[0]
        return None

    def is_definite(self) -> bool:
        """Whether b is definite by more than rounding, which may leave a singular matrix with positive pivots.

        One step of inverse iteration then finds its null vector.
        """
        if self.solver is None or self.negative_pivots():
            return False
        source = self._random(0)
        source.setArray(source.array_r * np.sqrt(np.abs(self._b.getDiagonal().array_r)))
        x = source.duplicate()
        self.solver.solve(source, x)
        return self.solver.getConvergedReason() > 0 and x.dot(self._b * x) > ROUNDING * diagonal_part(self._b, x)

    def _random(self, number: int) -> PETSc.Vec:
        vector = self._b.createVecRight()
        vector.setArray(self._free.array_r * hashing.normal(number, np.arange(*vector.owner_range)))
        return vector

    def krylov_vector(self, known: list[PETSc.Vec], restarts: int, prefix: str) -> PETSc.Vec | None:
        """The eigenvector of the largest mu beside the known ones, by Krylov-Schur (Stewart, 2001), or None."""
        assert self.solver is not None
        solver = SLEPc.EPS().create(self._b.comm)
        solver.setOptionsPrefix(prefix)
        solver.setOperators(self._m, self._b)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setTolerances(_TOLERANCE, restarts)
        solver.setPurify(False)  # That would amplify what is left of the deflated vectors.
        solver.getST().setKSP(self.solver)
        vector = self._random(len(known))
        solver.setInitialSpace(vector)
        if known:
            solver.setDeflationSpace(known)
        try:
            _take_options(solver, prefix)
            solver.solve()
            if solver.getConverged():
                solver.getEigenpair(0, vector)
                return vector
            self.failure = f"no convergence in {solver.getIterationNumber()} restarts"
        except (PETSc.Error, SystemError) as error:  # slepc4py wraps some of SLEPc's errors in the second.
            self.failure = cause_of(error)
        finally:
            solver.getST().setKSP(PETSc.KSP().create(self._b.comm))  # Destroying it would reset the factors.
            with suppress(PETSc.Error, SystemError):
                solver.destroy()
        return None

    def dense_vector(self, number: int) -> PETSc.Vec | None:
        """The eigenvector of this mu, counted from the largest, by LAPACK."""
        if number >= self._dense_vectors.shape[1]:
            return None
        values = np.zeros(self._free.local_size)
        values[self._free.array_r > 0] = self._dense_vectors[:, number]
        vector = self._b.createVecRight()
        vector.setArray(values)
        return vector

    @cached_property
    def _dense_vectors(self) -> np.ndarray:
        """This rank's free rows. One rank computes them, since the basis of a multiple eigenvalue is arbitrary."""
        comm = self._b.comm.tompi4py()
        own = np.flatnonzero(self._free.array_r)
        numbers = own + self._free.owner_range[0]
        columns = joined(comm, numbers)
        m, b = (joined(comm, _local_rows(each)[own][:, columns].toarray()) for each in (self._m, self._b))
        vectors = np.full(m.shape, np.nan)
        # LAPACK fails if b is not definite, which a solver without a count had let pass.
        with collective_errors(comm), suppress(scipy.linalg.LinAlgError):
            if comm.rank == 0:
                vectors = scipy.linalg.eigh(m, b)[1][:, ::-1]
        vectors = from_first_rank(comm, vectors)
        return np.empty((len(own), 0)) if np.isnan(vectors).all() else vectors[np.searchsorted(columns, numbers)]


def _local_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def _take_options(solver: SLEPc.EPS, prefix: str) -> None:
    try:
        solver.setFromOptions()
    except (PETSc.Error, SystemError) as error:
        raise ModelError(f"SLEPc refused the options under `{prefix}`: {cause_of(error)}. Check them.") from None
