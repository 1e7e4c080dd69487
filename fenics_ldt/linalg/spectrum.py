"""The dominant eigenpairs of a symmetric operator on noise vectors, by SLEPc's Krylov-Schur (Stewart, 2001)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ..errors import ConvergenceError
from ..support import hashing, streams
from ..support.accuracy import accuracy
from ..support.failures import failing_together
from ..support.options import logged
from .layout import NoiseLayout

Operator = Callable[[PETSc.Vec, PETSc.Vec], None]

_EXTRA_VECTORS = 18  # Of the basis, beyond the pairs that are wanted. With fewer, a cluster needs many restarts.
_FEW_EXTRA_VECTORS = 6  # The same for a loose tolerance, which one pass mostly meets.
_LOOSEST = 1e-3  # Of a pair's residual. Its eigenvalue then still has five digits, or tells a family from a saddle.
_CHECK_VECTORS = 8  # Of the short run that looks for a missed copy. One that outranks a known pair shows by then.


def vectors_needed(count: int) -> int:
    """The most noise vectors held at once for so many eigenpairs: the pairs, SLEPc's copies and its basis."""
    return 3 * count + _EXTRA_VECTORS + 12


class _Shell:
    """PETSc would wrap an exception in its own. So all ranks keep it, and zeros end their iteration together."""

    def __init__(self, operator: Operator, comm: MPI.Comm) -> None:
        self._operator = operator
        self._comm = comm
        self.error: BaseException | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        try:
            if self.error is None:
                with failing_together(self._comm):
                    self._operator(x, out)
        except BaseException as error:
            self.error = error
        if self.error is not None:
            out.zeroEntries()


