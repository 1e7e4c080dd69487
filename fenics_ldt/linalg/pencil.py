"""The smallest eigenvalues of a symmetric pencil, a x = lambda m x, by SLEPc.

With a shift sigma that makes a - sigma m positive definite, they are the largest mu = 1 / (lambda - sigma) of
m x = mu (a - sigma m) x. Rows that Dirichlet conditions fix have a = 1 and m = 0, and so mu = 0.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..errors import SolveFailure
from ..support import hashing

_TOLERANCE = 1e-12
_SHIFTS = (0.0, *(10.0**power for power in range(-10, 3)))  # In units of the pencil's typical eigenvalue.
_WIDEST_RANGE = 1e5  # Of mu. Beyond it, the smaller ones lose their accuracy.
_EQUAL = 1e-7
_OFFSET = 1e-5

Factorise = Callable[[PETSc.Mat], PETSc.KSP | None]
"""Gives None if the matrix is singular."""


class Pencil:
    """`values` and `vectors` grow from the smallest eigenvalue. Vectors have x . m x = 1."""

    def __init__(self, a: PETSc.Mat, m: PETSc.Mat, free: PETSc.Vec, factorise: Factorise, prefix: str) -> None:
        self._a, self._m, self._free, self._factorise, self._prefix = a, m, free, factorise, prefix
        self.values: list[float] = []
        self.vectors: list[PETSc.Vec] = []
        self._owned: list[PETSc.Object] = []
        self._near: PETSc.KSP | None = None

    def destroy(self) -> None:
        for each in self._owned:
            each.destroy()

    def _shifted(self, shift: float) -> tuple[PETSc.Mat, PETSc.KSP | None]:
        matrix = self._a.copy()
        matrix.axpy(-shift, self._m)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        solver = self._factorise(matrix)
        self._owned += filter(None, [matrix, solver])
        return matrix, solver

    def _start(self, shift: float) -> bool:
        """False unless the shift lies below all eigenvalues."""
        self.destroy()
        self.values, self.vectors, self._owned, self._shift = [], [], [], shift
        self._definite, self._solver = self._shifted(shift)
        if self._solver is None:
            return False
        pc = self._solver.pc
        if pc.getType() != "cholesky":
            return True
        if pc.getFactorSolverType() == "mumps":  # It has failed at a zero pivot, and counts the negative ones.
            return not pc.getFactorMatrix().getMumpsInfog(12)
        return not any(pc.getFactorMatrix().getInertia()[:2])

    def solve(self, index: int) -> None:
        """Find the eigenpairs up to this one."""
        diagonals = [np.abs(each.getDiagonal().array_r) @ self._free.array_r for each in (self._a, self._m)]
        stiffness, mass = self._a.comm.tompi4py().allreduce(np.array(diagonals))
        if not (np.isfinite(stiffness + mass) and stiffness and mass):
            raise SolveFailure("a form of the Eigenvalue is zero or not finite")
        for share in _SHIFTS:
            if self._start(-share * stiffness / mass) and self._reach(index):
                return
        raise SolveFailure(f"the Eigenvalue's pencil is not definite, or has no eigenvalue number {index}")

    def _reach(self, index: int) -> bool:
        while len(self.values) <= index:
            if not self.extend():
                return False
        # A shift just below a rigid motion's eigenvalue would drown the others.
        return 0 < self.values[-1] - self._shift <= _WIDEST_RANGE * (self.values[0] - self._shift)

    def extend(self) -> bool:
        """Add the next pair, if there is one. Each has a Krylov space of its own, so no multiple one is missed."""
        if len(self.values) >= round(self._free.sum()):
            return False
        solver = SLEPc.EPS().create(self._a.comm)
        solver.setOptionsPrefix(self._prefix)
        solver.setOperators(self._m, self._definite)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setTolerances(_TOLERANCE, 1000)
        solver.setPurify(False)  # That would amplify what is left of the deflated vectors.
        solver.getST().setKSP(self._solver)
        vector = self._a.createVecRight()
        vector.setArray(self._free.array_r * hashing.normal(len(self.values), np.arange(*vector.owner_range)))
        solver.setInitialSpace(vector)
        if self.vectors:
            solver.setDeflationSpace(self.vectors)
        try:
            solver.setFromOptions()
            solver.solve()
            if not solver.getConverged() or not solver.getEigenpair(0, vector).real > 0:
                return False
        except (PETSc.Error, SystemError):  # slepc4py wraps some of SLEPc's errors in the second.
            return False
        finally:
            solver.getST().setKSP(PETSc.KSP().create(self._a.comm))  # Destroying it would reset the factors.
            solver.destroy()
        vector.pointwiseMult(vector, self._free)
        for known in self.vectors:
            vector.axpy(-vector.dot(self._m * known), known)
        if not (norm := vector.dot(self._m * vector)) > 0:
            return False
        vector.scale(norm**-0.5)
        self.values.append(vector.dot(self._a * vector))
        self.vectors.append(vector)
        return True

    def _scale(self, index: int) -> float:
        return max(abs(self.values[index]), self.values[index] - self._shift)

    def _equals(self, index: int) -> list[int]:
        """The pairs that have this eigenvalue. Afterwards the next larger one is known too."""
        value, margin = self.values[index], _EQUAL * self._scale(index)
        while self.values[-1] - value <= margin and self.extend():
            pass
        return [number for number, each in enumerate(self.values) if abs(each - value) <= margin]

    def gap(self, index: int) -> float:
        """The distance to the nearest other eigenvalue, relative to this one."""
        self._equals(index)
        others = np.delete(self.values, index)
        return float(np.abs(others - self.values[index]).min(initial=np.inf) / self._scale(index))

    def solve_reduced(self, index: int, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        """Solve (a - lambda m) out = rhs on the complement of lambda's eigenvectors.

        The factors are of a nearby shift, and one refinement makes up for that.
        """
        value, equals = self.values[index], self._equals(index)
        if self._near is None:
            nearest = float(np.abs(np.delete(self.values, equals) - value).min(initial=self._scale(index)))
            self._offset, self._images = _OFFSET * nearest, [self._m * self.vectors[each] for each in equals]
            self._near = self._shifted(value - self._offset)[1]
        if self._near is None:
            raise SolveFailure("the Eigenvalue's second derivative does not exist")
        source = rhs * self._free
        for number, image in zip(equals, self._images, strict=True):
            source.axpy(-source.dot(self.vectors[number]), image)
        out.zeroEntries()
        for _ in range(2):
            self._near.solve(source + self._offset * (self._m * out), out)
            for number, image in zip(equals, self._images, strict=True):
                out.axpy(-out.dot(image), self.vectors[number])
