"""The smallest eigenvalues of a symmetric pencil, a x = lambda m x, and the choice of a shift that resolves them.

A shift must lie below them all. One too near the least loses the others in rounding, as at a rigid motion, and one
too far leaves them in a cluster. The first try is 0 or a little less. If that does not serve, the eigenvalues that
it found, or else counts of negative pivots, show where a good one lies.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from petsc4py import PETSc

from ..errors import SolveFailure
from .shift_invert import ROUNDING, Factorise, ShiftInvert, diagonal_part

# These three are in units of |a| / |m|, which is about the largest eigenvalue of a well-scaled pencil.
_SHIFTS = (0.0, *(-(10.0**power) for power in range(-10, 5)))
_ZERO = 1e-17  # Below the rounding errors of a.
_INFINITE = 1e10  # Beyond it, an eigenvalue is that of a mode without mass.
_BISECTIONS = 20  # They find an eigenvalue between those bounds to about 1e-4.
# Of mu: what a chosen shift aims at, what a first try may have, and where rounding swamps the least.
_GOOD_RANGE = 100.0
_WIDE_RANGE = 1e5
_WIDEST_RANGE = 1e10
_FEW_RESTARTS = 30  # A good shift needs a few, so beyond this it is cheaper to look for a better one.
_MANY_RESTARTS = 1000  # The last try, with no better shift left, so only a stalled run should reach it.
_MOST_EQUALS = 24  # Each takes a Krylov run, and a pencil with a = k m has no end of them.
_DENSE_SIZE = 64  # With four more for each eigenvalue, it leaves a Krylov space room beside the known vectors.
_NEW = 1e-3  # Of a vector: if less is left beside the known ones, it was one of them.
_EQUAL = 1e-7  # Eigenvalues that are relatively so close count as one multiple eigenvalue.
# From an eigenvalue to the shift of `solve_reduced`, as a share of the gap. The one refinement leaves an error of its
# square, and a smaller one would amplify rounding errors.
_OFFSET = 1e-5


class Pencil:
    """`values` and `vectors` grow from the smallest eigenvalue. Vectors have x . m x = 1.

    An eigenvalue that is zero up to rounding is exactly 0. The rows and columns at which `free` is 0 are overwritten.
    """

    def __init__(self, a: PETSc.Mat, m: PETSc.Mat, free: PETSc.Vec, factorise: Factorise, prefix: str) -> None:
        self._a = a
        self._m = m
        self._free = free
        self._factorise = factorise
        self._prefix = prefix
        self.values: list[float] = []
        self.vectors: list[PETSc.Vec] = []
        self._operator: ShiftInvert | None = None
        self._near: ShiftInvert | None = None
        self._is_exhausted = False
        fixed = (np.flatnonzero(free.array_r == 0) + free.owner_range[0]).astype(PETSc.IntType)
        for matrix in (a, m):
            matrix.zeroRowsColumns(fixed, 0.0)
        stiffness = a.norm(PETSc.NormType.INFINITY)
        mass = m.norm(PETSc.NormType.INFINITY)
        if not (np.isfinite(a.norm() + m.norm()) and stiffness and mass):
            raise SolveFailure("a form of the Eigenvalue is zero or not finite")
        a.zeroRowsColumns(fixed, stiffness)
        self._unit = stiffness / mass

    def destroy(self) -> None:
        for each in filter(None, [self._operator, self._near]):
            each.destroy()
        self._operator = None
        self._near = None

    def _at(self, shift: float) -> ShiftInvert:
        return ShiftInvert(self._a, self._m, self._free, shift, self._factorise)

    def _start(self, shift: float) -> bool:
        """False unless the shift lies below all eigenvalues."""
        self.destroy()
        self.values = []
        self.vectors = []
        self._is_exhausted = False
        self._shift = shift
        self._operator = self._at(shift)
        return self._operator.is_definite()

    def solve(self, index: int, hint: float = 0.0) -> float:
        """Find the eigenpairs up to this one. Returns a `hint` that saves a similar pencil the search for its shift."""
        self._is_dense = round(self._free.sum()) <= _DENSE_SIZE + 4 * index
        shares = dict.fromkeys([hint, *_SHIFTS])
        definite = (share * self._unit for share in shares if self._start(share * self._unit))
        if next(definite, None) is None:
            raise SolveFailure(
                "the Eigenvalue's pencil is not definite: a + s m must be positive definite for some s >= 0. So a body "
                "that buckles needs `bcs`, each rigid motion needs a mass, and no unknown may be a Lagrange "
                f"multiplier. An iterative solver under `{self._prefix}` must also converge"
            )
        if not self._reach(index, _FEW_RESTARTS, _WIDE_RANGE):
            self._solve_again(index, definite)
        # A positive shift is a close one, which the next pencil's eigenvalue may well fall below.
        return min(self._shift, self._shift / 4) / self._unit

    def _solve_again(self, index: int, lower_shifts: Iterator[float]) -> None:
        assert self._operator is not None
        first = self._shift
        failure = self._operator.failure
        if len(self.values) > index:
            shifts = self._better_shifts(first, self.values[0], self.values[index])
        elif self._operator.negative_pivots() is not None:
            self._require_finite(index)
            shifts = self._better_shifts(first, self._bracket(0, first)[0], self._bracket(index, first)[1])
        else:
            shifts = chain([first], lower_shifts)
        for shift in shifts:
            if self._start(shift) and self._reach(index, _MANY_RESTARTS, _WIDEST_RANGE):
                return
            failure = self._operator.failure or failure
        raise SolveFailure(
            f"SLEPc did not find the Eigenvalue's number {index} ({failure or 'it is lost in rounding errors'}): "
            f"check that `m` has so many positive eigenvalues, and any options under `{self._prefix}`"
        )

    @staticmethod
    def _better_shifts(first: float, lowest: float, highest: float) -> Iterator[float]:
        """If m is indefinite, the best may lie among its negative eigenvalues. The other is as definite as `first`."""
        return iter([lowest - (highest - lowest) / _GOOD_RANGE, (first + lowest) / 2])

    def _count(self, shift: float) -> float:
        """The number of eigenvalues below this shift (a Sturm count), or infinity if unknown, as at a zero pivot."""
        operator = self._at(shift)
        count = operator.negative_pivots()
        operator.destroy()
        return np.inf if count is None else count

    def _require_finite(self, index: int) -> None:
        if (count := self._count(_INFINITE * self._unit)) <= index:
            raise SolveFailure(
                f"the Eigenvalue's `index` is {index}, but `m` leaves only {count} positive eigenvalues: lower "
                "`index`, or check the sign of `m`, which for buckling must be positive under compression"
            )

    def _bracket(self, number: int, below: float) -> np.ndarray:
        """Bounds on an eigenvalue, by bisection on a scale that is logarithmic on both sides of zero."""
        scale = _ZERO * self._unit
        ends = np.arcsinh([below / scale, _INFINITE / _ZERO])
        for _ in range(_BISECTIONS):
            middle = ends.mean()
            ends[int(self._count(scale * np.sinh(middle)) > number)] = middle
        return scale * np.sinh(ends)

    def _reach(self, index: int, restarts: int, widest: float) -> bool:
        while len(self.values) <= index:
            if not self._extend(restarts):
                return False
        return 0 < self.values[index] - self._shift <= widest * (self.values[0] - self._shift)

    def _extend(self, restarts: int) -> bool:
        """Add the next pair, if there is one. Each has a Krylov space of its own, so no multiple one is missed."""
        assert self._operator is not None
        if self._is_dense:
            vector = self._operator.dense_vector(len(self.values))
        else:
            vector = self._operator.krylov_vector(self.vectors, restarts, self._prefix)
        if vector is None:
            return False
        vector.pointwiseMult(vector, self._free)
        length = vector.norm()
        for known in self.vectors:
            vector.axpy(-vector.dot(self._m * known), known)
        if vector.norm() < _NEW * length:
            self._operator.failure = "its solver does not deflate"
            return False
        mass = vector.dot(self._m * vector)
        stiffness = vector.dot(self._a * vector)
        if not mass > max(ROUNDING * diagonal_part(self._m, vector), stiffness / (_INFINITE * self._unit)):
            return False
        self.values.append(0.0 if is_rounding(stiffness, self._a, vector) else stiffness / mass)
        self.vectors.append(vector * mass**-0.5)
        return True

    def _has_more(self) -> bool:
        return self._count(_INFINITE * self._unit) > len(self.values)

    def equals(self, index: int) -> list[int]:
        """The pairs that have this eigenvalue, up to `_MOST_EQUALS` beyond it. The next larger one is found too."""
        value = self.values[index]
        margin = _EQUAL * abs(value) + ROUNDING * diagonal_part(self._a, self.vectors[index])
        while self.values[-1] - value <= margin and len(self.values) <= index + _MOST_EQUALS and not self._is_exhausted:
            if not self._extend(_FEW_RESTARTS):
                self._is_exhausted = not (self._has_more() and self._extend(_MANY_RESTARTS))
        return [number for number, each in enumerate(self.values) if abs(each - value) <= margin]

    def gap(self, index: int) -> float:
        """The distance to the nearest other eigenvalue, relative to this one."""
        if len(self.equals(index)) > 1:
            return 0.0
        value = self.values[index]
        distance = float(np.abs(np.delete(self.values, index) - value).min(initial=np.inf))
        return distance / abs(value) if value else np.inf

    def solve_reduced(self, index: int, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        """Solve (a - lambda m) out = rhs on the complement of lambda's eigenvectors.

        The factors are of a nearby shift, and one refinement makes up for that.
        """
        value = self.values[index]
        if self._near is None:
            equals = self.equals(index)
            distances = np.abs(np.delete(self.values, equals) - value)
            # If m is indefinite, its negative eigenvalues lie below the shift.
            nearest = float(distances.min(initial=max(abs(value), value - self._shift)))
            self._images = {number: self._m * self.vectors[number] for number in equals}
            offset = max(_OFFSET * nearest, ROUNDING * diagonal_part(self._a, self.vectors[index]))
            self._near = self._at(value - offset)
        if self._near.solver is None:
            raise SolveFailure("the Eigenvalue's second derivative does not exist")
        source = rhs * self._free
        for number, image in self._images.items():
            source.axpy(-source.dot(self.vectors[number]), image)
        out.zeroEntries()
        for _ in range(2):
            self._near.solver.solve(source + (value - self._near.shift) * (self._m * out), out)
            for number, image in self._images.items():
                out.axpy(-out.dot(image), self.vectors[number])


def is_rounding(energy: float, matrix: PETSc.Mat, x: PETSc.Vec) -> bool:
    """Whether this value of x . matrix x is no more than its rounding errors."""
    return abs(energy) <= ROUNDING * diagonal_part(matrix, x)
