"""Extrapolate a branch of instantons in z, in a frame that moves with their phase.

As z grows, the noise of an oscillator mostly slides in time, which a polynomial can follow for a fraction of a radian
only. So with the local speed c(t) of that slide, the polynomial is put through eta_j(t + c(t) (z - z_j)). Any smooth c
gives the same order of accuracy, and a good one a far smaller error.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.interpolate import BSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d

from ..seam.time_grid import TimeGrid
from ..support.parallel import summed

_POINTS = 6  # Of the polynomial. More would magnify the corrector's errors more than they gain.
_DEGREE = 5  # Of the splines in time. A cubic's error would exceed what Newton's method tolerates here.
_WINDOW = 12.0  # Radians of the noise's oscillation, over which c is averaged: enough to remove its ripple.


class Stationary(NamedTuple):
    """A solution of eta = lambda grad F and F = z, or a guess of one."""

    z: float
    noise: PETSc.Vec
    multiplier: float


class Predictor:
    def __init__(self, grid: TimeGrid) -> None:
        self._layout = grid.layout
        self._middles = (grid.times[1:] + grid.times[:-1]) / 2
        self._roots = np.sqrt(np.diff(grid.times))[:, None]
        self._known = deque[tuple[Stationary, BSpline]](maxlen=_POINTS)
        self._speeds = np.zeros_like(self._middles)

    def _force(self, noise: PETSc.Vec) -> np.ndarray:
        return self._layout.split(noise.array_r)[0] / self._roots

    def add(self, point: Stationary, tangent: PETSc.Vec) -> None:
        """The branch's next point, with d eta / dz there. c fits d eta / dz = c d eta / dt by local least squares."""
        middles = self._middles
        force = self._force(point.noise)
        spline = make_interp_spline(middles, force, min(_DEGREE, len(middles) - 1))
        self._known.append((point, spline))
        slope = spline(middles, 1)
        pairs = [(force, force), (slope, slope), (slope, self._force(tangent))]
        sizes, squares, products = summed(self._layout.comm, np.array([(a * b).sum(axis=1) for a, b in pairs]))
        if not squares.any():
            return
        width = min(_WINDOW * np.sqrt(sizes.sum() / squares.sum()) / self._roots.max() ** 2, len(middles))
        squares, products = gaussian_filter1d([squares, products], width)
        speeds = products / np.maximum(squares, np.finfo(float).eps * squares.max())
        # The last time holds the event, so nothing slides there.
        self._speeds = speeds - speeds[-1] * np.exp(-((np.arange(len(middles))[::-1] / width) ** 2) / 2)

    def __call__(self, z: float) -> Stationary:
        """By Lagrange's formula."""
        levels = [point.z for point, _ in self._known]
        values = np.zeros(self._layout.local_size)
        multiplier = 0.0
        for point, spline in self._known:
            weight = np.prod([(z - level) / (point.z - level) for level in levels if level != point.z])
            moved = point.noise.array_r.copy()
            times = (self._middles + self._speeds * (z - point.z)).clip(*self._middles[[0, -1]])
            self._layout.split(moved)[0][:] = spline(times) * self._roots
            values += weight * moved
            multiplier += weight * point.multiplier
        return Stationary(z, self._layout.vector(values), float(multiplier))