class Spectrum:
    """Eigenpairs by falling modulus, on the complement of the orthonormal vectors `excluded`.

    Pairs come in batches, each deflated by those before it, so none is computed twice. The
    tolerance is absolute, since many eigenvalues may be zero: scale the operator to match.
    """

    def __init__(
        self,
        layout: NoiseLayout,
        operator: Operator,
        excluded: list[PETSc.Vec],
        seed: int,
        tolerance: float,
        prefix: str,
        memory: float,
    ) -> None:
        self.layout = layout
        self.excluded = excluded
        self.seed = seed
        self._operator = operator
        self._tolerance = tolerance
        self._prefix = prefix
        self.capacity = int((memory / max(layout.vector_bytes, 1) - vectors_needed(0)) / 3)
        """How many pairs can be found within `memory` bytes per rank."""
        self.values = np.empty(0)
        self.vectors: list[PETSc.Vec] = []
        self.actions = 0
        self._after_action: Callable[[], None] | None = None
        self.block_width = 1
        self.block_operator: Callable[[list[PETSc.Vec]], list[PETSc.Vec]] | None = None
        """The operator on up to `block_width` vectors at once."""
        self._residual = tolerance
        self._extra = _EXTRA_VECTORS
        self._harmless = 0.0

    def loosen(self, aim: float) -> None:
        """For a log det to `aim`, with the trace of the rest.

        That trace makes up for inexact vectors to second order, and for a missed copy of an eigenvalue to third.
        """
        self._residual = max(self._tolerance, min(aim, _LOOSEST))
        self._extra = _FEW_EXTRA_VECTORS
        self._harmless = self._residual ** (1 / 3)

    @property
    def remaining(self) -> int:
        """The dimension of the space whose eigenpairs are not known."""
        return self.layout.size - len(self.excluded) - len(self.vectors)

    def pairs(self) -> Iterator[tuple[float, PETSc.Vec]]:
        return zip(self.values.tolist(), self.vectors, strict=True)

    def apply(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._operator(x, out)
        self.actions += 1
        if self._after_action:
            self._after_action()

    def images(self, vectors: Iterable[PETSc.Vec]) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        """Each vector with its image, computed in blocks where the operator takes them."""
        waiting = iter(vectors)
        while block := list(islice(waiting, self.block_width)):
            if self.block_operator:
                images = self.block_operator(block)
            else:
                images = [self.layout.vector()]
                self._operator(block[0], images[0])
            for pair in zip(block, images, strict=True):
                self.actions += 1
                if self._after_action:
                    self._after_action()
                yield pair

    @contextmanager
    def watched(self, after_action: Callable[[], None]) -> Iterator[None]:
        self._after_action = after_action
        try:
            yield
            after_action()
        finally:
            self._after_action = None

    def deflate(self, x: PETSc.Vec) -> None:
        """Remove the excluded and the known directions."""
        remove_components(x, self.excluded + self.vectors)

    def _random(self, *stream: int) -> PETSc.Vec:
        return self.layout.vector(self.layout.normal(self.seed, streams.KRYLOV_STARTS, len(self.vectors), *stream))

    @logged("Spectrum")
    def grow(self, count: int) -> None:
        """Have the `count` dominant pairs, or all if that costs no more."""
        needed = count - len(self.vectors)
        if needed <= 0:
            return
        for attempt in range(count + 1):
            if self.remaining <= 2 * needed + self._extra + _CHECK_VECTORS:
                self._complete()
                return
            tolerance = self._residual
            self._merge(*self._solve(needed, needed + max(needed, self._extra), tolerance, 2 * attempt), count)
            if np.abs(self.values[-needed:]).max() < self._harmless:
                return
            # One Krylov space holds one copy of a multiple eigenvalue, so a fresh start looks for more.
            missed = int((np.abs(self.values) * (1 + 1e-3) + tolerance < self._largest_left(2 * attempt + 1)).sum())
            if not missed:
                return
            needed = max(1, min(needed, missed // 2))

    def add_highest(self) -> None:
        """Add the largest of the other eigenvalues by sign. The last known one then no longer bounds the rest."""
        if self.remaining <= _EXTRA_VECTORS + _CHECK_VECTORS:
            self._complete()
            return
        pair = self._solve(1, 1 + _EXTRA_VECTORS, self._tolerance, 0, SLEPc.EPS.Which.LARGEST_REAL)
        self._merge(*pair, len(self.vectors) + 1)

    def _largest_left(self, stream: int) -> float:
        """A lower bound on the largest modulus among the other eigenvalues, from a short run and a fresh start."""
        (value, *_), _ = self._solve(1, min(_CHECK_VECTORS, self.remaining), np.finfo(float).max, stream)
        return abs(value)

    def fits(self, thorough: bool, slack: float = 0.0) -> bool:
        """Whether the pairs are this operator's and, if `thorough`, its dominant ones. It costs no counted action."""
        if not self.vectors:
            return True
        before = self.actions
        weights = np.sign(hashing.normal(np.arange(len(self.vectors))))
        mixture = self.layout.vector(0.0)
        image = self.layout.vector()
        mixture.maxpy(weights, self.vectors)
        self.apply(mixture, image)
        errors = weights * np.asarray(image.mDot(self.vectors)) - self.values
        fits = np.abs(errors).max() <= max(1e-4, 100 * self._tolerance, slack, 10 * accuracy().hessians) * (
            1 + abs(self.values[0])
        )
        if fits and thorough and self.remaining > 2:
            # The margin is for a copy of a multiple eigenvalue that the first run may have missed.
            fits = self._largest_left(1) <= 1.2 * abs(self.values[-1]) + 0.01
        self.actions = before
        return bool(fits)

    def _merge(self, values: Sequence[float], vectors: list[PETSc.Vec], count: int) -> None:
        merged = np.concatenate([self.values, values])
        vectors = self.vectors + vectors
        order = np.argsort(-np.abs(merged), kind="stable")[:count]
        self.values = merged[order]
        self.vectors = [vectors[index] for index in order]
        PETSc.garbage_cleanup(self.layout.comm)

    def _solve(
        self, count: int, basis: int, tolerance: float, stream: int, which: int | None = None
    ) -> tuple[list[float], list[PETSc.Vec]]:
        layout = self.layout
        shell = _Shell(self.apply, self.layout.comm)
        matrix = PETSc.Mat().createPython([(layout.local_size, layout.size)] * 2, shell, comm=layout.comm)
        matrix.setVecType(layout.vec_type)
        matrix.setUp()
        solver = SLEPc.EPS().create(layout.comm)
        try:
            with failing_together(layout.comm):
                solver.setOperators(matrix)
                self._configure(solver, tolerance)
                if which is not None:
                    solver.setWhichEigenpairs(which)
                solver.setDimensions(count, basis)
                if self.excluded or self.vectors:
                    solver.setDeflationSpace(self.excluded + self.vectors)
                solver.setInitialSpace([self._random(stream)])
                solver.solve()
            if shell.error is not None:
                raise shell.error
            if solver.getConverged() < count:
                raise ConvergenceError(
                    f"Only {solver.getConverged()} of {count} eigenvalues converged. Run ldt.verify(model): "
                    "the Hessian may be inexact, for instance through loose solver tolerances."
                )
            vectors = [layout.vector() for _ in range(count)]
            return [solver.getEigenpair(index, vector).real for index, vector in enumerate(vectors)], vectors
        finally:
            solver.destroy()
            matrix.destroy()

    def _configure(self, solver: SLEPc.EPS, tolerance: float) -> None:
        solver.setOptionsPrefix(self._prefix)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        # Else each rank solves the projected problem itself, and unlike processors may choose unlike vectors.
        solver.getDS().setParallel(SLEPc.DS.ParallelType.SYNCHRONIZED)
        if self.layout.vec_type != "standard":
            solver.getBV().setType(SLEPc.BV.Type.VECS)  # The one type that suits every device.
        solver.setTolerances(tolerance, 200)
        solver.setFromOptions()

    def _complete(self) -> None:
        """Diagonalise the operator on a basis of all that remains."""
        basis: list[PETSc.Vec] = []
        for index in range(self.remaining):
            vector = self._random(0, index)
            for _ in range(2):
                remove_components(vector, self.excluded + self.vectors + basis)
            vector.normalize()
            basis.append(vector)
        matrix = np.reshape([image.mDot(basis) for _, image in self.images(basis)], (len(basis), len(basis)))
        values, rotation = self.layout.comm.bcast(np.linalg.eigh((matrix + matrix.T) / 2))
        vectors = [self.layout.vector(0.0) for _ in basis]
        for vector, weights in zip(vectors, rotation.T, strict=True):
            vector.maxpy(weights, basis)
        self._merge(values, vectors, len(self.vectors) + len(vectors))


def orthonormalised(vectors: Iterable[PETSc.Vec], against: Sequence[PETSc.Vec] = ()) -> list[PETSc.Vec]:
    """A basis of what they add to the orthonormal vectors `against`."""
    basis = list(against)
    for vector in vectors:
        rest = vector.copy()
        for _ in range(2):
            remove_components(rest, basis)
        if rest.normalize() > 1e-6 * vector.norm():
            basis.append(rest)
    return basis[len(against) :]


def remove_components(x: PETSc.Vec, basis: list[PETSc.Vec]) -> None:
    if basis:
        x.maxpy(-np.asarray(x.mDot(basis)), basis)
