"""The crossings at the end of ever longer times, until the process is stationary."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from ..checking.roughness import warn_of_roughness
from ..errors import (
    ConvergenceError,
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
from ..instanton.homotopy import BranchEnds, corrected, followed
from ..instanton.predictor import Stationary
from ..instanton.stationary import WindingSettings
from ..laplace.by_input import summarise
from ..laplace.minimum import Instanton
from ..laplace.settings import Settings
from ..results.crossing_rate import CrossingRate
from ..results.estimate import Estimate
from ..seam.abilities import Branches, Crossings, require
from ..seam.defaults import branch_of, budget_of, has_extremes, is_small
from ..seam.earlier_fields import open_task
from ..seam.model import Model
from ..seam.time_grid import TimeGrid
from ..support.checks import FilePath
from ..support.progress import quiet, report

_MOST_DOUBLINGS = 9  # Of the duration, so 512 times the model's own. Beyond that it is refused.
_SETTLED_RATE = 3e-3
_SETTLED_PREFACTOR = 0.03
_NO_CHANGE = 1e-7  # Of I: the solvers' accuracy.
_AT_SADDLE = 0.05  # Of the last multiplier. At a saddle it falls to zero, as the rate no longer grows with z.
_WINDING = -10.0  # The shift is then half a turn, and each doubling may double it.
_SOFT = (
    0.5  # Such a shift comes with a top eigenvalue above this, as the phase is nearly free. Mere stiffness does not.
)
_WEAK = 0.01  # Of the way to z: a level at which that shift is small.
_DIED_AWAY = 3e-5  # Of I, before the first time. The phase is so nearly free that a more abrupt start would pin it.
BEYOND_SADDLE = (
    "If z lies beyond a saddle, call ldt.transition(model, towards), with any state on the saddle's far side as "
    "`towards`. It need not come to rest there."
)
_ANY_MODEL = "ldt.probability of a MaxInTime over the lifetime serves any model."


def process_of(model: Model) -> Crossings:
    return require(model, Crossings, "crossing_rate", "use ldt.estimate")


def _grid(model: Model) -> TimeGrid:
    return process_of(model).grid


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
            raise ModelError("`crossing_rate` does not serve branches that must all fail: use ldt.probability.")
        finder = Finder(model, z, sign, settings, journal)
        rounds = None if settings.starts == 1 else int(is_small(model))
        for (number,) in cut_sets:
            screen = Screen(finder, number, in_time=True)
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
    return CrossingRate(found, estimate, times)


def _lengthened(model: Model) -> Iterator[Model]:
    """The model on its own times, and then on twice as long ones again and again."""
    times = _grid(model).times
    present = model
    for _ in range(_MOST_DOUBLINGS + 1):
        report(f"duration {np.ptp(times):g}")
        budget_of(present).release_memory()
        present = process_of(model).with_times(times)
        yield present
        # The longest step fills the added time, so any shorter ones stay at the end.
        step = np.diff(times).max()
        added = step * np.arange(round(np.ptp(times) / step))
        times = np.concatenate([times[0] + added, times + step * len(added)])


def _unsettled(duration: float) -> ConvergenceError:
    return ConvergenceError(
        f"The frequency of crossings does not settle within a time of {duration:g}. Check that the model comes "
        f"to rest without noise, or start from longer `times`. {BEYOND_SADDLE}"
    )


def _delayed(last: CrossingRate | None, present: Model) -> list[PETSc.Vec]:
    """The last instantons, at the end of the present times."""
    previous = last and last.estimate.model
    if not (last and previous and previous.layout.signature()[1:] == present.layout.signature()[1:]):
        return []
    earlier = _grid(previous).times
    grid = _grid(present)
    with present.session():
        return [grid.resampled(each, earlier, grid.times[-1] - earlier[-1]) for each in last.estimate.noises]


def _is_winding(result: CrossingRate) -> bool:
    values = result.estimate.eigenvalues
    return values.min(initial=0.0) < _WINDING and values.max(initial=0.0) > _SOFT


def settled(model: Model, z: float, settings: Settings, output: FilePath | None) -> CrossingRate:
    """By the search of `estimate` at each duration for as long as that can cope, and else by homotopy."""
    last = None
    lost = None
    changes = list[float]()
    for present in _lengthened(model):
        try:
            with held_warnings() as doubts:
                result = _at_end(present, z, settings, _delayed(last, present), output)
        except NoStart:
            raise
        except ConvergenceError as error:
            if lost:
                raise _too_sensitive(lost) from None
            # The valley may wind too much before any spectrum shows it. On a small model it costs little to find out.
            if is_small(model) and isinstance(outcome := _attempt(model, z, settings, output, last), CrossingRate):
                return outcome
            raise ConvergenceError(f"{error} {BEYOND_SADDLE} {_ANY_MODEL}", error.last_iterate) from None
        if not lost and _is_winding(result):
            if isinstance(outcome := _attempt(model, z, settings, output, result), CrossingRate):
                return outcome
            lost = outcome  # The search may yet cope.
        changes += [abs(last.rate / result.rate - 1)] if last else []
        if last and _has_settled(last, result, changes):
            repeat_warnings(doubts)
            return result
        if last and abs(result.estimate.multiplier) < _AT_SADDLE * abs(last.estimate.multiplier):
            break
        last = result
    raise _unsettled(result.duration)


def _attempt(
    model: Model, z: float, settings: Settings, output: FilePath | None, searched: CrossingRate | None
) -> CrossingRate | ConvergenceError:
    """`_by_homotopy`, or its failure. Only a saddle on the way to z is final."""
    try:
        return _by_homotopy(model, z, settings, output, searched)
    except ConvergenceError as error:
        if isinstance(error, BranchEnds) and error.is_flat:
            raise ConvergenceError(f"{error} The rate stops growing there, as at a saddle. {BEYOND_SADDLE}") from None
        return error


def _too_sensitive(error: ConvergenceError) -> ConvergenceError:
    reached = f"{error} " if isinstance(error, BranchEnds) else ""
    return ConvergenceError(
        "The likeliest path to z is too sensitive to the noise, as when the damping is light and the frequency depends "
        f"on the amplitude. {reached}It may also split or turn back, as where two modes resonate. {_ANY_MODEL}",
        error.last_iterate,
    )


def _piece(model: Model, instanton: Instanton) -> Model:
    """The instanton's piece of the observable, at the end of this model's times."""
    return branch_of(model, instanton.pin and instanton.pin._replace(time=None))


def _from_low_level(present: Model, z: float, settings: Settings) -> list[PETSc.Vec]:
    """The instantons of a low level, followed to z. There are none while the times are too short.

    Times that cut into the swing would give a branch for each number of periods.
    """
    with present.session():
        origin = present.at_zero().value
    low = origin + _WEAK * (z - origin)
    with held_warnings(), quiet():
        weak = _at_end(present, low, replace(settings, starts=1), [], None)
    if _forgotten(weak) > _DIED_AWAY:
        return []
    instantons = [each.instanton for each in weak.estimate.minima]
    with present.session():
        return [followed(_piece(present, x), Stationary(low, x.noise, x.multiplier), z).noise for x in instantons]


def _carried_over(last: CrossingRate | None, present: Model, z: float) -> list[PETSc.Vec]:
    """The last instantons on the present times, if Newton's method reaches all of them."""
    instantons = [each.instanton for each in last.estimate.minima] if last else []
    pairs = zip(instantons, _delayed(last, present), strict=False)
    with present.session():
        found = [corrected(_piece(present, x), Stationary(z, noise, x.multiplier)) for x, noise in pairs]
    return [each[0].noise for each in found if each] if all(found) else []


def _by_homotopy(
    model: Model, z: float, settings: Settings, output: FilePath | None, searched: CrossingRate | None
) -> CrossingRate:
    """For instantons in a winding valley, which no blind start reaches. `searched` is the search's last result."""
    settings = WindingSettings(**{**asdict(settings), "starts": settings.starts or 1})
    output = output and Path(output) / "homotopy"  # The search may have left its own iterates at these durations.
    last = None
    changes = [1.0]  # Shorter times were passed over as far from settled.
    for present in _lengthened(model):
        if not (guesses := _carried_over(last, present, z) or _from_low_level(present, z, settings)):
            continue
        with held_warnings() as doubts:
            result = _at_end(present, z, settings, guesses, output)
        changes += [abs(last.rate / result.rate - 1)] if last else []
        if last and _has_settled(last, result, changes):
            repeat_warnings(doubts)
            if searched and searched.rate < (1 - _SETTLED_RATE) * result.rate:
                warn_accuracy(
                    f"A likelier path, with I below {searched.rate:.6g}, could not be followed to long times, so the "
                    f"frequency is too low. {_ANY_MODEL}"
                )
            return result
        last = result
    raise _unsettled(float(np.ptp(_grid(present).times)))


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
