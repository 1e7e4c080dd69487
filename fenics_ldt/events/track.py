"""An instanton as a function of the time at which it reaches z."""

from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import numpy as np
from petsc4py import PETSc
from scipy.signal import find_peaks

from ..errors import ConvergenceError, ModelError
from ..instanton.exploration import is_near
from ..laplace.event import Event
from ..laplace.flux import interpolated
from ..laplace.minimum import Instanton
from ..seam.abilities import TimeSteps, require
from ..support.progress import Phase
from .finder import Finder
from .rate_curve import RateCurve
from .screen import Screen
from .time_slices import last_variation_rate

RELEVANT = 3.0  # Times the least rate. A time with more adds a thousandth at 2.6 deviations, and less further out.
_MOST_NODES = 40  # Each costs about ten sweeps. The error that they leave is reported.
_TOLERANCE = 5e-4  # Of I, before the node that shows the error is added. That is 5 % of P at 14 deviations.


def likely_times(screen: Screen) -> list[int]:
    """The indices at which the screen has its four clearest minima, the best first. Ties go to the latest."""
    heights = -np.log(screen.least_rates()[1:]).clip(max=700)
    peaks = find_peaks(np.pad(heights, 1, constant_values=-800), prominence=1.0)[0] - 1
    peaks = [each for each in peaks[np.argsort(-heights[peaks], kind="stable")] if heights[each] > heights.max() - 1.5]
    found = [1 + int(each) for each in peaks[:4]]
    return [len(heights), *found[1:]] if heights[-1] > heights.max() - 0.4 else found


