"""Quantiles of scipy.stats laws far out in their tails, where many laws' own formulas have rounded to nothing."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.integrate import tanhsinh
from scipy.optimize.elementwise import find_root
from scipy.special import log_ndtr

_LARGEST = 700.0  # Of a coordinate, whose exponential must be finite.
_LOG_NOTHING = -2000.0


@contextmanager
def unchecked() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


class Tail:
    """One half of a law, from its median outwards, as a function of the distance d >= 0 in standard deviations.

    It has a coordinate y that rises outwards, and in which a quantile is about polynomial in d: minus the logarithm of
    the distance to a bound or, without one, asinh of the distance from the median.
    """

    def __init__(self, law: Any, sign: float) -> None:
        self._law, self.sign = law, sign
        is_frozen = hasattr(law, "ppf")
        lower, upper = (law.ppf, law.isf) if is_frozen else (law.icdf, law.iccdf)
        self._inverse: Callable[[np.ndarray], np.ndarray] = upper if sign > 0 else lower
        self.bound, self._median = float(law.support()[sign > 0]), float(law.median())
        self.is_bounded = bool(np.isfinite(self.bound))
        self.scale = float(upper(0.25) - lower(0.25))
        self._nearest = max(np.spacing(abs(self.bound)) / 4, np.exp(-_LARGEST)) if self.is_bounded else 0.0

    def coordinate(self, x: np.ndarray) -> np.ndarray:
        if self.is_bounded:
            return -np.log(np.maximum(self.sign * (self.bound - x), self._nearest))
        return np.minimum(np.arcsinh(self.sign * (x - self._median) / self.scale), _LARGEST)

    def value(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, and its two derivatives by y."""
        if self.is_bounded:
            gap = self.sign * np.exp(-y)
            return self.bound - gap, gap, -gap
        offset = self.sign * self.scale * np.sinh(y)
        return self._median + offset, self.sign * self.scale * np.cosh(y), offset

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """Of y."""
        x, slope, _ = self.value(y)
        logs = self._law.logpdf(x) + np.log(np.abs(slope))
        return np.maximum(np.where(np.isfinite(logs), logs, _LOG_NOTHING), _LOG_NOTHING)

    def resolution(self, y: np.ndarray) -> np.ndarray:
        """The rounding error of y, as it comes from x."""
        x, slope, _ = self.value(y)
        return np.spacing(np.abs(x)) / np.abs(slope) + np.where(y < _LARGEST, np.spacing(np.abs(y)), 1.0)

    def by_formula(self, distances: np.ndarray) -> np.ndarray:
        """y from the law's own quantile function, or NaN."""
        try:
            return self.coordinate(self._inverse(np.exp(log_ndtr(-distances))))
        except (ValueError, RuntimeError, ArithmeticError):
            return np.full(len(distances), np.nan)

    def by_quadrature(self, distances: np.ndarray) -> np.ndarray:
        """y from the density alone."""
        low, high = self.coordinate(np.array([self._median, self.bound]))

        def excess(y: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            tail = tanhsinh(self.log_density, y, high, log=True, rtol=np.log(1e-14), minlevel=4).integral.real
            return np.maximum(np.nan_to_num(tail, nan=-np.inf), _LOG_NOTHING) - wanted

        bracket = np.full(len(distances), low - 1e-3), np.full(len(distances), high)
        found = find_root(excess, bracket, args=(log_ndtr(-distances),), tolerances={"fatol": 1e-14})
        return np.where(found.status == -1, np.nan, found.x)
