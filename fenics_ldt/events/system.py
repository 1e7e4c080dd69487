"""All the minima of an event. One with extremes is a union of cut sets, which are intersections of smooth pieces."""

from dataclasses import replace
from functools import cache

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import (
    ConvergenceError,
    DegenerateInstantonError,
    Error,
    ModelError,
    Unreachable,
    held_warnings,
    repeat_warnings,
    warn_accuracy,
    warn_user,
)
from ..files.journal import Journal
from ..instanton.search import Search
from ..instanton.starts import NoResponse
from ..laplace.event import ROUNDING, Event
from ..laplace.exchange import from_first_group
from ..laplace.minimum import Minimum
from ..laplace.settings import Settings
from ..observables.pieces import Pieces, Pin
from ..seam.abilities import Smoothness
from ..seam.defaults import has_extremes, is_small
from ..support.failures import collective_errors
from ..support.progress import report
from .finder import Finder
from .intersection import Intersection
from .screen import Screen
from .space import HotSpots
from .time import at_any_time
from .track import RELEVANT

_ORDER_KEPT = 0.02  # Of the way to z: how far the pieces may miss the whole observable, as they are sampled in time.
_TESTED_MINIMA = 4  # At which that is tested. Each costs a solve for every piece.
_MATTERS = 2  # Times the least rate. A degenerate branch within it ends the estimate; any other is left out, and warns.
_HINT = "The observable takes max_value or min_value, whose kink can mislead a search: use ldt.MaxOf or ldt.MinOf."
_WAY_OUT = "ldt.probability takes any event, as do ldt.monte_carlo and ldt.subset_simulation."


def find_minima(
    event: Event, settings: Settings, guesses: list[PETSc.Vec], journal: Journal, groups: MPI.Comm, rounds: int = 0
) -> list[Minimum]:
    """By rising rate. `rounds` of samples look for further instantons of each piece."""
    model = event.model
    smoothness = model.ability(Smoothness)
    has_kinks = smoothness is not None and smoothness.has_kinks
    try:
        if not has_extremes(model):
            minima = Search(event, settings, journal, groups).run(guesses)
        else:
            own = journal.within(f"group-{groups.rank}") if groups.rank else journal
            with collective_errors(groups):
                minima = _System(Finder(model, event.z, event.sign, settings, own), guesses, rounds).run()
            minima = from_first_group(minima, model, groups)
    except ConvergenceError as failure:
        if has_kinks:
            failure.args = (f"{failure} {_HINT}",)
        raise
    if has_kinks:
        warn_user(_HINT)
    return minima


def require_answerable(pieces: Pieces, cut_sets: list[list[int]], sign: float) -> None:
    for cut in cut_sets:
        for piece in (pieces.all[number] for number in cut):
            if piece.obstacle:
                raise ModelError(f"The estimate does not serve an observable in which {piece.obstacle}. {_WAY_OUT}")
            if piece.sense * sign < 0:
                raise ModelError(
                    "Without noise, the maximum over time or space is already beyond z. So the rare event is that it "
                    "stays short of z throughout, which the estimate does not serve. Check z, and for a minimum, "
                    f"negate the observable inside the maximum. {_WAY_OUT}"
                )
            if piece.sense and len(cut) > 1:
                raise ModelError(
                    "The estimate does not serve a maximum over time or space among branches that must all fail. "
                    + _WAY_OUT
                )


def _least_guess(screen: Screen) -> float:
    try:
        return float(screen.least_rates().min())
    except NoResponse:
        return np.inf


def correlated(minima: list[Minimum]) -> list[Minimum]:
    """With their directions, and by rising rate."""
    minima = sorted(minima, key=lambda each: float(f"{each.instanton.rate:.7g}"))
    units = [each.instanton.noise / each.instanton.noise.norm() for each in minima]
    values, axes = np.linalg.eigh([each.mDot(units) for each in units])
    directions = axes * np.sqrt(values.clip(0)) @ axes.T
    return [replace(each, direction=row / np.linalg.norm(row)) for each, row in zip(minima, directions, strict=True)]


