"""The stationary frequency of crossings."""

from dataclasses import replace
from typing import Unpack

import numpy as np
from petsc4py import PETSc

from ..checking.roughness import warn_of_roughness
from ..errors import (
    ConvergenceError,
    DegenerateInstantonError,
    ModelError,
    held_warnings,
    repeat_warnings,
    warn_accuracy,
)
from ..events.finder import Finder
from ..events.screen import Screen
from ..events.system import correlated, require_answerable
from ..events.time import seeds
from ..events.time_slices import Crossing, crossing
from ..instanton.failures import NoStart
from ..laplace.by_input import summarise
from ..laplace.settings import EstimateOptions, Settings
from ..observables.pieces import Piece
from ..prefactor.routes import require_room
from ..results.crossing_rate import CrossingRate
from ..results.estimate import Estimate
from ..seam.abilities import Branches, Crossings, require
from ..seam.defaults import budget_of, has_extremes, is_small
from ..seam.earlier_fields import open_task, resuming_earlier_fields
from ..seam.model import Model, require_model
from ..seam.time_grid import TimeGrid
from ..support import checks
from ..support.checks import FilePath
from ..support.progress import report
from .estimate import settings_from

_MOST_DOUBLINGS = 9  # Of the duration, so 512 times the model's own. Beyond that it is refused.
# Changes by a doubling. Relaxation leaves about their squares.
_SETTLED_RATE = 3e-3
_SETTLED_PREFACTOR = 0.03
_NO_CHANGE = 1e-7  # Of I: the solvers' accuracy.
_AT_SADDLE = 0.05  # Of the last multiplier. At a saddle it falls to zero, as the rate no longer grows with z.
_BEYOND = "If z lies beyond a saddle, use ldt.transition."


def _process(model: Model) -> Crossings:
    return require(model, Crossings, "crossing_rate", "use ldt.estimate")


def _grid(model: Model) -> TimeGrid:
    return _process(model).grid


def _at_end(
    model: Model, z: float, settings: Settings, guesses: list[PETSc.Vec], output: FilePath | None
) -> CrossingRate:
    times = _grid(model).times
    journal = open_task(output, model, "crossings", z, settings.seed, settings.symmetry, len(times))
    found: list[Crossing] = []
    with model.session():
        origin = model.at_zero().value
        pieces = require(model, Branches, "crossing_rate").pieces()
        sign = float(np.sign(z - origin))
        cut_sets = pieces.cut_sets(sign)
        require_answerable(pieces, cut_sets, sign)
        if max(map(len, cut_sets)) > 1:
            raise ModelError("`crossing_rate` does not serve branches that must all fail: use ldt.subset_simulation.")
        finder = Finder(model, z, sign, settings, journal)
        rounds = None if settings.starts == 1 else int(is_small(model))
        for (number,) in cut_sets:
            piece: Piece = pieces.all[number]
            screen = Screen(finder, number, piece, in_time=True)
            for minima, spots in seeds(finder, screen, len(times) - 1, guesses, rounds):
                minima = [replace(each, group=number) for each in minima]
                found.append(crossing(finder, screen, minima, minima[0].instanton.rate, spots))
        minima = correlated([minimum for each in found for minimum in each.minima])
        warn_of_roughness(model, minima)
        summarise(model, minima)
    if not min(found, key=lambda each: each.time_slice.rate).is_resolved:
        warn_accuracy("The observable changes too much within a time step for its crossings: take more `times`.")
    if not has_extremes(model):
        minima = [replace(each, instanton=replace(each.instanton, pin=None)) for each in minima]
    estimate = Estimate(z, origin, minima, settings, dict(model.counts), model.parameters)
    return CrossingRate([each.time_slice for each in found], estimate, float(np.ptp(times)))


