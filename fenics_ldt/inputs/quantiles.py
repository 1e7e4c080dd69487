"""Quantiles of scipy.stats laws far out in their tails, where many laws' own formulas have rounded to nothing."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.integrate import tanhsinh
from scipy.optimize.elementwise import find_root
from scipy.special import log_ndtr, ndtri_exp

_LARGEST = 700.0  # Of a coordinate, whose exponential must be finite.
_SPAN = 60.0  # Of a coordinate: 26 decades of x.
_ROUND_TRIP = 1e-3  # A histogram's upper tail is 1 - cdf, which has this many digits left at 6.5 deviations.
_CHUNK = 2048  # A kernel estimate may hold a table of these points by its data.
_SUMMANDS = 2**14  # Enough for a tail's probability to about 1e-3, even across jumps.
_LOG_NOTHING = -2000.0  # Stands for log 0. It is far below the log of any float, and keeps sums finite.


@contextmanager
def unchecked() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def has_own_cdf(law: Any) -> bool:
    """Otherwise SciPy integrates the density by a rule for smooth ones."""
    if hasattr(law, "ppf"):
        return type(getattr(law, "dist", law))._cdf is not stats.rv_continuous._cdf
    try:
        return hasattr(law, "components") or bool(np.isfinite(law.cdf(law.median(), method="formula")))
    except NotImplementedError:
        return False


def beyond(law: Any, x: np.ndarray, sign: float) -> np.ndarray:
    """The probability above x, or for a negative sign below it."""
    return np.asarray((law.cdf if sign < 0 else law.sf if hasattr(law, "sf") else law.ccdf)(x))


def in_chunks(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    return np.concatenate([x[:0], *(function(x[start : start + _CHUNK]) for start in range(0, len(x), _CHUNK))])


class Tail:
    """One half of a law, from its median outwards, as a function of the distance d >= 0 in standard deviations.

    It has a coordinate y that rises outwards, and in which a quantile is about polynomial in d: minus the logarithm of
    the distance to a bound or, without one, asinh of the distance from the median.
    """

    def __init__(self, law: Any, sign: float) -> None:
        self._law = law
        self.sign = sign
        is_frozen = hasattr(law, "ppf")
        lower, upper = (law.ppf, law.isf) if is_frozen else (law.icdf, law.iccdf)
        self._inverse: Callable[[np.ndarray], np.ndarray] = upper if sign > 0 else lower
        self.bound = float(law.support()[sign > 0])
        self._median = float(law.median())
        self.is_bounded = bool(np.isfinite(self.bound))
        self.scale = float(upper(0.25) - lower(0.25))
        self._nearest = max(np.spacing(abs(self.bound)) / 4, np.exp(-_LARGEST)) if self.is_bounded else 0.0

    def coordinate(self, x: np.ndarray) -> np.ndarray:
        if self.is_bounded:
            return -np.log(np.maximum(self.sign * (self.bound - x), self._nearest))
        return np.minimum(np.arcsinh(self.sign * (x - self._median) / self.scale), _LARGEST)

    def nodes(self, count: int) -> np.ndarray:
        """Values of x from the median to where no probability is left, evenly in y."""
        first, last = self.coordinate(np.array([self._median, self.bound]))
        return self.value(np.linspace(first, min(last, first + _SPAN), count))[0]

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

    @cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Distances and coordinates, by the midpoint rule from the far end."""
        first, last = self.coordinate(np.array([self._median, self.bound]))
        coarse = np.linspace(first, min(last, first + _SPAN), _CHUNK)
        end = coarse[min(np.flatnonzero(self.log_density(coarse) > -_LARGEST).max(initial=0) + 1, _CHUNK - 1)]
        edges = np.linspace(first, end, _SUMMANDS + 1)
        logs = in_chunks(self.log_density, (edges[1:] + edges[:-1]) / 2) + np.log(edges[1] - edges[0])
        return -ndtri_exp(np.logaddexp.accumulate(logs[::-1])[::-1].clip(max=-1e-9)), edges[:-1]

    def by_sums(self, distances: np.ndarray) -> np.ndarray:
        """y from a density that is too intricate for `by_quadrature`."""
        return np.interp(distances, *self._sums)

    @cached_property
    def has_cdf(self) -> bool:
        return has_own_cdf(self._law)

    def inverts(self, distances: np.ndarray) -> bool:
        """Whether the law has a cdf of its own, with which its quantiles agree."""
        if not self.has_cdf:
            return False
        found = beyond(self._law, self.value(self.by_formula(distances))[0], self.sign)
        return bool((np.abs(np.log(found) - log_ndtr(-distances)) < _ROUND_TRIP).all())

    def by_quadrature(self, distances: np.ndarray) -> np.ndarray:
        """y from the density alone, by the tanh-sinh quadrature of Takahasi and Mori (1974) and a root finder."""
        low, high = self.coordinate(np.array([self._median, self.bound]))

        def excess(y: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            tail = tanhsinh(self.log_density, y, high, log=True, rtol=np.log(1e-14), minlevel=4).integral.real
            return np.maximum(np.nan_to_num(tail, nan=-np.inf), _LOG_NOTHING) - wanted

        bracket = np.full(len(distances), low - 1e-3), np.full(len(distances), high)
        found = find_root(excess, bracket, args=(log_ndtr(-distances),), tolerances={"fatol": 1e-14})
        return np.where(found.status == -1, np.nan, found.x)
