"""The default solver of a large problem: a Krylov method with PETSc's multigrid, and factors if that fails.

A degree above 1 is smoothed and then corrected on linear elements, by their Galerkin matrix (Ronquist and Patera,
1987). Linear elements that are too many to factorise take smoothed aggregation (Vanek, Mandel and Brezina, 1996).
"""

from collections import deque
from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations
from math import isfinite, log10

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..errors import SolveFailure
from ..linalg.block import Block, by_column
from ..linalg.spectrum import orthonormalised
from ..support.accuracy import accuracy
from ..support.options import Options
from ..support.progress import report
from .boundary import Boundary
from .direct import is_symmetric, make_direct
from .footprint import factors_fit
from .kernels import MatrixKernel, without_zeros
from .nodes import node_positions
from .solvers import NOT_FINITE, MatrixSolver, Solve
from .spaces import Space, degree_of, lagrange_like

_MOST_FACTORISED = 300_000  # Linear unknowns. Beyond them, a solve by their factors outlasts the smoothing above.
_MOST_ITERATIONS = 150  # A solve takes about 15. Ten times that costs as much as the factors would.
_MOST_WITHOUT_FACTORS = 2000  # Where those do not fit.
_SET_UP = 20  # Iterations that a new preconditioner costs. An old one is kept until it has wasted as many.
_PRECONDITIONER = 2.5  # Its entries, with its copy and its coarse levels, over the matrix's.
_KEPT_SOLUTIONS = 6  # For a first guess. Together they cost as much as one iteration.
_WORTH_A_GUESS = 1e-4  # Looser solves are of Hessian actions, whose directions have little in common.
_NEEDS_FACTORS = 3  # Failures, after which multigrid is not tried again.


def rigid_body_modes(space: Space, like: PETSc.Vec) -> PETSc.NullSpace:
    """The translations of each component and, for a vector with one component for each axis, the rotations."""
    x = node_positions(space)
    width = space.block_size
    modes = [np.tile(unit, len(x)) for unit in np.eye(width)]
    for first, second in combinations(range(width), 2) if space.value_shape == x.shape[1:] else ():
        rotation = np.zeros_like(x)
        rotation[:, first] = -x[:, second]
        rotation[:, second] = x[:, first]
        modes.append(rotation.ravel())
    vectors = [like.duplicate() for _ in modes]
    for vector, mode in zip(vectors, modes, strict=True):
        vector.setArray(mode)
    return PETSc.NullSpace().create(vectors=orthonormalised(vectors), comm=like.comm)


class Hierarchy:
    """What all solvers of one bilinear form share: its kernels on both degrees, and the interpolation between them."""

    def __init__(self, bilinear: ufl.Form, boundary: Boundary, space: Space, is_steady: bool) -> None:
        self.is_steady = is_steady
        self._bilinear = bilinear
        self._boundary = boundary
        self._space = space
        self.has_linear_level = degree_of(space) > 1
        self.linear_space = lagrange_like(space, "CG", 1) if self.has_linear_level else space
        # Blocks assemble three times as fast. Aggregation needs single entries.
        self._fine = MatrixKernel(bilinear, "baij" if self.has_linear_level and space.block_size > 1 else "aij")
        self.factors_fit = factors_fit(space)
        self.failures = 0
        self.successes = 0

    @property
    def is_given_up(self) -> bool:
        return self.factors_fit and self.failures > min(self.successes, _NEEDS_FACTORS - 1)

    def fine(self) -> PETSc.Mat:
        self._boundary.eliminate(matrix := self._fine())
        return matrix

    @cached_property
    def _transfer(self) -> tuple[PETSc.Mat, np.ndarray]:
        """The interpolation, and the linear unknowns that it leaves out as they touch a fixed one."""
        trial = fd.TrialFunction(self.linear_space)
        matrix = without_zeros(fd.assemble(fd.interpolate(trial, self._space), mat_type="aij").petscmat, 1e-12)
        touches, fixed = matrix.createVecs()
        fixed.setArray(1 - self._boundary.free.array_r)
        matrix.multTranspose(fixed, touches)
        is_fixed = touches.array_r != 0
        touches.setArray(1.0 * ~is_fixed)
        matrix.diagonalScale(None, touches)
        return matrix, (np.flatnonzero(is_fixed) + touches.owner_range[0]).astype(PETSc.IntType)

    @property
    def interpolation(self) -> PETSc.Mat:
        return self._transfer[0]

    @cached_property
    def _linear(self) -> MatrixKernel:
        arguments = {each: fd.Argument(self.linear_space, each.number()) for each in self._bilinear.arguments()}
        return MatrixKernel(ufl.replace(self._bilinear, arguments))

    def linear(self) -> PETSc.Mat:
        matrix = self._linear()
        matrix.zeroRowsColumns(self._transfer[1], 1.0)
        return matrix


