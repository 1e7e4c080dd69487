"""Newton's method for one stage, with a lagged Jacobian while that pays.

PETSc's SNES would cost more in callbacks than a small problem's whole step. Convergence is
judged by the size of corrections relative to the solution, so it does not depend on units.
"""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from math import inf, isfinite, log

from petsc4py import PETSc

from ..errors import SolveFailure
from ..support.accuracy import accuracy, solving_to
from ..support.options import Options
from ..support.progress import report
from .kernels import Workspace
from .solvers import Solve

Residual = Callable[[PETSc.Vec, PETSc.Vec], None]
Refresh = Callable[[PETSc.Vec], Solve]

_TOLERANCE = 1e-13  # Of the solution. The adjoint's derivatives are exact only where the residual vanishes.
_ITERATIONS = 50  # As in PETSc's SNES.
_ROUND_OFF = 1e-10  # Corrections that stall below this are rounding errors.
_ILL_CONDITIONED_ROUND_OFF = 1e-7  # The same, when the Jacobian is known to be fresh.
# A first correction above this share of the solution has replaced the guess. Beside it all later ones look small, so
# the residual must fall too.
_LEAP = 0.9
_SLOWEST_CONTRACTION = 0.5  # Beyond this rate, the error may exceed the last correction.
_FORCING = 1e-3  # Of an inexact step's linear solve. Three such steps then do where two exact ones would.
_SHORTEST_STEP = 1e-3  # Of a damped step. After ten halvings, the caller's other methods are the better hope.
_UNDERSTOOD = {"snes_rtol", "snes_stol", "snes_atol", "snes_max_it", "snes_monitor", "snes_linesearch_type"}


class Newton:
    def __init__(self, workspace: Workspace, options: Options, patience: int, is_inexact: bool = False) -> None:
        """A Jacobian is renewed when more than `patience` iterations seem to lie ahead.

        If it `is_inexact`, linear solves are loose, and the iteration ends at the accuracy that the question needs.
        """
        values = options.values
        self._given_tolerance = float(values.get("snes_stol") or values.get("snes_rtol") or 0)
        self._is_inexact = is_inexact
        self.absolute = float(values.get("snes_atol") or 0)
        self.iterations = int(values.get("snes_max_it", _ITERATIONS))
        self._monitor = "snes_monitor" in values
        self._patience = patience
        self._residual, self._step, self._trial = (workspace.vector() for _ in range(3))
        ignored = [
            name
            for name, value in values.items()
            if name.startswith("snes_") and name not in _UNDERSTOOD and value not in ("newtonls", "ksponly")
        ]
        if ignored:
            warnings.warn(f"{', '.join(ignored)}: no effect, since stages use a built-in Newton method.", stacklevel=2)

    @property
    def tolerance(self) -> float:
        return self._given_tolerance or (accuracy().solves if self._is_inexact else _TOLERANCE)

    def correct_once(self, residual: Residual, x: PETSc.Vec, solve: Solve) -> float:
        residual(x, self._residual)
        solve(self._residual, self._step)
        x.axpy(-1.0, self._step)
        size = self._step.norm()
        if self._monitor:
            report(f"Newton correction {size:.3e}")
        return size

    def lagged(self, residual: Residual, x: PETSc.Vec, solve: Solve, refresh: Refresh, tolerance: float) -> bool:
        """The simplified Newton method from a good guess. Returns whether it converged.

        The rate of contraction predicts the error and the iterations left, as in Hairer and Wanner (1996).
        """
        self._first_residual = inf
        with solving_to(_FORCING) if self._is_inexact else nullcontext():
            has_converged = self._converges(residual, x, solve, refresh, tolerance)
        return has_converged and (self._first_residual == inf or self._residual.norm() <= self._first_residual)

    def _converges(self, residual: Residual, x: PETSc.Vec, solve: Solve, refresh: Refresh, tolerance: float) -> bool:
        previous = inf
        goal = 0.0
        scale = 0.0
        for iteration in range(self.iterations):
            size = self.correct_once(residual, x, solve)
            if not isfinite(size):
                return False
            if iteration == 0:
                scale = max(x.norm(), size)
                goal = tolerance * scale
                if size > _LEAP * scale:
                    self._first_residual = self._residual.norm()
            if size <= goal or (self.absolute and self._residual.norm() <= self.absolute):
                return True
            rate = size / previous
            previous = size
            if rate > _SLOWEST_CONTRACTION:
                return size <= _ROUND_OFF * scale
            if 0 < 2 * size * rate <= goal:
                return True
            if self._patience == 0 or (rate > 0 and log(goal / size) / log(rate) > self._patience):
                solve = refresh(x)
                previous = inf
        return False

    def damped(self, residual: Residual, x: PETSc.Vec, refresh: Refresh) -> None:
        """Damped Newton with a backtracking line search, by the monotonicity test of Deuflhard (2004).

        The length t is halved until the simplified correction is at most 1 - t/4 times the full one.
        """
        for _ in range(self.iterations):
            solve = refresh(x)
            size = self.correct_once(residual, x, solve)
            if not isfinite(size):
                raise SolveFailure("the residual is not finite or the matrix is singular")
            scale = x.norm()
            if size <= self.tolerance * scale:
                return
            length = 1.0
            while not self._next_correction(residual, x, solve) <= (1 - length / 4) * size:
                if size <= _ILL_CONDITIONED_ROUND_OFF * scale:
                    return
                length /= 2
                if length < _SHORTEST_STEP:
                    raise SolveFailure("Newton's method stalled")
                x.axpy(length, self._step)
        raise SolveFailure(f"Newton's method did not converge in {self.iterations} iterations")

    def is_balanced(self, residual: Residual, x: PETSc.Vec, rhs: PETSc.Vec) -> bool:
        """Whether the last solve left little of the right-hand side, or no more than a slight change of x makes."""
        share = max(_ILL_CONDITIONED_ROUND_OFF, 100 * self.tolerance)
        if self._residual.norm() <= max(share * rhs.norm(), self.absolute):
            return True
        residual(x * (1 + share), self._trial)
        residual(x, self._residual)
        self._trial.axpy(-1.0, self._residual)
        return self._residual.norm() <= self._trial.norm()

    def _next_correction(self, residual: Residual, x: PETSc.Vec, solve: Solve) -> float:
        residual(x, self._residual)
        if not isfinite(self._residual.norm()):
            return inf
        solve(self._residual, self._trial)
        return self._trial.norm()
