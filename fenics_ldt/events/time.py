"""The event "at any time": an instanton is followed through time, and its prefactor is taken at a few slices."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, DegenerateInstantonError, SolveFailure, warn_accuracy
from ..laplace.flux import Flux, interpolated, owned_steps
from ..laplace.minimum import Minimum
from ..laplace.spreads import NOTABLE_ERROR, TYPICAL_INDEX
from ..support.progress import Phase
from .finder import Finder
from .passage import first_passage, is_bunched
from .screen import Screen
from .space import HotSpots
from .time_slices import Crossing, crossing, last_variation_rate
from .track import RELEVANT, Track, likely_times

_MOST_SLICES = 12  # Each costs a spectrum. The error that they leave is reported.


class _Slices:
    """The prefactors along a track. The first of the `screens` is of its piece."""

    def __init__(
        self, finder: Finder, screens: list[Screen], track: Track, seed: list[Minimum], spots: HotSpots | None
    ) -> None:
        self._finder = finder
        self._screens = screens
        self._track = track
        self._times = track.grid.times
        self._seed = seed
        self._spots = spots
        self._crossings: dict[int, Crossing] = {}
        self._rates: np.ndarray | None = None
        # If most of the instanton is drawn once, the path as a whole is beyond z or not.
        self._is_bunched = bool(track.grid.squares(seed[0].instanton.noise).sum() < seed[0].instanton.rate)

    def _minima(self, index: int, is_minor: bool) -> tuple[list[Minimum], HotSpots | None]:
        track = self._track
        noise = track.nodes[index].noise
        if index == track.first:
            return self._seed, self._spots
        if not self._screens[0].places.sites:
            return self._finder.minima(track.event(index, None), noise, is_minor), None
        source = min(self._crossings, key=lambda each: abs(each - index), default=track.first)
        others = self._crossings[source].minima if self._crossings else self._seed
        spots = HotSpots(self._finder, self._screens[0], index, is_minor)
        return spots.run([noise, *(track.grid.shifted(x.instanton.noise, source, index) for x in others[1:])]), spots

    def _take(self, index: int, is_minor: bool) -> None:
        track = self._track
        minima, spots = self._minima(index, is_minor)
        found = crossing(self._finder, self._screens[0], minima, track.nodes[index].rate, spots)
        waiting = [found]
        # The best time and a late one decide for all.
        if not self._is_bunched and index >= max(self._crossings, default=0):
            self._is_bunched = is_bunched(self._screens, minima[0], found.time_slice, track.inverse_rates())
            waiting += list(self._crossings.values())[:1]
        for each in waiting if self._is_bunched else ():
            each.time_slice.passage = first_passage(self._finder, self._screens, each.minima[0], self._rates)
        bare = [replace(each, curvature=replace(each.curvature, vectors=[])) for each in minima]
        self._crossings[index] = found._replace(minima=bare) if is_minor else found
        slices = [each.time_slice for each in self._crossings.values()]
        for time_slice, is_own in zip(slices, owned_steps(slices, len(self._times)), strict=True):
            if passage := time_slice.passage:
                track.modelled[passage.steps[is_own]] = 1 / (time_slice.rate + passage.offsets[is_own]).clip(1e-9)

    def _roughness(self, index: int) -> float:
        """The variation rate, over what the last step's noise shows of it."""
        own = last_variation_rate(self._track.grid, self._track.nodes[index], index)
        return self._crossings[index].time_slice.variation_rate / (own or 1.0)

    def _flux(self, error: float = 0.0, factor_error: float = 0.0) -> Flux:
        track = self._track
        known = sorted(self._crossings)
        roughness = interpolated(self._times[known], np.array(list(map(self._roughness, known))), self._times)
        # No interpolated rate lies below all that were computed.
        highest = np.nanmax(track.modelled, initial=1 / track.nodes[track.best()].rate)
        return Flux(
            self._times,
            track.inverse_rates().clip(max=highest),
            track.scales(),
            track.variation_rates(slice(None)) * roughness,
            [self._crossings[index].time_slice for index in known],
            error,
            factor_error,
        )

    def _prefactors(self, eps: float) -> dict[int, float]:
        """Of the rate of first passage at each slice, but for what the track knows at all times."""
        shares = self._flux().first_shares(eps, "laplace") if self._is_bunched else {}
        logs = {}
        for index, (time_slice, _, _) in sorted(self._crossings.items()):
            mean, deviation = time_slice.speeds(eps)
            speed = self._roughness(index) if mean > deviation / 3 else time_slice.frequency or 1.0
            speed *= shares.get(time_slice.time, 1.0)
            logs[index] = time_slice.log_factor(eps, "laplace") + np.log(speed + 1e-300)
        return {index: float(np.exp(min(each - logs[self._best], 100))) for index, each in logs.items()}

    def _refine(self, phase: Phase) -> float:
        """Adaptive bisection of the prefactor, by the probability between the slices. Returns the error left."""
        track = self._track
        eps = 2 * track.nodes[self._best].rate / (TYPICAL_INDEX - 1) ** 2
        errors = dict[tuple[int, int], float]()
        tried = set(self._crossings)
        while True:
            rates = 1 / self._flux().inverse_rates.clip(1e-300)
            weights = np.exp((rates.min() - rates) / eps) * np.gradient(self._times)
            weights *= np.isnan(track.modelled) / weights.sum()
            edges = sorted({0, *tried, len(weights)})
            left = {(a, b): errors.get((a, b), 1.0) * weights[a + 1 : b].sum() for a, b in pairwise(edges)}
            # The passages come from samples, whose scatter no further slice removes.
            if sum(left.values()) <= NOTABLE_ERROR / (2 if self._is_bunched else 10) or len(tried) >= _MOST_SLICES:
                return sum(left.values()) / 2
            a, b = max(left, key=lambda pair: left[pair])
            sums = np.cumsum(weights[a + 1 : b])
            index = a + 1 + int(np.searchsorted(sums, sums[-1] * (0.5 + 0.4 * ((b not in tried) - (a not in tried)))))
            tried.add(index)
            error = errors.get((a, b), 1.0)
            with suppress(ConvergenceError, DegenerateInstantonError):
                if track.add(index):
                    self._take(index, is_minor=True)
                    known = self._prefactors(eps)
                    found = known.pop(index)
                    others = interpolated(self._times[list(known)], np.array(list(known.values())), self._times[index])
                    error = abs(found - float(others))
            errors |= {(a, index): error, (index, b): error}
            phase.update(0.5 + len(tried) / _MOST_SLICES / 2, f"{len(self._crossings)} prefactors")

    def run(self) -> Minimum:
        track = self._track
        with Phase("instantons over time") as phase:
            if self._is_bunched:
                self._take(track.first, is_minor=False)
            error = track.follow(phase)
            self._rates = None if self._crossings else 1 / track.inverse_rates().clip(1e-300)
            self._best = track.best()
            if self._best not in self._crossings:
                self._take(self._best, is_minor=False)
            factor_error = self._refine(phase)
        flux = self._flux(error, factor_error)
        best = self._crossings[self._best]
        for index, failure in track.failures.items():
            if flux.inverse_rates[index] * best.time_slice.rate > 1 / 2 and np.isnan(track.modelled[index]):
                warn_accuracy(f"The rate at t = {self._times[index]:g} is interpolated, as it failed. {failure}")
                break
        if not best.is_resolved:
            warn_accuracy("The observable changes too much within a time step for its crossings: take more `times`.")
        return replace(best.minima[0], spread=flux)


