"""Covariance functions as tables over two lists of points: the user's own, and Matern's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from math import ceil, log

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from ...errors import ModelError

Kernel = Callable[[np.ndarray, np.ndarray], ArrayLike]
Table = Callable[[np.ndarray, np.ndarray], np.ndarray]

NEGATIVE_EIGENVALUE = "`kernel` has a negative eigenvalue, so it is no covariance: choose a positive definite one."
_DIAGONAL_BLOCK = 16  # Variances come from blocks on the diagonal. Larger ones save calls, but waste entries.
_AGREEMENT = 1e-9  # Relative. Values of a kernel that should be equal may differ so much by rounding.
_NEGATIVE = 1e-12  # Of the largest variance, or of 1. A variance further below zero is no rounding error.
# Matern's function is a spline in log (kappa r)^2, since Bessel functions take twenty times as long. It is right to
# 1e-13, which keeps a smooth field's table positive. Below the range it is 1, and above it 0.
_PIECES = 2**16
_RANGE = 2 * log(1e-14), 2 * log(700.0)


@contextmanager
def one_number() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        raise ModelError(f"`kernel` must return one number for two points given as arrays: {error}") from error


def kernel_table(kernel: Kernel, points: np.ndarray) -> Table:
    """The fastest way to call the kernel that agrees with calling it point by point."""

    def pointwise(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array([[np.asarray(kernel(a, b), dtype=float).item() for b in y] for a in x]).reshape(len(x), len(y))

    def coordinates_last(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.reshape(kernel(x[:, None, :], y[None, :, :]), (len(x), len(y)))

    def coordinates_first(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.reshape(kernel(x.T[:, :, None], y.T[:, None, :]), (len(x), len(y)))

    sample = points[np.linspace(0, len(points) - 1, 7).astype(int)]
    with one_number():
        expected = pointwise(sample, sample)
    if not np.allclose(expected, expected.T, rtol=_AGREEMENT, atol=0):
        raise ModelError("`kernel` must be finite and symmetric, kernel(x, y) = kernel(y, x), to be a covariance.")
    for candidate in (coordinates_last, coordinates_first):
        with suppress(Exception):
            if np.allclose(candidate(sample[:5], sample), expected[:5], rtol=_AGREEMENT, atol=0):
                return candidate
    return pointwise


def variances(table: Table, points: np.ndarray) -> np.ndarray:
    blocks = [points[top : top + _DIAGONAL_BLOCK] for top in range(0, len(points), _DIAGONAL_BLOCK)]
    diagonal = np.concatenate([[], *(table(block, block).diagonal().copy() for block in blocks)])
    if not np.isfinite(diagonal).all():
        raise ModelError("`kernel` returns NaN or infinity: check it at x = y.")
    if diagonal.min(initial=0.0) < -_NEGATIVE * max(diagonal.max(initial=0.0), 1.0):
        raise ModelError(NEGATIVE_EIGENVALUE)
    return np.maximum(diagonal, 0.0)


def _matern(s: np.ndarray, smoothness: float) -> np.ndarray:
    """f_nu(s) = 2^(1 - nu) / Gamma(nu) s^nu K_nu(s), by f_(nu + 1) = f_nu + s^2 f_(nu - 1) / (4 nu (nu - 1)).

    K_nu itself overflows at a high order.
    """
    steps = ceil(smoothness) - 1
    order = smoothness - steps
    lower, upper = (2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s) for nu in (order, order + 1))
    for nu in order + 1 + np.arange(steps):
        lower, upper = upper, upper + s**2 * lower / (4 * nu * (nu - 1))
    return lower


@lru_cache(maxsize=8)
def _matern_pieces(smoothness: float) -> np.ndarray:
    """The coefficients of each cubic, by falling power, with a constant piece at either end."""
    values = _matern(np.exp(np.linspace(*_RANGE, _PIECES + 1) / 2), smoothness)
    cubics = CubicSpline(np.arange(_PIECES + 1.0), np.where(values > 1e-30, values, 0.0)).c
    cubics[np.abs(cubics) < 1e-60] = 0.0  # Subnormal numbers are slow.
    return np.column_stack([[0.0, 0.0, 0.0, 1.0], cubics, np.zeros(4)])


def matern_table(lengths: np.ndarray, smoothness: float) -> Table:
    """With r measured in a length scale for each axis."""
    pieces = _matern_pieces(smoothness)
    kappa = np.sqrt(2 * smoothness) / lengths
    density = _PIECES / (_RANGE[1] - _RANGE[0])

    def table(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        # Far from the origin, scaling first would round the differences.
        place = cdist(kappa * (x - x[:1]), kappa * (y - x[:1]), "sqeuclidean")
        np.clip(place, np.exp(_RANGE[0] - 0.5 / density), np.exp(_RANGE[1]), out=place)
        np.log(place, out=place)
        place *= density
        place += 1 - density * _RANGE[0]
        piece = place.astype(np.intp)
        place -= piece
        values = pieces[0].take(piece, mode="clip")
        for coefficients in pieces[1:]:
            values *= place
            values += coefficients.take(piece, mode="clip")
        return values

    return table