@resuming_earlier_fields
def crossing_rate(
    model: Model, z: float, *, output: FilePath | None = None, **options: Unpack[EstimateOptions]
) -> CrossingRate:
    """How often the observable crosses z once the process is stationary, and the mean time to failure::

        nu = lambda^2 a P_0 / (2 eps)    or    nu = lambda sqrt(S / (2 pi eps)) P_0.

    It is Rice's (1944) formula. P_0 is the probability of being beyond z at one time.
    The first form is for an observable that the noise drives
    directly, with the variance a per time. The second is for a smooth one, whose speed has the variance S.
    The model's `times` give the step. They are lengthened until the result settles.

    Parameters
    ----------
    model : SPDE, SDE or TapedSPDE
        It must not depend on time, and must come to rest without noise. Its observable may hold a `MaxInSpace` and a
        `MaxOf`, and needs no `MaxInTime`.
    z : float
        The level, on either side of the value at rest.
    output : path, optional
        A folder in which the work is saved as it goes.
    **options
        Those of `estimate`, such as `eigenvalues` and `starts`.

    Returns
    -------
    CrossingRate
        With the `rate` I, ``frequency(eps)`` and ``mean_time(eps)``.

    Raises
    ------
    ModelError
        If the model has no time or depends on it, or has `running` or an `At`.
    ConvergenceError
        If the result does not settle, or z lies beyond a saddle.
    """
    require_model(model)
    z = checks.finite_number("z", z)
    settings = settings_from(options)
    process = _process(model)
    if not process.is_autonomous:
        raise ModelError(
            "`crossing_rate` needs a stationary process, but the model holds `time`, `running` or an At: "
            "estimate a MaxInTime instead."
        )
    require_room(model, settings)
    times = process.grid.times
    last = None
    present = model
    changes = list[float]()
    for _ in range(_MOST_DOUBLINGS + 1):
        report(f"duration {np.ptp(times):g}")
        budget_of(present).release_memory()
        previous = present
        present = process.with_times(times)
        guesses: list[PETSc.Vec] = []
        if last and previous.layout.signature()[1:] == present.layout.signature()[1:]:
            earlier = _grid(previous).times
            with present.session():
                guesses = [_grid(present).resampled(x, earlier, times[-1] - earlier[-1]) for x in last.estimate.noises]
        try:
            with held_warnings() as doubts:
                result = _at_end(present, z, settings, guesses, output)
        except DegenerateInstantonError as error:
            raise DegenerateInstantonError(f"{error} {_BEYOND}", error.rate, error.eigenvalue) from None
        except NoStart:
            raise
        except ConvergenceError as error:
            raise ConvergenceError(f"{error} {_BEYOND}", error.last_iterate) from None
        changes += [abs(last.rate / result.rate - 1)] if last else []
        if last and _has_settled(last, result, changes):
            repeat_warnings(doubts)
            return result
        if last and abs(result.estimate.multiplier) < _AT_SADDLE * abs(last.estimate.multiplier):
            break
        # The longest step fills the added time, so any shorter ones stay at the end.
        step = np.diff(times).max()
        last = result
        added = step * np.arange(round(np.ptp(times) / step))
        times = np.concatenate([times[0] + added, times + step * len(added)])
    raise ConvergenceError(
        f"The frequency of crossings does not settle within a time of {result.duration:g}. Check that the model comes "
        f"to rest without noise, or start from longer `times`. {_BEYOND}"
    )


def _forgotten(result: CrossingRate) -> float:
    """The share of I that the noise before the start would have, from how fast the instanton dies away towards it."""
    grid = _grid(result.estimate.model_for("crossing_rate"))
    squares = grid.squares(result.estimate.noise)
    ends = grid.times[0] + result.duration * np.arange(3) / 4
    first, second = np.diff(np.interp(ends, grid.times, np.append(0.0, np.cumsum(squares)))) / (2 * result.rate)
    return first if first < _NO_CHANGE else first**2 / (second - first) if second > first else np.inf


def _has_settled(last: CrossingRate, result: CrossingRate, changes: list[float]) -> bool:
    """A slow mode changes little in one doubling, but more in each."""
    is_slowing = changes[-1] < max([_NO_CHANGE, *(each / 2 for each in changes[-2:-1])])
    if not (is_slowing and _forgotten(result) < _SETTLED_RATE):
        return False
    eps = result.rate / 8
    logs = [each._log_frequency(eps) + each.rate / eps for each in (last, result)]
    return changes[-1] < _SETTLED_RATE and abs(logs[0] - logs[1]) < _SETTLED_PREFACTOR
