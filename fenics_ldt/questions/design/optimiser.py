"""The search for the cheapest design at which the reliability index meets a goal."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from .space import DesignSpace
from .trials import Trials

ACCURACY = 1e-7  # Of the index, and of the cost as a share of its range.
_MOST_ITERATIONS = 200
_MOST_CORRECTIONS = 8


class Optimiser:
    """SciPy's SLSQP on the constraint index(x) >= goal."""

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
        return float(np.nan_to_num(index, posinf=2 * goal + 10, neginf=-goal - 10))

    def _index_slopes(self, x: np.ndarray) -> np.ndarray:
        """Where there is no estimate, the last ones show the way back."""
        slopes = self._trials.slopes(x.clip(0, self._space.widths))
        self._slopes = self._slopes if slopes is None else slopes
        return self._slopes

    def _minimise(self, function: Any, start: np.ndarray, accuracy: float, **arguments: Any) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            options = {"ftol": accuracy, "maxiter": _MOST_ITERATIONS}
            result = optimize.minimize(
                function, start, jac=True, method="SLSQP", bounds=self._bounds, options=options, **arguments
            )
        return result.x.clip(0, self._space.widths)

    def safer(self, start: np.ndarray, goal: float) -> np.ndarray:
        """Climb until the goal is met, or no design nearby is safer."""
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
        goal = goal + 0.01
        with suppress(StopIteration):
            self._minimise(shortfall, start, 1e-3 * ACCURACY)
        return best

    def cheapest(self, start: np.ndarray, goal: float) -> np.ndarray:
        accuracy = max(ACCURACY, self._trials.at(start).scatter)
        steepness = max(float(np.linalg.norm(self._index_slopes(start))), 1.0)
        constraint = {
            "type": "ineq",
            "fun": lambda x: (self._index(x, goal) - goal - accuracy) / steepness,
            "jac": lambda x: self._index_slopes(x) / steepness,
        }
        return self.on_limit(self._minimise(self._cost, start, accuracy / steepness, constraints=constraint), goal)

    def on_limit(self, x: np.ndarray, goal: float) -> np.ndarray:
        """Newton steps take back what the optimiser's tolerance leaves beyond it."""
        for number in range(_MOST_CORRECTIONS):
            if not (gap := goal - self._index(x, goal)) > 0:
                break
            slopes = self._index_slopes(x) if gap > 0.01 or not self._slopes.any() else self._slopes
            inside = (x > 1e-9 * self._space.widths) & (x < (1 - 1e-9) * self._space.widths)
            free = slopes * (inside if (slopes * inside).any() else np.where(slopes > 0, x < self._space.widths, x > 0))
            if not free.any():
                break
            x = (x + free * (gap * (1 + 2.0 ** (number - 3)) + ACCURACY) / (free @ free)).clip(0, self._space.widths)
        return x

    def saving(self, x: np.ndarray, is_active: bool) -> float:
        """The share of the cost's gradient that neither the constraint nor a bound balances."""
        (_, cost) = self._cost(x)
        widths = self._space.widths
        slopes = self._index_slopes(x) * is_active

        def unbalanced(multiplier: float) -> float:
            rest = cost - multiplier * slopes
            is_held = np.where(rest > 0, x <= 1e-4 * widths, x >= (1 - 1e-4) * widths)
            return float(np.linalg.norm(rest * ~is_held) / (np.linalg.norm(cost) or 1.0))

        ratios = np.divide(cost, slopes, out=0 * cost, where=slopes != 0).clip(0)
        fitted = optimize.minimize_scalar(unbalanced, bracket=(0, np.median(ratios) + 1e-12)).x
        return min(map(unbalanced, [max(fitted, 0.0), *ratios[:20]]))