def seeds(
    finder: Finder, screen: Screen, index: int, guesses: list[PETSc.Vec], rounds: int | None
) -> list[tuple[list[Minimum], HotSpots | None]]:
    """The event at one time, in parts that each make their own crossings."""
    if screen.places.sites:
        spots = HotSpots(finder, screen, index)
        return [(spots.run(guesses, rounds), spots)]
    return [([each], None) for each in finder.all_minima(finder.event(screen.pin_at(index)), guesses, rounds)]


def at_any_time(finder: Finder, screens: list[Screen], guesses: list[PETSc.Vec], rounds: int | None) -> list[Minimum]:
    """Of the first screen's piece. The others' may reach z before it."""
    screen = screens[0]
    first, *others = likely_times(screen)
    for guess in guesses[:1]:
        with suppress(SolveFailure):
            reach = screen.places.largest_by_row(screen.reach(guess))[1:]
            first = 1 + int(reach.argmax()) if reach.max() > 0.5 else first
    tracks: list[Track] = []
    minima: list[Minimum] = []

    def follow(seed: list[Minimum], spots: HotSpots | None) -> None:
        if not any(each.holds(seed[0].instanton) for each in tracks):
            track = Track(finder, screen, seed[0].instanton, tracks)
            minimum = _Slices(finder, screens, track, seed, spots).run()
            # A first passage is of one piece alone, so the pieces' tracks do not overlap.
            minima.append(replace(minimum, group=None if np.isnan(track.modelled).all() else -1 - len(tracks)))
            tracks.append(track)

    for seed in seeds(finder, screen, first, guesses, rounds):
        follow(*seed)
    # Another time may have a way of its own to reach z.
    for index in others if not screen.places.sites else ():
        with suppress(ConvergenceError):
            instanton = finder.instanton(event := finder.event(screen.pin_at(index)), [])
            is_likely = instanton.rate < RELEVANT * min(each.instanton.rate for each in minima)
            if is_likely and not any(each.holds(instanton) for each in tracks):
                follow(finder.minima(event, instanton.noise), None)
    return minima
