"""The event "at any time": an instanton is followed through time, and its spectrum is taken at a few times."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
from petsc4py import PETSc
from scipy.interpolate import CubicSpline
from scipy.signal import find_peaks

from ..errors import ConvergenceError, DegenerateInstantonError, ModelError, SolveFailure, warn_accuracy
from ..instanton.exploration import is_near
from ..laplace.event import Event
from ..laplace.minimum import Instanton, Minimum
from ..seam.abilities import TimeSteps, require
from ..support.progress import Phase
from .finder import Finder
from .flux import Flux, interpolated
from .rate_curve import RateCurve
from .screen import Screen
from .space import HotSpots
from .time_slices import Crossing, crossing, last_variation_rate

_MOST_NODES = 40
_MOST_SLICES = 9
_MOST_PEAKS = 4
_RELEVANT = 3.0  # Times the least rate.
# Before the node that shows the error is added.
_TOLERANCE = 5e-4
_VARIATION_TOLERANCE = 0.05
_SLICE_TOLERANCE = 0.01
_TYPICAL_INDEX = 4.0


def likely_times(screen: Screen) -> list[int]:
    """The indices at which the screen has its clearest minima, the best first. Ties go to the latest."""
    assert screen.indices is not None
    heights = -np.log(screen.least_rates()[1:]).clip(max=700)
    peaks = find_peaks(np.pad(heights, 1, constant_values=-800), prominence=1.0)[0] - 1
    peaks = [each for each in peaks[np.argsort(-heights[peaks], kind="stable")] if heights[each] > heights.max() - 1.5]
    found = [screen.indices[1 + each] for each in peaks[:_MOST_PEAKS]]
    return [screen.indices[-1], *found[1:]] if heights[-1] > heights.max() - 0.4 else found


class Track:
    """One instanton as a function of the time at which it reaches z. `rivals` are tracks of other instantons."""

    def __init__(
        self, finder: Finder, screen: Screen, seed: list[Minimum], spots: HotSpots | None, rivals: list["Track"]
    ) -> None:
        assert screen.indices is not None
        self._finder = finder
        self._screen = screen
        self._grid = require(finder.model, TimeSteps, "MaxInTime").grid
        self._rivals = list(rivals)
        self._times = self._grid.times
        self._seed = seed
        self._spots = spots
        self._first = self._index(seed[0].instanton)
        self._nodes = {self._first: seed[0].instanton}
        self._inverse_rates = {self._first: 1 / seed[0].instanton.rate}
        self._is_still = dict(zip(screen.indices, np.isinf(screen.least_rates()).tolist(), strict=True))
        self._inverse_rates |= {0: 0.0} if self._is_still[0] else {}
        self._failures: dict[int, Exception | None] = {}
        self._crossings: dict[int, Crossing] = {}

    def _index(self, instanton: Instanton) -> int:
        assert instanton.pin is not None
        return int(np.abs(self._times - (instanton.pin.time or 0.0)).argmin())

    def _event(self, index: int, site: int | None) -> Event:
        origin = None if self._screen.places.sites else float(self._screen.origins[index, 0])
        return self._finder.event(self._screen.pin_at(index)._replace(site=site), origin)

    def start_at(self, index: int) -> tuple[PETSc.Vec, int | None]:
        """The nearest instanton, delayed to this time, and its site."""
        source = min(self._nodes, key=lambda each: abs(self._times[each] - self._times[index]))
        pin = self._nodes[source].pin
        assert pin is not None
        return self._grid.shifted(self._nodes[source].noise, source, index), pin.site

    def _solve(self, index: int) -> Instanton:
        (start, site) = self.start_at(index)
        screen = self._screen
        places = self._screen.places
        guesses = screen.rates[screen.row(index)]
        other, guess = places.best(-guesses)
        sites = [site, other] if -guess < 0.6 * places.at(guesses, site) else [site]
        best = min((self._finder.instanton(self._event(index, x), [start]) for x in sites), key=lambda x: x.rate)
        for _ in range(4 if places.sites else 0):
            site, excess = places.best(-self._finder.shortfalls(best.point())[0])
            if excess * abs(best.multiplier) < 0.01 * best.rate:
                break
            best = self._finder.instanton(self._event(index, site), [best.noise])
        return best

    def _add(self, index: int) -> None:
        if index in self._inverse_rates or index in self._failures:
            return
        if self._is_still.get(index):
            self._inverse_rates[index] = 0.0
            return
        try:
            instanton = self._solve(index)
        except (ConvergenceError, ModelError) as failure:
            self._failures[index] = failure
            return
        if any(each.holds(instanton) for each in self._rivals):
            self._inverse_rates[index] = 0.0
        else:
            self._nodes[index] = instanton
            self._inverse_rates[index] = 1 / instanton.rate

    def holds(self, instanton: Instanton) -> bool:
        index = self._index(instanton)
        with suppress(ConvergenceError, ModelError):
            is_possible = abs(instanton.rate * self._curve(self._inverse_rates)[index] - 1) < 0.05
            start = self.start_at(index)[0]
            return (
                is_possible and start.dot(instanton.noise) > 0 and is_near(instanton.noise, [self._solve(index).noise])
            )
        return False

    def _references(self) -> list[np.ndarray]:
        screen = self._screen
        instanton = self._nodes[max(self._nodes)]
        last = max(self._nodes)
        pin = min(self._nodes.values(), key=lambda each: each.rate).pin
        assert pin is not None
        gaps = screen.places.at(screen.gaps.T, pin.site)
        squares = CubicSpline(self._times[screen.indices], gaps)(self._times).clip(gaps.min() / 2) ** 2
        # If the model is linear and does not depend on time, one instanton has the variance at all times.
        rows = self._grid.squares(instanton.noise)[:last]
        ages = self._times[last] - self._times[last::-1]
        variances = np.interp(self._times - self._times[0], ages, np.append(0.0, np.cumsum(rows[::-1])))
        if not (self._is_still[0] and variances[1:].min() > 0):
            return [squares, np.ones(len(squares))]
        with np.errstate(divide="ignore"):
            return [squares, np.ones(len(squares)), squares / variances]

    def _variation_rate(self, at: np.ndarray) -> np.ndarray:
        nodes = sorted(self._nodes)
        values = [last_variation_rate(self._grid, self._nodes[index], index) for index in nodes]
        return interpolated(self._times[nodes], np.array(values), self._times[at])

    def _follow(self, phase: Phase) -> float:
        """Adaptive bisection of I(t). Returns the error that is left."""
        last = len(self._times) - 1
        indices = {last, *(max(1, last * part // 4) for part in (1, 2, 3)), *likely_times(self._screen)}
        for index in sorted(
            indices | ({1} if 0 not in self._inverse_rates else set()), key=lambda x: abs(x - self._first)
        ):
            self._add(index)
        self._curve = RateCurve(self._times, self._references())
        errors = dict[tuple[int, int], float]()
        while True:
            curve = self._curve(self._inverse_rates)
            known = sorted({*self._inverse_rates, *self._failures})
            best = int(np.flatnonzero(curve >= curve.max() * (1 - 1e-6))[-1].clip(1))
            heights = {pair: curve[pair[0] : pair[1] + 1].max() / curve.max() for pair in pairwise(known)}
            # A rate that is higher may be less accurate by as much.
            allowances = {pair: 1 + 200 * (1 / max(height, 1e-9) - 1) for pair, height in heights.items()}
            left = {
                pair: errors.get(pair, 1.0) / allowances[pair]
                for pair in heights
                if pair[1] - pair[0] > 1 and heights[pair] > 1 / _RELEVANT
            }
            pair = max(left, key=lambda each: left[each] * (each[1] - each[0]) ** 0.5, default=None)
            is_done = max(left.values(), default=0.0) <= _TOLERANCE
            if (is_done or len(known) >= _MOST_NODES) and (best in known or len(known) > _MOST_NODES):
                # An interval's error may date from a reference that has since been replaced.
                error = max(left.values(), default=0.0) / 4
                return error if is_done else min(error, self._curve.misses(self._inverse_rates).sum())
            if is_done or len(known) >= _MOST_NODES or pair is None:
                pair = next(each for each in heights if each[0] < best < each[1])
                index = best
            else:
                pair = max((x for x in left if left[x] > _TOLERANCE), key=lambda x: left[x] * (x[1] - x[0]) ** 0.5)
                index = (pair[0] + pair[1]) // 2
            expected = self._variation_rate(np.array([index]))[0]
            self._add(index)
            error = errors.get(pair, 0.0) if index == best and index != sum(pair) // 2 else 0.0
            if index in self._inverse_rates:
                value = self._inverse_rates[index]
                highest = heights[pair] * curve.max()
                error = max(error, abs(value - curve[index]) * curve.max() / max(highest, value) ** 2)
            if index in self._nodes and self._is_rough(index):
                change = abs(expected / last_variation_rate(self._grid, self._nodes[index], index) - 1)
                error = max(error, min(change, 1.0) / _VARIATION_TOLERANCE * _TOLERANCE)
            errors |= {(pair[0], index): error, (index, pair[1]): error}
            phase.update(len(known) / _MOST_NODES / 2, f"{len(self._nodes)} instantons")

    def _is_rough(self, index: int) -> bool:
        """Whether the last step's noise matters about as much as any."""
        rows = self._grid.squares(self._nodes[index].noise)
        return bool(rows[index - 1] > 0.05 * rows.max())

    def _examine(self, index: int, is_minor: bool) -> None:
        instanton = self._nodes[index]
        spots = None
        assert instanton.pin is not None
        if index == self._first:
            minima = self._seed
            spots = self._spots
        elif self._screen.places.sites:
            source = min(self._crossings, key=lambda each: abs(each - index), default=self._first)
            others = self._crossings[source].minima if self._crossings else self._seed
            spots = HotSpots(self._finder, self._screen, index, is_minor)
            minima = spots.run(
                [instanton.noise, *(self._grid.shifted(x.instanton.noise, source, index) for x in others[1:])]
            )
        else:
            minima = self._finder.minima(self._event(index, None), instanton.noise, is_minor)
        found = crossing(self._finder, self._screen, minima, instanton.rate, spots)
        bare = [replace(each, curvature=replace(each.curvature, vectors=[])) for each in minima]
        self._crossings[index] = found._replace(minima=bare) if is_minor else found

    def _log_prefactor(self, index: int, eps: float) -> float:
        """The log of the outcrossing rate's prefactor at one time."""
        time_slice = self._crossings[index].time_slice
        own = last_variation_rate(self._grid, self._nodes[index], index)
        mean, deviation = time_slice.speeds(eps)
        ratio = time_slice.variation_rate / own if own and mean > deviation / 3 else time_slice.frequency or 1.0
        return time_slice.log_factor(eps, "laplace") + float(np.log(ratio))

    def _take_slices(self, best: int, phase: Phase) -> None:
        least = self._nodes[best].rate
        eps = 2 * least / _TYPICAL_INDEX**2
        pool = [index for index in sorted(self._nodes) if self._nodes[index].rate < least + 5 * eps]
        weights = np.exp((least - 1 / self._curve(self._inverse_rates).clip(1e-300)) / eps) * np.gradient(self._times)
        errors: dict[tuple[int, int], float] = {}
        if len(peaks := find_peaks(weights, height=weights.max() / 20, prominence=weights.max() / 40)[0]) > 2:
            # What varies with the phase of a cycle counts where the crossings are.
            chosen = peaks[np.unique(np.linspace(0, len(peaks) - 1, 5).round().astype(int))].tolist()
            for index in chosen:
                self._add(index)
            pool = sorted({best, *(index for index in chosen if index in self._nodes)})

        def take(index: int) -> None:
            try:
                self._examine(index, is_minor=True)
            except (ConvergenceError, DegenerateInstantonError) as failure:
                pool.remove(index)
                warn_accuracy(f"The prefactor at t = {self._times[index]:g} is interpolated, as it failed. {failure}")
            phase.update(0.5 + len(self._crossings) / _MOST_SLICES / 2, f"{len(self._crossings)} prefactors")

        self._examine(best, is_minor=False)
        for index in sorted({pool[0], pool[-1]} - {best}):
            take(index)
        while len(self._crossings) < _MOST_SLICES:
            known = sorted(self._crossings)
            left = {
                (a, b): errors.get((a, b), 1.0) * weights[a:b].sum() / weights.sum()
                for a, b in pairwise(known)
                if any(a < each < b for each in pool)
            }
            if max(left.values(), default=0.0) <= _SLICE_TOLERANCE:
                return
            a, b = max(left, key=lambda pair: left[pair])
            index = min((each for each in pool if a < each < b), key=lambda each: abs(2 * each - a - b))
            traits = np.array([self._log_prefactor(each, eps) for each in known])
            take(index)
            if index in self._crossings:
                error = abs(
                    self._log_prefactor(index, eps)
                    - float(interpolated(self._times[known], traits, self._times[index]))
                )
                errors |= {(a, index): error, (index, b): error}

    def run(self) -> Minimum:
        with Phase("instantons over time") as phase:
            error = self._follow(phase)
            least = min(each.rate for each in self._nodes.values())
            best = max(index for index, each in self._nodes.items() if each.rate <= least * (1 + 1e-6))
            self._take_slices(best, phase)
        curve = self._curve(self._inverse_rates)
        everywhere = np.arange(len(self._times))
        for index, failure in self._failures.items():
            if curve[index] * least > 1 / 2:
                warn_accuracy(f"The rate at t = {self._times[index]:g} is interpolated, as it failed. {failure}")
        if not self._crossings[best].is_resolved:
            warn_accuracy("The observable changes too much within a time step for its crossings: take more `times`.")
        nodes = sorted(self._nodes)
        known = sorted(self._crossings)
        gaps = np.sqrt(self._references()[0])
        scales = [abs(self._nodes[index].multiplier) / (2 * self._nodes[index].rate) * gaps[index] for index in nodes]
        ratios = [
            self._crossings[x].time_slice.variation_rate / (last_variation_rate(self._grid, self._nodes[x], x) or 1.0)
            for x in known
        ]
        flux = Flux(
            self._times,
            curve,
            interpolated(self._times[nodes], np.array(scales), self._times) / gaps,
            self._variation_rate(everywhere) * interpolated(self._times[known], np.array(ratios), self._times),
            [self._crossings[index].time_slice for index in known],
            error,
        )
        return replace(self._crossings[best].minima[0], spread=flux)


