"""Coordinates in which the nearest points are the most correlated ones. They decide a factor's cost alone."""

import warnings
from dataclasses import dataclass
from itertools import combinations
from math import inf, pi

import numpy as np
from scipy.optimize import brentq

from ..tables import Table
from .points import Grid, Points

_FALLEN = 0.8  # A correlation that any kernel reaches before it oscillates, or leaves the neighbourhood.
_RADII = np.geomspace(1e-7, 1e3, 41)  # In the mesh's longest side.
_FLATTEST = 1e-8  # Along a direction in which a kernel is constant, points must still differ.
_ANCHORS = 5  # Points at which the kernel's shape is measured. It only steers the cost, so a few serve.
_SAME = 1 - 1e-9  # A correlation above this is 1 but for rounding, as across a period.


@dataclass(frozen=True)
class Metric:
    """x -> x `matrix`, and a circle for each axis that has a period."""

    matrix: np.ndarray
    periods: tuple[float, ...] = ()

    def __call__(self, places: np.ndarray) -> np.ndarray:
        straight = places.copy()
        circles = []
        for axis in np.flatnonzero(self.periods):
            angles = 2 * pi * places[:, axis] / self.periods[axis]
            radius = np.linalg.norm(self.matrix[axis]) * self.periods[axis] / (2 * pi)
            circles += [radius * np.cos(angles), radius * np.sin(angles)]
            straight[:, axis] = 0.0
        return np.column_stack([straight @ self.matrix, *circles])


def metric_of(table: Table, points: Points) -> Metric:
    """The ellipsoid on which the correlation has fallen alike, averaged over some points.

    This asks the kernel between nodes and beyond the mesh. Where it cannot answer, distances are Euclidean.
    """
    grid = points.grid
    anchors = grid.places(points.positions[:_ANCHORS])
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            forms = [_quadratic_form(table, anchor, (grid.high - grid.low).max()) for anchor in anchors]
            values, vectors = np.linalg.eigh(np.mean([form / np.trace(form) for form in forms if form.any()], axis=0))
            periods = tuple(_period(table, grid, anchors[0], axis) for axis in range(len(values)))
            matrix = (vectors * np.sqrt(np.maximum(values / values.max(), _FLATTEST))) @ vectors.T
    except Exception:
        return Metric(np.eye(len(grid.low)))
    return Metric(matrix if np.isfinite(matrix).all() else np.eye(len(grid.low)), periods)


def _correlations(table: Table, anchor: np.ndarray, others: np.ndarray) -> np.ndarray:
    points = np.vstack([anchor, others])
    covariances = table(points, points)
    return covariances[0, 1:] / np.sqrt(covariances[0, 0] * covariances.diagonal()[1:])


def _quadratic_form(table: Table, anchor: np.ndarray, side: float) -> np.ndarray:
    """M with d . M d = 1 where the correlation has fallen, by polarisation."""

    def form(direction: np.ndarray) -> float:
        def excess(radius: float) -> float:
            return _correlations(table, anchor, anchor + radius * direction)[0] - _FALLEN

        radii = side * _RADII
        first = next((index for index, radius in enumerate(radii) if excess(radius) < 0), None)
        if first is None:
            return 0.0
        return (brentq(excess, radii[first - 1], radii[first], xtol=1e-300) if first else radii[0]) ** -2

    axes = np.eye(len(anchor))
    matrix = np.diag(list(map(form, axes)))
    for i, j in combinations(range(len(axes)), 2):
        # Diagonals of the ellipsoid's own box, since the unit square's say little of a flat one.
        scales = [matrix[k, k] ** -0.5 if matrix[k, k] else inf for k in (i, j)]
        if inf not in scales:
            along = scales[0] * axes[i] / side
            across = scales[1] * axes[j] / side
            matrix[i, j] = matrix[j, i] = (form(along + across) - form(along - across)) * side**2 / 4 / np.prod(scales)
    return matrix


def _period(table: Table, grid: Grid, anchor: np.ndarray, axis: int) -> float:
    """The mesh's side, if the field repeats itself across it without being constant. Else 0."""
    side = np.eye(len(anchor))[axis] * (grid.high - grid.low)
    across, within = _correlations(table, anchor, anchor + np.array([side, side / pi]))
    return float(side[axis]) if across > _SAME > within else 0.0