class Track:
    """Instantons at some steps, and I at all. `rivals` are the tracks of other instantons of the same piece."""

    def __init__(self, finder: Finder, screen: Screen, seed: Instanton, rivals: list["Track"]) -> None:
        self._finder = finder
        self._screen = screen
        self._rivals = list(rivals)
        self.grid = require(finder.model, TimeSteps, "MaxInTime").grid
        self._times = self.grid.times
        self.first = self.grid.stop(seed.pin)
        self.nodes = {self.first: seed}
        self.failures: dict[int, Exception] = {}
        self.modelled = np.full(len(self._times), np.nan)
        """1 / I at the steps that a linearisation gives, which need no nodes."""
        self._guesses = screen.least_rates()
        self._inverse_rates = {self.first: 1 / seed.rate} | ({0: 0.0} if np.isinf(self._guesses[0]) else {})

    def event(self, index: int, site: int | None) -> Event:
        origin = None if self._screen.places.sites else float(self._screen.origins[index, 0])
        return self._finder.event(self._screen.pin_at(index)._replace(site=site), origin)

    def _start(self, index: int) -> tuple[PETSc.Vec, int | None]:
        """The nearest instanton, delayed to this time, and its site."""
        source = min(self.nodes, key=lambda each: abs(self._times[each] - self._times[index]))
        nearest = self.nodes[source]
        assert nearest.pin is not None
        return self.grid.shifted(nearest.noise, source, index), nearest.pin.site

    def _solve(self, index: int) -> Instanton:
        start, site = self._start(index)
        places = self._screen.places
        guesses = self._screen.rates[index]
        other, guess = places.best(-guesses)
        sites = [site, other] if -guess < 0.6 * places.at(guesses, site) else [site]
        best = min((self._finder.instanton(self.event(index, x), [start]) for x in sites), key=lambda x: x.rate)
        for _ in range(4 if places.sites else 0):
            site, excess = places.best(-self._finder.shortfalls(best.point())[0])
            if excess * abs(best.multiplier) < 0.01 * best.rate:
                break
            best = self._finder.instanton(self.event(index, site), [best.noise])
        return best

    def add(self, index: int) -> bool:
        """Whether it has a node there now."""
        if index in self._inverse_rates or index in self.failures:
            return index in self.nodes
        try:
            instanton = None if np.isinf(self._guesses[index]) else self._solve(index)
        except (ConvergenceError, ModelError) as failure:
            self.failures[index] = failure
            return False
        if instanton is None or any(each.holds(instanton) for each in self._rivals):
            self._inverse_rates[index] = 0.0
        else:
            self.nodes[index] = instanton
            self._inverse_rates[index] = 1 / instanton.rate
        return index in self.nodes

    def holds(self, instanton: Instanton) -> bool:
        index = self.grid.stop(instanton.pin)
        with suppress(ConvergenceError, ModelError):
            is_possible = abs(instanton.rate * self.inverse_rates()[index] - 1) < 0.05
            is_possible = is_possible and self._start(index)[0].dot(instanton.noise) > 0
            return is_possible and is_near(instanton.noise, [self._solve(index).noise])
        return False

    def best(self) -> int:
        least = min(each.rate for each in self.nodes.values())
        return max(index for index, each in self.nodes.items() if each.rate <= least * (1 + 1e-6))

    def _gaps(self) -> np.ndarray:
        pin = self.nodes[self.best()].pin
        assert pin is not None
        return self._screen.places.at(self._screen.gaps.T, pin.site)

    @cached_property
    def _curve(self) -> RateCurve:
        last = max(self.nodes)
        squares = self._gaps() ** 2
        references = [squares, np.ones(len(squares))]
        # If the model is linear and does not depend on time, one instanton has the variance at all times.
        rows = self.grid.squares(self.nodes[last].noise)[:last]
        ages = self._times[last] - self._times[last::-1]
        variances = np.interp(self._times - self._times[0], ages, np.append(0.0, np.cumsum(rows[::-1])))
        if np.isinf(self._guesses[0]) and variances[1:].min() > 0:
            with np.errstate(divide="ignore"):
                references.append(squares / variances)
        return RateCurve(self._times, references, self._guesses)

    def inverse_rates(self) -> np.ndarray:
        return np.where(np.isnan(self.modelled), self._curve(self._inverse_rates), self.modelled)

    def variation_rates(self, at: np.ndarray | slice) -> np.ndarray:
        """From the last step's noise alone."""
        nodes = sorted(self.nodes)
        values = [last_variation_rate(self.grid, self.nodes[index], index) for index in nodes]
        return interpolated(self._times[nodes], np.array(values), self._times[at])

    def scales(self) -> np.ndarray:
        """lambda / 2 I at all times."""
        gaps = self._gaps()
        nodes = sorted(self.nodes)
        values = [abs(self.nodes[index].multiplier) / (2 * self.nodes[index].rate) * gaps[index] for index in nodes]
        return interpolated(self._times[nodes], np.array(values), self._times) / gaps

    def _miss(self, index: int, curve: np.ndarray, height: float) -> float:
        """Adds a node, and returns how far off the curve was there, as a share of the least rate."""
        expected = self.variation_rates(np.array([index]))[0]
        error = 0.0
        if self.add(index):
            rows = self.grid.squares(self.nodes[index].noise)
            if rows[index - 1] > 0.05 * rows.max():
                # The observable is rough. P is only linear in its variation rate, which may be far less exact.
                error = min(abs(expected / last_variation_rate(self.grid, self.nodes[index], index) - 1), 1.0) / 100
        if (value := self._inverse_rates.get(index)) is None:
            return error
        return max(error, abs(value - curve[index]) * curve.max() / max(height * curve.max(), value) ** 2)

    def follow(self, phase: Phase) -> float:
        """Adaptive bisection of I(t). Returns the error that is left."""
        last = len(self._times) - 1
        indices = {last, *(max(1, last * part // 4) for part in (1, 2, 3)), *likely_times(self._screen)}
        indices |= {1} if 0 not in self._inverse_rates else set()
        is_possible = np.isnan(self.modelled) & (self._guesses < RELEVANT**2 * self._guesses[self.first])
        for index in sorted(indices, key=lambda each: abs(each - self.first)):
            if is_possible[index] or np.isnan(self.modelled).all():
                self.add(index)
        errors = dict[tuple[int, int], float]()
        while True:
            curve = self.inverse_rates()
            known = sorted({0, *self._inverse_rates, *self.failures, last + 1})
            best = int(np.flatnonzero(curve >= curve.max() * (1 - 1e-6))[-1].clip(1))
            heights = np.where(np.isnan(self.modelled), curve / curve.max(), 0.0)
            inner = {(a, b): a + 1 + np.flatnonzero(heights[a + 1 : b] > 1 / RELEVANT) for a, b in pairwise(known)}
            tops = {pair: heights[pair[0] : pair[1] + 1].max() for pair, steps in inner.items() if len(steps)}
            # A rate that is higher may be less accurate by as much.
            left = {pair: errors.get(pair, 1.0) / (1 + 200 * (1 / top - 1)) for pair, top in tops.items()}
            coarse = [pair for pair in left if left[pair] > _TOLERANCE]
            count = len(self._inverse_rates) + len(self.failures)
            if coarse and count < _MOST_NODES:
                pair = max(coarse, key=lambda each: left[each] * len(inner[each]) ** 0.5)
                index = int(inner[pair][(len(inner[pair]) - 1) // 2])
                error = self._miss(index, curve, tops[pair])
            elif best not in known and count < _MOST_NODES + 2:
                pair = next(each for each in inner if each[0] < best < each[1])
                index = best
                error = max(errors.get(pair, 0.0), self._miss(index, curve, 1.0) * np.isnan(self.modelled[best]))
            else:
                error = max(left.values(), default=0.0) / 4
                # An interval's error may date from a reference that has since been replaced.
                return min(error, self._curve.misses(self._inverse_rates).sum()) if coarse else error
            errors |= {(pair[0], index): error, (index, pair[1]): error}
            phase.update(count / _MOST_NODES / 2, f"{len(self.nodes)} instantons")