def seeds(
    finder: Finder, screen: Screen, index: int, guesses: list[PETSc.Vec], rounds: int | None
) -> list[tuple[list[Minimum], HotSpots | None]]:
    """The event at one time, in parts that each make their own crossings."""
    if screen.places.sites:
        spots = HotSpots(finder, screen, index)
        return [(spots.run(guesses, rounds), spots)]
    return [([each], None) for each in finder.all_minima(finder.event(screen.pin_at(index)), guesses, rounds)]


def at_any_time(finder: Finder, screen: Screen, guesses: list[PETSc.Vec], rounds: int | None) -> list[Minimum]:
    first, *others = likely_times(screen)
    assert screen.indices is not None
    for guess in guesses[:1]:
        with suppress(SolveFailure):
            reach = np.max(screen.places.comm.allgather(screen.reach(guess).max(axis=1, initial=0.0)), axis=0)
            first = screen.indices[1 + int(reach[1:].argmax())] if reach[1:].max() > 0.5 else first
    tracks: list[Track] = []
    minima: list[Minimum] = []

    def follow(seed: list[Minimum], spots: HotSpots | None) -> None:
        if not any(each.holds(seed[0].instanton) for each in tracks):
            minima.append((track := Track(finder, screen, seed, spots, tracks)).run())
            tracks.append(track)

    for seed in seeds(finder, screen, first, guesses, rounds):
        follow(*seed)
    # Another time may have a way of its own to reach z.
    for index in others if not screen.places.sites else ():
        with suppress(ConvergenceError):
            instanton = finder.instanton(event := finder.event(screen.pin_at(index)), [])
            is_likely = instanton.rate < _RELEVANT * min(each.instanton.rate for each in minima)
            if is_likely and not any(each.holds(instanton) for each in tracks):
                follow(finder.minima(event, instanton.noise), None)
    return minima
