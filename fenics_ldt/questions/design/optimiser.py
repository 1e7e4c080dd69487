"""Reliability-based design optimisation: minimise cost(x) subject to beta(x) >= goal and bounds on x.

beta is the reliability index. The method is sequential least-squares quadratic programming, SLSQP (Kraft, 1988).
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import optimize

from .space import DesignSpace
from .trials import Trials

# Of the index, and of the cost as a share of its range. An estimate's own scatter replaces it where that is larger.
ACCURACY = 1e-7
_MOST_ITERATIONS = 200  # Twice SciPy's default, since a field's quasi-Newton Hessian builds up slowly.
_MOST_CORRECTIONS = 8  # Each costs an estimate. By the last, the step is 17 times Newton's, so more would not help.
_INFINITE_INDEX = 10  # An infinite index becomes finite, this far beyond the goal's scale, so SLSQP can backtrack.
_FEASIBLE_MARGIN = 0.01  # The feasibility phase aims this far past the goal, which least squares would only approach.
_FEASIBLE_ACCURACY = 1e-3 * ACCURACY  # Its objective is a square, which flattens well before the goal is met.
_STALE_GAP = 0.01  # A correction of the index below this reuses the last gradient, which saves its solves.
_ON_BOUND = 1e-9  # Of a variable's range: at its bound but for rounding, so a correction leaves it there.
_NEAR_BOUND = 1e-4  # Of that range: the optimality test takes this bound as active, as SLSQP may stop just short.
_MOST_MULTIPLIERS = 20  # Single variables' multipliers that are tried beside the fitted one. A field has thousands.


class Optimiser:
    """SciPy's SLSQP, with a feasibility phase before it and a restoration of the constraint after it."""

    def __init__(self, space: DesignSpace, trials: Trials, start: np.ndarray) -> None:
        self._space = space
        self._trials = trials
        self._bounds = optimize.Bounds(0 * space.widths, space.widths)
        space.move(start)
        self._scale = float(np.linalg.norm(space.cost_slopes())) or abs(space.cost()) or 1.0
        self._slopes = 0 * start

    def _cost(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self._space.move(x)
        return self._space.cost() / self._scale, self._space.cost_slopes() / self._scale

    def _index(self, x: np.ndarray, goal: float) -> float:
        index = self._trials.at(x.clip(0, self._space.widths)).index
        return float(np.nan_to_num(index, posinf=2 * goal + _INFINITE_INDEX, neginf=-goal - _INFINITE_INDEX))

    def _index_slopes(self, x: np.ndarray) -> np.ndarray:
        """The index's gradient. Where the estimate fails, the last gradient stands in for it."""
        slopes = self._trials.slopes(x.clip(0, self._space.widths))
        self._slopes = self._slopes if slopes is None else slopes
        return self._slopes

    def _minimise(
        self,
        function: Callable[[np.ndarray], tuple[float, np.ndarray]],
        start: np.ndarray,
        accuracy: float,
        **arguments: object,
    ) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            options = {"ftol": accuracy, "maxiter": _MOST_ITERATIONS}
            result = optimize.minimize(
                function, start, jac=True, method="SLSQP", bounds=self._bounds, options=options, **arguments
            )
        return result.x.clip(0, self._space.widths)

    def safer(self, start: np.ndarray, goal: float) -> np.ndarray:
        """The feasibility phase: minimise (goal - beta)^2 until the goal is met. Returns the safest design seen."""
        best = start
        highest = self._index(start, goal)

        def shortfall(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, highest
            if (index := self._index(x, goal)) > highest:
                best = x.clip(0, self._space.widths)
                highest = index
            if index >= goal:
                raise StopIteration
            return (goal - index) ** 2 / 2 / steepness, (index - goal) * self._index_slopes(x) / steepness

        slopes = self._index_slopes(start)
        steepness = float(slopes @ slopes) or 1.0
        goal = goal + _FEASIBLE_MARGIN
        with suppress(StopIteration):
            self._minimise(shortfall, start, _FEASIBLE_ACCURACY)
        return best

    def cheapest(self, start: np.ndarray, goal: float) -> np.ndarray:
        """A local optimum, with the constraint scaled by its gradient and tightened by the index's accuracy."""
        accuracy = max(ACCURACY, self._trials.at(start).scatter)
        steepness = max(float(np.linalg.norm(self._index_slopes(start))), 1.0)
        constraint = {
            "type": "ineq",
            "fun": lambda x: (self._index(x, goal) - goal - accuracy) / steepness,
            "jac": lambda x: self._index_slopes(x) / steepness,
        }
        return self.on_limit(self._minimise(self._cost, start, accuracy / steepness, constraints=constraint), goal)

    def on_limit(self, x: np.ndarray, goal: float) -> np.ndarray:
        """Restore beta >= goal, which SLSQP meets only to its tolerance, by ever more over-relaxed Newton steps."""
        for number in range(_MOST_CORRECTIONS):
            if not (gap := goal - self._index(x, goal)) > 0:
                break
            slopes = self._index_slopes(x) if gap > _STALE_GAP or not self._slopes.any() else self._slopes
            inside = (x > _ON_BOUND * self._space.widths) & (x < (1 - _ON_BOUND) * self._space.widths)
            free = slopes * (inside if (slopes * inside).any() else np.where(slopes > 0, x < self._space.widths, x > 0))
            if not free.any():
                break
            x = (x + free * (gap * (1 + 2.0 ** (number - 3)) + ACCURACY) / (free @ free)).clip(0, self._space.widths)
        return x

    def saving(self, x: np.ndarray, is_active: bool) -> float:
        """The relative KKT residual: the share of the cost's gradient that no constraint or bound balances."""
        _, cost = self._cost(x)
        widths = self._space.widths
        slopes = self._index_slopes(x) * is_active

        def unbalanced(multiplier: float) -> float:
            rest = cost - multiplier * slopes
            is_held = np.where(rest > 0, x <= _NEAR_BOUND * widths, x >= (1 - _NEAR_BOUND) * widths)
            return float(np.linalg.norm(rest * ~is_held) / (np.linalg.norm(cost) or 1.0))

        ratios = np.divide(cost, slopes, out=0 * cost, where=slopes != 0).clip(0)
        fitted = optimize.minimize_scalar(unbalanced, bracket=(0, np.median(ratios) + 1e-12)).x
        return min(map(unbalanced, [max(fitted, 0.0), *ratios[:_MOST_MULTIPLIERS]]))
