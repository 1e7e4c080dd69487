"""Newton's method for an equation with cusps or steep parts, on which plain and damped Newton steps fail.

The line search of Matthies and Strang (1979) takes each step d to where d . R = 0, the least energy on that line.
Every other step takes the secants of any fractional powers: Kacanov's method (see `powers`).

The Jacobian is taken a nudge away from the state, where it is finite and regular even at rest.
So corrections that stay within a few nudges show a root nearby, while at a jump they stay large.
"""

from collections.abc import Callable
from math import inf, isfinite, nan

import numpy as np
from petsc4py import PETSc

from ..errors import SolveFailure
from ..support import hashing
from .newton import Newton, Residual
from .solvers import Solve

Linearise = Callable[[PETSc.Vec, bool], Solve]
"""A solver for the Jacobian at a state or, given True, for that with secants."""

_FIRST_NUDGE = 1e-3  # A state at rest has no slopes to go by. Later nudges are a hundredth of the tolerance.
_LEAST_TOLERANCE = 1e-11  # The nudge is a hundredth of the tolerance, and must stay well above rounding errors.
_LOOSEST = 1e-7  # What rounding errors may leave of an ill-conditioned solve.
_PATIENCE = 24  # Iterations before the tolerance starts to give way to those.
_LOOSENING = 1.2  # Of the tolerance in each further iteration, so that it reaches `_LOOSEST` in about fifty.
_PASSES = 3  # A state that is leaving a cusp takes ever longer steps, so it cannot pass so often.
_CLOSE = 1e-5  # Below this, the jitter of what is stuck at a cusp hides other errors from the energy.
_FLAT = 0.1  # A line search need not be exact: the next direction will differ.
_NARROWEST = 1e-15  # Relative width of a bracket that rounding no longer lets bisection shrink.
_MORE_ITERATIONS = 8  # Times those of plain Newton steps, as secants converge only linearly.
_MOST_TRIALS = 150  # Enough to cross the range of floats that a wild first step may span.
_MOST_FOLDS = 3  # One may come from a poor direction. So many end the search, as no root seems near.


def _largest(vector: PETSc.Vec) -> float:
    return vector.norm(PETSc.NormType.INFINITY)


class BracketedNewton:
    """Steps do not pass a fold, beyond which a root belongs to another branch or lies past a blow-up.

    A time step of one field must also go downhill, and with cusps it does so even across a hump, as that of sqrt(|u|).
    If the equation `is_mixed`, the first step is whole, which solves the linear equations for good.
    """

    def __init__(
        self, residual: Residual, linearise: Linearise, x: PETSc.Vec, has_cusps: bool, is_steady: bool, is_mixed: bool
    ) -> None:
        self._residual = residual
        self._linearise = linearise
        self._x = x
        self._has_cusps = has_cusps
        self._descends = not (is_steady or is_mixed)
        self._crosses = self._descends and has_cusps
        self._is_mixed = is_mixed
        self._left = x.duplicate()
        self._step = x.duplicate()
        self._trial = x.duplicate()
        self._folds = 0

    def solve(self, newton: Newton) -> None:
        """From the guess in x, with the options of `newton`."""
        iterations = _MORE_ITERATIONS * newton.iterations
        start = _largest(self._x)
        tolerance = max(newton.tolerance, _LEAST_TOLERANCE)
        nudge = tolerance / 100
        passes = 0
        for iteration in range(iterations):
            self._residual(self._x, self._left)
            if not isfinite(left := self._left.norm()):
                raise SolveFailure("the residual is not finite, so the state has left a function's domain")
            if left <= newton.absolute:
                return
            scale = max(start, _largest(self._x))
            is_secant = self._has_cusps and (iteration % 2 == 0 or passes > 0)
            self._correct(iteration, is_secant, [nudge * scale, _FIRST_NUDGE * (scale or 1.0)])
            size = _largest(self._step)
            passes = passes + 1 if size <= tolerance * scale and is_secant == self._has_cusps else 0
            if passes == _PASSES:
                return
            is_whole = passes or (self._is_mixed and not iteration) or (is_secant and size <= _CLOSE * scale)
            length = 1.0 if is_whole and isfinite(self._slope(1.0)) else self._line_search()
            self._x.axpy(-length, self._step)
            if self._folds >= _MOST_FOLDS:
                raise SolveFailure("the residual has a fold short of zero, so there may be no solution nearby")
            if iteration >= _PATIENCE and tolerance < _LOOSEST:
                tolerance *= _LOOSENING
        raise SolveFailure(f"{iterations} bracketed steps found no root either, as happens at a jump such as sign(u)")

    def _correct(self, iteration: int, is_secant: bool, nudges: list[float]) -> None:
        """Newton's correction, with the first of the nudges at which the Jacobian serves."""
        pattern = 2 * hashing.uniform(iteration, np.arange(*self._x.owner_range)) - 1
        for nudge in nudges if iteration else reversed(nudges):
            self._trial.setArray(self._x.array_r + nudge * pattern)
            try:
                self._linearise(self._trial, is_secant)(self._left, self._step)
            except SolveFailure as failure:
                cause = str(failure)
                continue
            if isfinite(self._step.norm()):
                return
            cause = "the matrix is singular"
        raise SolveFailure(cause)

    def _slope(self, length: float) -> float:
        self._trial.waxpy(-length, self._step, self._x)
        self._residual(self._trial, self._left)
        return slope if isfinite(slope := self._step.dot(self._left)) else nan

    def _line_search(self) -> float:
        """The length at which the slope has about vanished, by bracketing and bisection."""
        first = self._slope(0.0)
        if self._descends and first < 0:
            self._folds += not self._crosses
            self._step.scale(-1.0)
            first = -first
        if not first:
            return 1.0
        low = 0.0
        high = inf
        length = lowest = 1.0
        has_risen = False
        for _ in range(_MOST_TRIALS):
            share = self._slope(length) / first
            if abs(share) <= _FLAT and (self._crosses or not self._has_hump(length, first)):
                return length
            if share > _FLAT and (self._crosses or share <= lowest * (1 + _CLOSE)):
                low = length
                lowest = share
            else:
                high = length
                has_risen = share > 0 or has_risen
            length = 4 * low if high == inf else (low + high) / 2 if low else high / 4
            if high - low <= (_FLAT if has_risen and share > 0 else _NARROWEST) * low:
                break
        if high == inf or (self._crosses and not isfinite(self._slope(high))):
            self._folds += 1
            return 0.0
        self._folds += has_risen
        return low

    def _has_hump(self, length: float, first: float) -> bool:
        return self._slope(length / 2) / first > 1 + _CLOSE