def _copy(source: PETSc.Mat, storage: PETSc.Mat | None) -> PETSc.Mat:
    if storage is None:
        return source.copy()
    source.copy(storage, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return storage


class MultigridSolver:
    """A `Solver`. `direct` makes the one to fall back on, from a function that gives the matrix."""

    def __init__(
        self, hierarchy: Hierarchy, options: Options, direct: Callable[[Callable[[], PETSc.Mat]], MatrixSolver]
    ) -> None:
        self._hierarchy = hierarchy
        self._options = options
        self._new_direct = direct
        self._direct: MatrixSolver | None = None
        self._is_direct = False
        self.assembled: PETSc.Mat = None
        self._linear: PETSc.Mat = None
        self._ksp: PETSc.KSP | None = None
        self._is_fresh = False
        self._is_symmetric = False
        self._solutions: deque[PETSc.Vec] = deque(maxlen=_KEPT_SOLUTIONS)
        self._entries: PETSc.Mat = None
        self.solve: Solve = partial(self._run, False)
        self.solve_transpose: Solve = partial(self._run, True)

    def update(self) -> None:
        hierarchy = self._hierarchy
        self.assembled = _copy(hierarchy.fine(), self.assembled)
        if not isfinite(self.assembled.norm(PETSc.NormType.FROBENIUS)):
            raise SolveFailure(NOT_FINITE)
        self._is_direct = False
        self._is_fresh = False
        if hierarchy.is_given_up:
            self._factorise()
            return
        # Only a steady problem's workspace stays at this matrix, so that the linear level can wait until it is needed.
        if hierarchy.has_linear_level and not hierarchy.is_steady:
            self._linear = _copy(hierarchy.linear(), self._linear)
        if self._is_symmetric != is_symmetric(self.assembled):
            self._is_symmetric = not self._is_symmetric
            self._discard()

    def _discard(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
            PETSc.garbage_cleanup(self.assembled.comm)
        self._ksp = None

    def _aggregate(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        pc.setType("gamg")
        matrix.setNearNullSpace(rigid_body_modes(self._hierarchy.linear_space, matrix.createVecRight()))

    def _new_ksp(self) -> PETSc.KSP:
        """Its preconditioner has copies of the matrices, so that it stays consistent while they change."""
        hierarchy = self._hierarchy
        ksp = PETSc.KSP().create(self.assembled.comm)
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setType("cg" if self._is_symmetric else "gmres")
        ksp.setTolerances(max_it=_MOST_ITERATIONS if hierarchy.factors_fit else _MOST_WITHOUT_FACTORS)
        kept = self.assembled.copy()
        ksp.setOperators(self.assembled, kept)
        if hierarchy.has_linear_level:
            self._add_linear_level(ksp.pc)
        else:
            self._aggregate(ksp.pc, kept)
        ksp.pc.setUseAmat(False)
        ksp.setConvergenceHistory(_MOST_WITHOUT_FACTORS + 1, reset=True)
        ksp.setFromOptions()
        ksp.setUp()
        ksp.pc.setReusePreconditioner(True)
        self._is_fresh = True
        self._iterations_per_digit = 0.0
        self._waste = 0.0
        return ksp

    def _add_linear_level(self, pc: PETSc.PC) -> None:
        space = self._hierarchy.linear_space
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._hierarchy.interpolation)
        pc.getMGSmoother(1).pc.setType("pbjacobi")
        coarse = pc.getMGCoarseSolve()
        coarse.setOperators(matrix := (self._hierarchy.linear() if self._linear is None else self._linear).copy())
        if space.dim() <= _MOST_FACTORISED and factors_fit(space):
            make_direct(coarse, space, "cholesky" if self._is_symmetric else "lu", pivot=True)
        else:
            self._aggregate(coarse.pc, matrix)

    def _guess(self, rhs: PETSc.Vec, out: PETSc.Vec) -> bool:
        """The Galerkin solution in the span of the last ones (Fischer, 1998), if there are any."""
        if not (basis := orthonormalised(reversed(self._solutions))):
            return False
        rows = []
        for vector in basis:
            self.assembled.mult(vector, out)
            rows.append(out.mDot(basis))
        weights = out.comm.tompi4py().bcast(np.linalg.lstsq(np.array(rows), rhs.mDot(basis), rcond=None)[0])
        out.zeroEntries()
        out.maxpy(weights, basis)
        return True

    def _iterate(self, transposed: bool, rhs: PETSc.Vec, out: PETSc.Vec) -> bool:
        tolerance = float(self._options.values.get("ksp_rtol", accuracy().solves))
        try:
            ksp = self._ksp = self._ksp or self._new_ksp()
            ksp.setTolerances(rtol=tolerance)
            is_guessed = self._is_symmetric and tolerance < _WORTH_A_GUESS
            ksp.setInitialGuessNonzero(is_guessed and self._guess(rhs, out))
            (ksp.solveTranspose if transposed and not self._is_symmetric else ksp.solve)(rhs, out)
        except PETSc.Error:
            return False
        if ksp.getConvergedReason() < 0:
            return False
        if is_guessed:
            self._solutions.append(out.copy())
        history = ksp.getConvergenceHistory()
        digits = log10(history[0] / history[-1]) if ksp.its and history[-1] else 0.0
        if digits < 1:
            return True
        if self._is_fresh:
            self._iterations_per_digit = max(self._iterations_per_digit, ksp.its / digits)
        else:
            self._waste += max(ksp.its - digits * self._iterations_per_digit - 1, 0.0)
        return True

    def _run(self, transposed: bool, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        if not isfinite(rhs.norm()):
            out.set(np.nan)
            return
        while not self._is_direct:
            if self._ksp is not None and self._waste > _SET_UP:
                self._discard()
            was_old = self._ksp is not None and not self._is_fresh
            if self._iterate(transposed, rhs, out):
                self._hierarchy.successes += 1
                return
            self._discard()
            if not was_old:
                self._give_up()
        assert self._direct is not None
        (self._direct.solve_transpose if transposed else self._direct.solve)(rhs, out)

    def _give_up(self) -> None:
        self._hierarchy.failures += 1
        if not self._hierarchy.factors_fit:
            raise SolveFailure(
                "multigrid did not converge, and a direct solver would not fit: pass `solver_parameters`"
            )
        report("multigrid did not converge, so the matrix is factorised")
        self._factorise()

    def _factorise(self) -> None:
        self._direct = self._direct or self._new_direct(self._in_entries)
        self._direct.update()
        self._is_direct = True

    def _in_entries(self) -> PETSc.Mat:
        """The same matrix without blocks. Its pattern does not change, so the factors' analysis is kept."""
        self._entries = _copy(self.assembled.convert("aij", PETSc.Mat()), self._entries)
        return self._entries

    def solve_block(self, transposed: bool, rhs: Block, out: Block) -> None:
        by_column(partial(self._run, transposed), rhs, out)

    def factor_entries(self) -> float:
        """The entries that this rank stores for this solver, apart from the matrix."""
        if self._is_direct and self._direct:
            return self._direct.factor_entries()
        return _PRECONDITIONER * self.assembled.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