class _System:
    def __init__(self, finder: Finder, guesses: list[PETSc.Vec], rounds: int) -> None:
        self._finder = finder
        self._model = finder.model
        self._guesses = guesses
        self._pieces = finder.branches.pieces()
        self._single = cache(self._of_piece)
        self._screen = cache(lambda number: Screen(finder, number, self._pieces.all[number].in_time))
        self._rounds = rounds or (None if finder.settings.starts == 1 else int(is_small(finder.model)))

    def _of_piece(self, number: int) -> list[Minimum]:
        finder = self._finder
        piece = self._pieces.all[number]
        if len(self._pieces.all) > 1:
            report(f"branch {number + 1} of {len(self._pieces.all)}")
        if not piece.sense:
            return finder.all_minima(finder.event(Pin.of(number)), self._guesses, self._rounds)
        screen = self._screen(number)
        if piece.in_time:
            cut_sets = self._pieces.cut_sets(finder.sign)
            others = [self._screen(cut[0]) for cut in cut_sets if cut != [number] and self._pieces.all[cut[0]].in_time]
            return at_any_time(finder, [screen, *others], self._guesses, self._rounds)
        return [replace(each, group=number) for each in HotSpots(finder, screen).run(self._guesses, self._rounds)]

    def _is_likeliest(self, cut: list[int], cut_sets: list[list[int]]) -> bool:
        """Whether all are maxima over time, and the screens show no later one to be clearly likelier than this."""
        if not all(self._pieces.all[each[0]].in_time for each in cut_sets):
            return False
        own, *later = (_least_guess(self._screen(each[0])) for each in cut_sets[cut_sets.index(cut) :])
        return own < RELEVANT**0.5 * min(later, default=np.inf)

    def _is_short(self, number: int) -> bool:
        """Of z, without noise."""
        origin = self._finder.branches.branch(Pin.of(number)).at_zero().value
        return self._finder.sign * (self._finder.z - origin) > ROUNDING * abs(self._finder.z)

    def _of_cut_set(self, cut: list[int]) -> list[Minimum]:
        if len(cut) == 1:
            return self._single(cut[0])
        singles = []
        flat = []
        for number in filter(self._is_short, cut):
            try:
                singles += self._single(number)
            except DegenerateInstantonError:
                flat.append(self._finder.instanton(self._finder.event(Pin.of(number)), []))
        starts = sorted([each.instanton for each in singles] + flat, key=lambda each: -each.rate)
        return Intersection(self._finder, cut).run([each.noise for each in starts])

    def _require_order_kept(self, minimum: Minimum) -> None:
        model = self._model
        noise = minimum.instanton.noise
        values = []
        for number, piece in enumerate(self._pieces.all):
            screen = self._screen(number)
            sense = piece.sense or 1
            values.append(sense * screen.places.largest(sense * screen.values(noise)))
        whole = model.at(noise).value
        if abs(whole - self._pieces.value(values)) > _ORDER_KEPT * abs(whole - model.at_zero().value):
            raise ModelError(
                "A function around a maximum or minimum does not keep the order of its values: write it inside "
                f"instead. {_WAY_OUT}"
            )

    def run(self) -> list[Minimum]:
        cut_sets = self._pieces.cut_sets(self._finder.sign)
        require_answerable(self._pieces, cut_sets, self._finder.sign)
        minima = []
        failures = list[tuple[list[int], Error]]()
        doubts = []
        for cut in cut_sets:
            try:
                with held_warnings() as caught:
                    minima += (found := self._of_cut_set(cut))
                doubts.append((min((each.instanton.rate for each in found), default=np.inf), caught))
            except (ConvergenceError, DegenerateInstantonError, NoResponse) as failure:
                failures.append((cut, failure))
                if (
                    not minima
                    and self._is_likeliest(cut, cut_sets)
                    and not isinstance(failure, Unreachable | NoResponse)
                ):
                    raise
        least = min((each.instanton.rate for each in minima), default=np.inf)
        repeat_warnings([each for rate, caught in doubts if rate < RELEVANT * least for each in caught])
        for cut, error in sorted(failures, key=lambda pair: isinstance(pair[1], Unreachable | NoResponse)):
            if not minima or (isinstance(error, DegenerateInstantonError) and error.rate < _MATTERS * least):
                raise error
            if not isinstance(error, Unreachable | NoResponse):
                warn_accuracy(f"The branches {cut}, counted from 0, are left out of the probability. {error}")
        minima = correlated(minima)
        for minimum in minima[:_TESTED_MINIMA] if not self._pieces.is_certain else ():
            self._require_order_kept(minimum)
        return minima
