"""Laws whose density jumps, has gaps or wiggles, as that of a histogram or a narrow kernel estimate does.

No polynomial follows their map x = Q(Phi(eta)), and its derivatives at one point mean nothing. So samples take a dense
table of the law itself, and the search for an instanton takes the map with its rough parts smoothed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.special import expit, ndtri

from ..errors import ModelError
from .quantiles import Tail, beyond, has_own_cdf, in_chunks

SPACING = 1 / 128
"""Of the grid of eta on which a map is examined and smoothed."""
_STEP = 1e-3  # Of eta in the dense table. It bounds a probability's relative error by |eta| times as much.
_DENSE_REACH = 7.0  # Further out, 1 - cdf has no digits.
_FIRST_NODES = 2048, 2**17  # For each tail. More are for a density with a spike that slips between them.
_WIDTH = 0.3  # Of the smoothing, in deviations. Less leaves false minima, and more biases P by over a few per cent.
_MARGIN = 4 * _WIDTH  # Around a rough spot, after which the smoothing fades out.
_KNOTS_APART = 8  # Grid points between the spline's knots, of which about five then span the smoothing's width.

is_exact: ContextVar[bool] = ContextVar("is_exact", default=False)


@contextmanager
def unsmoothed() -> Iterator[None]:
    """Within it, a map's values are the law's own."""
    token = is_exact.set(True)
    try:
        yield
    finally:
        is_exact.reset(token)


class DenseTable:
    """x at nodes that are so close in eta that straight lines join them, across any jump or gap of the density."""

    def __init__(self, name: str, law: Any, tails: tuple[Tail, Tail]) -> None:
        self._law = law
        self._median = float(law.median())
        self._has_cdf = has_own_cdf(law)
        self._mass = 1.0
        for count in _FIRST_NODES:
            self._refine(np.unique(np.concatenate([tail.nodes(count) for tail in tails])))
            if abs(self._mass - 1) < 10 * _STEP:
                return
        raise ModelError(
            f"{name} has a density that integrates to {self._mass:.4g}, as far as that can be seen: normalise it, or "
            "give the law its cdf too."
        )

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        """eta, or else the density."""
        law = self._law
        if not self._has_cdf:
            return np.nan_to_num(in_chunks(law.pdf, x), posinf=0.0)
        below = in_chunks(law.cdf, x[x < self._median])
        above = in_chunks(lambda part: beyond(law, part, 1.0), x[x >= self._median])
        return np.concatenate([ndtri(np.nan_to_num(below).clip(0, 1)), -ndtri(np.nan_to_num(above).clip(0, 1))])

    def _scores(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not self._has_cdf:
            masses = np.diff(x) * (values[1:] + values[:-1]) / 2
            self._mass = float(masses.sum())
            below = np.append(0.0, np.cumsum(masses)) / self._mass
            above = np.append(np.cumsum(masses[::-1])[::-1], 0.0) / self._mass
            values = np.where(below < above, ndtri(below), -ndtri(above))
        return np.maximum.accumulate(values.clip(-_DENSE_REACH, _DENSE_REACH))

    def _refine(self, x: np.ndarray) -> None:
        values = self._evaluate(x)
        while True:
            self._x = x
            self._eta = self._scores(x, values)
            middles = (x[1:] + x[:-1]) / 2
            wide = np.flatnonzero((np.diff(self._eta) > _STEP) & (x[:-1] < middles) & (middles < x[1:]))
            if not len(wide):
                return
            x = np.insert(x, wide + 1, middles[wide])
            values = np.insert(values, wide + 1, self._evaluate(middles[wide]))

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        return np.interp(eta, self._eta, self._x)


class Coordinate:
    """c(x), which takes the support to the whole line, so that an ordinary law's c(eta) is nearly straight."""

    def __init__(self, support: tuple[float, float], median: float, scale: float) -> None:
        self._low, self._high = support
        self._median = median
        self._scale = scale

    def __call__(self, x: np.ndarray) -> np.ndarray:
        gaps = [(1, x - self._low)] * bool(np.isfinite(self._low))
        gaps += [(-1, self._high - x)] * bool(np.isfinite(self._high))
        if not gaps:
            return np.arcsinh((x - self._median) / self._scale)
        return np.sum([sign * np.log(gap) for sign, gap in gaps], axis=0)

    def value(self, c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, and its two derivatives by c."""
        if np.isfinite([self._low, self._high]).all():
            below = (self._high - self._low) * expit(c)
            above = (self._high - self._low) * expit(-c)
            slope = below * expit(-c)
            return np.where(c < 0, self._low + below, self._high - above), slope, -slope * np.tanh(c / 2)
        if np.isfinite(self._low):
            return self._low + np.exp(c), np.exp(c), np.exp(c)
        if np.isfinite(self._high):
            return self._high - np.exp(-c), np.exp(-c), -np.exp(-c)
        return self._median + self._scale * np.sinh(c), self._scale * np.cosh(c), self._scale * np.sinh(c)


class Smoothed:
    """The map whose c(eta) is averaged with a Gaussian kernel around the `rough` points of the `grid`."""

    def __init__(self, coordinate: Coordinate, grid: np.ndarray, values: np.ndarray, rough: np.ndarray) -> None:
        self._coordinate = coordinate
        self._grid = grid
        plain = coordinate(values)
        width = _WIDTH / SPACING
        padding = round(6 * width)
        padded = np.pad(plain, padding, mode="reflect", reflect_type="odd")  # Which keeps the ends where they are.
        averaged = gaussian_filter1d(padded, width, truncate=6)[padding:-padding]
        near = maximum_filter1d(rough.astype(float), 2 * round(_MARGIN / SPACING) + 1)
        self._weights = gaussian_filter1d(near, width, mode="nearest")
        knots = np.unique(np.linspace(0, len(grid) - 1, len(grid) // _KNOTS_APART).round().astype(int))
        self._spline = make_interp_spline(grid[knots], (plain + self._weights * (averaged - plain))[knots], k=5)

    def covers(self, eta: np.ndarray) -> np.ndarray:
        return np.interp(eta, self._grid, self._weights, left=0.0, right=0.0) > 0

    def __call__(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        c, slope, curvature = (self._spline(eta, order) for order in range(3))
        x, first, second = self._coordinate.value(c)
        return x, first * slope, first * curvature + second * slope**2
