"""What the crossings at one time need beside the instanton: how the observable moves just before them."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..errors import ModelError
from ..laplace.exchange import without_vectors
from ..laplace.flux import TimeSlice
from ..laplace.minimum import Instanton, Minimum
from ..prefactor.tube import conditioned
from ..seam.abilities import Crossings, require
from ..seam.time_grid import TimeGrid
from ..support.parallel import summed
from .finder import Finder
from .screen import Screen
from .space import HotSpots

_LAGS = 3  # Steps back, for a fit of a tau + S tau^2 and one more term.
# Of the variation rate to what one step shows of it, which is less if the observable relaxes within the step.
_LARGEST_RATIO = 2.5
_UNRESOLVED_RATIO = 1.45
_UNRESOLVED_TURN = 0.6  # Radians in a step, so ten steps for a period.


class Crossing(NamedTuple):
    time_slice: TimeSlice
    minima: list[Minimum]
    """The slice's, with their vectors."""
    is_resolved: bool
    """Whether the time steps are short enough for it."""


def last_variation_rate(grid: TimeGrid, instanton: Instanton, index: int) -> float:
    """The variance per time that the last step's own noise gives the observable."""
    row = grid.layout.split(instanton.noise.array_r)[0][index - 1]
    return summed(grid.layout.comm, float(row @ row)) / instanton.multiplier**2 / float(np.diff(grid.times)[index - 1])


def _increments(finder: Finder, grid: TimeGrid, minimum: Minimum, index: int) -> tuple[np.ndarray, list[PETSc.Vec]]:
    """The lags to the last few times, and the conditioned gradients of the observable's changes since."""
    pin = minimum.instanton.pin
    lags = []
    gradients = []
    assert pin is not None
    for earlier in range(index - 1, max(index - _LAGS - 1, 0), -1):
        point = finder.branches.branch(pin._replace(time=float(grid.times[earlier]))).at(minimum.instanton.noise)
        lags.append(grid.times[index] - grid.times[earlier])
        gradients.append(-1.0 * conditioned(point.gradient(), minimum))  # That at the end lies along the instanton.
    return np.array(lags), gradients


def crossing(finder: Finder, screen: Screen, minima: list[Minimum], rate: float, spots: HotSpots | None) -> Crossing:
    """At the first of these minima, which share their time."""
    process = require(finder.model, Crossings, "MaxInTime")
    grid = process.grid
    instanton = minima[0].instanton
    assert instanton.pin is not None
    index = grid.stop(instanton.pin)
    multiplier = abs(instanton.multiplier)
    own = last_variation_rate(grid, instanton, index)
    lags, gradients = _increments(finder, grid, minima[0], index)
    variation_rate = own
    variance = 0.0
    is_resolved = not own  # Without noise, the first steps hold nothing that could be missed.
    if len(lags) > 1:
        squares = np.array([each.dot(each) for each in gradients])
        *_, variance, variation_rate = np.polyfit(lags / lags[0], squares / lags, len(lags) - 1)
        variance = variance / lags[0]
        variation_rate = float(np.clip(variation_rate, 0, _LARGEST_RATIO * own))
        is_resolved = variation_rate * lags[0] <= _UNRESOLVED_RATIO * squares[0]
        if process.has_white_field and process.reads_points and variation_rate * lags[0] > 0.1 * squares[0]:
            raise ModelError(
                "A point value under WhiteNoise gets rougher in time as the mesh is refined, so its crossings have no "
                "limit: observe an integral, or use a MaternNoise."
            )
        if spots and variance * lags[0] > variation_rate:
            before, now = finder.shortfalls(instanton.point(), [index - 1, index])
            speeds = (before - now) / lags[0]
            variance += spots.speed_variance(gradients[0] * (finder.sign / lags[0]), speeds)
    frequency = multiplier * (max(variance, 0.0) / (2 * instanton.rate)) ** 0.5
    time = float(grid.times[index])
    numbers = list(map(without_vectors, minima))
    is_resolved = is_resolved and frequency * lags[:1].sum() < _UNRESOLVED_TURN
    return Crossing(TimeSlice(time, rate, numbers, variation_rate, frequency), minima, bool(is_resolved))
