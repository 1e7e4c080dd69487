"""First passage in place of crossings: the union of the linearised half-spaces over steps, sites and pieces.

Around one instanton it gives the probability that z is first reached at each step nearby. Rice's formula counts a
bunch of crossings many times over, as under light damping or an input that is drawn once.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.special import log_ndtr, logsumexp, ndtr

from ..errors import SolveFailure
from ..laplace.flux import FirstPassage, TimeSlice
from ..laplace.minimum import Minimum
from ..laplace.spreads import INDICES, TYPICAL_INDEX
from ..linalg.spectrum import orthonormalised
from ..observables.pieces import Pin
from ..prefactor.tube import conditioned
from ..support import hashing, streams
from .finder import Finder
from .places import Places
from .screen import Screen
from .surrogate import HALO, NUDGE, Surrogate
from .union import Union, sample_of_sites

_CORE = 0.9  # The cosine down to which a step is the instanton's own.
_BUNCHED = 1.25  # Times the time beyond z that one excursion has. Rice's count is then about a tenth too high.
_NONLINEAR = 0.3  # In deviations: a linearisation that misses a sample by more is not used.


def _step_of(screen: Screen, minimum: Minimum) -> int:
    assert screen.times is not None and minimum.instanton.pin is not None
    return int(np.abs(screen.times - (minimum.instanton.pin.time or 0.0)).argmin())


def is_bunched(screens: list[Screen], minimum: Minimum, time_slice: TimeSlice, inverse_rates: np.ndarray) -> bool:
    """Whether the observable, given this crossing, has spent longer beyond z than one excursion accounts for.

    The correlation with each earlier step comes from the instanton's path, and is set against exp(-(a tau + S tau^2) /
    (2 variance)). It is judged at three deviations, as bunches grow with the noise.
    """
    instanton = minimum.instanton
    index = _step_of(screens[0], minimum)
    assert screens[0].times is not None
    times = screens[0].times[: index + 1]
    reach = np.max([each.places.largest_by_row(each.reach(instanton.noise, index)) for each in screens], axis=0)
    ratios = 1 / np.sqrt(np.maximum(inverse_rates[:index] * instanton.rate, 1e-6))
    lags = times[-1] - times[:-1]
    rough = time_slice.variation_rate * instanton.multiplier**2 / (2 * instanton.rate)
    correlations = np.array([reach[:index] * ratios, np.exp(-(rough * lags + (time_slice.frequency * lags) ** 2) / 2)])
    correlations = correlations.clip(0, 1 - 1e-9)
    chances = ndtr(-3 * (ratios.clip(1) - correlations) / np.sqrt(1 - correlations**2)) * (correlations > HALO)
    actual, single = chances @ np.diff(times) + (times[-1] - times[-2]) / 4
    return bool(actual > _BUNCHED * single)


class _Cells(Places):
    """The triples of a piece, a step and a site at which this noise goes a good way to z. Piece 0 is the own one."""

    def __init__(self, finder: Finder, screens: list[Screen], noise: PETSc.Vec, index: int) -> None:
        super().__init__(None)
        self.comm = finder.model.comm
        self._screens = screens
        found = []
        for number, screen in enumerate(screens):
            reach = screen.reach(noise, index)
            steps, sites = np.nonzero(reach > HALO)
            is_top = reach[steps, sites] >= screen.places.largest_by_row(reach)[steps] * (1 - 1e-7)
            keys = hashing.mix(number, steps, screen.places.keys[sites])
            found.append((np.full(len(steps), number), steps, sites, reach[steps, sites], is_top, keys))
        pieces, steps, sites, reach, is_top, self.keys = map(np.concatenate, zip(*found, strict=True))
        kept = is_top | sample_of_sites(self, -reach)
        self.pieces = pieces[kept]
        self.steps = steps[kept]
        self._sites = sites[kept]
        self.keys = self.keys[kept]
        self._present = sorted({each for part in self.comm.allgather(set(self.pieces.tolist())) for each in part})
        self.last = max(int(self.largest(self.steps.astype(float))), index)

    def pick(self, number: int, table: np.ndarray, out: np.ndarray) -> None:
        is_its = self.pieces == number
        out[is_its] = table[self.steps[is_its], self._sites[is_its]]

    def values(self, noise: PETSc.Vec, lag: int = 0) -> np.ndarray:
        """At the steps so much earlier."""
        result = np.empty(len(self.keys))
        for number in self._present:
            table = self._screens[number].until(noise, self.last)
            self.pick(number, table[(np.arange(len(table)) - lag).clip(0, len(table) - 1)] if lag else table, result)
        return result

    def largest_by_step(self, values: np.ndarray, default: float) -> np.ndarray:
        """Within the own piece."""
        result = np.full((self.last + 1, 1), default)
        np.maximum.at(result[:, 0], self.steps[self.pieces == 0], values[self.pieces == 0])
        return self.largest_by_row(result)

    def pin_of(self, key: int) -> Pin:
        number, step = self.at(np.column_stack([self.pieces, self.steps]), key)
        screen = self._screens[number]
        sites = np.zeros(len(self.keys), dtype=np.uint64)
        self.pick(number, np.broadcast_to(screen.places.keys, screen.gaps.shape), sites)
        return screen.pin_at(max(step, 1))._replace(site=int(self.at(sites, key)) if screen.places.sites else None)


class _SurrogateInTime(Surrogate):
    """Its derivatives are differences of whole paths."""

    def __init__(self, finder: Finder, screens: list[Screen], minimum: Minimum) -> None:
        self._noise = minimum.instanton.noise
        self.index = _step_of(screens[0], minimum)
        self.cells = cells = _Cells(finder, screens, self._noise, self.index)
        self._values = cells.values(self._noise)
        layout = finder.model.layout
        stream = finder.settings.seed, streams.SURROGATE_PROBES, self.index
        count = min(screens[0].samples, layout.size)
        # Being orthogonal, they leave no error if the noise has few entries.
        basis = orthonormalised(layout.vector(layout.normal(*stream, number)) for number in range(count))
        probes = [each * (layout.size / len(basis)) ** 0.5 for each in basis]
        super().__init__(finder, cells, minimum, finder.sign * (finder.z - self._values), probes)

    def _difference(self, change: PETSc.Vec) -> np.ndarray:
        return np.nan_to_num(self._finder.sign * (self.cells.values(self._noise + change) - self._values))

    def _change(self, direction: PETSc.Vec) -> np.ndarray:
        return self._difference(NUDGE * self._beta * direction) / (NUDGE * self._beta)

    def _pin_of(self, key: int) -> Pin:
        return self.cells.pin_of(key)

    def _weights(self) -> np.ndarray:
        return super()._weights() * (self.cosines > _CORE) * (self.cells.pieces == 0) * (self.cells.steps > 0)

    def _at_instanton(self, values: np.ndarray) -> np.ndarray:
        cells = self.cells
        return cells.at(values, cells.best_key(self.cosines * (cells.steps == self.index) * (cells.pieces == 0))[0])

    def with_rates(self, known: np.ndarray, is_chosen: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and normals, with the chosen cells scaled to the `known` least rate at each step.

        Only their parts in the tube are then linearised. The slope along the instanton would hold the shift of a
        swing's phase with its amplitude, which a first passage does not feel.
        """
        cells = self.cells
        least = -cells.largest_by_step(-self.rates, -np.inf).clip(-1e300, -1e-9)
        factors = (known[: len(least)] / least)[cells.steps] * self.minimum.instanton.rate / known[self.index]
        rates = self.rates * np.where(is_chosen, factors, 1.0)
        widths = np.ones(len(rates))
        cells.pick(0, gaps, widths)
        ratios = self.deviations * np.sqrt(np.where(is_chosen, rates, 1.0)) / widths
        across = self.normals[:, 1:] * np.where(is_chosen, ratios / self._at_instanton(ratios), 1.0)[:, None]
        cosines = np.where(is_chosen, np.sqrt((1 - (across**2).sum(axis=1)).clip(0)), self.normals[:, 0])
        return np.where(cosines > HALO, rates, np.inf), np.column_stack([cosines, across])

    def is_linear(self) -> np.ndarray:
        """At a typical strength. Where the phase of a swing wanders, the tangent of its flank would overshoot it."""
        layout = self._finder.model.layout
        spread = self._beta / TYPICAL_INDEX
        misses = [np.zeros(len(self.rates))]
        for number in range(4):
            probe = layout.vector(layout.normal(self._finder.settings.seed, streams.LINEARITY_PROBES, number))
            probe = conditioned(probe, self.minimum)
            with suppress(SolveFailure):
                miss = (self._difference(spread * probe) / spread - self._change(probe)) / self.deviations
                # The instanton's curvature factor has what they share with it.
                misses.append((miss - self.cosines * self._at_instanton(miss)).clip(-1e3, 1e3))
        return np.square(misses).sum(axis=0) <= _NONLINEAR**2 * (len(misses) - 1)

    def is_own_excursion(self) -> np.ndarray:
        """Whether a cell's step is joined to the instanton's by steps that are all strongly correlated with it."""
        gaps = np.cumsum(self.cells.largest_by_step(self.cosines, 0.0) < _CORE**2)
        return gaps[self.cells.steps] == gaps[self.index]

    def is_peak(self) -> np.ndarray:
        """Of the instanton's path in time. Its height does not depend on the phase, to first order."""
        sides = [self._finder.sign * (self._values - self.cells.values(self._noise, lag)) for lag in (1, -1)]
        return np.min(sides, axis=0) >= 0


class _HalfSpaces(NamedTuple):
    """By rising step, and whole on every rank."""

    steps: np.ndarray
    is_piece: np.ndarray
    """Whether it is of the instanton's own piece."""
    is_linear: np.ndarray
    guesses: np.ndarray
    """The screen's least rate at its step, over its guess for this site."""
    rates: np.ndarray
    normals: np.ndarray

    def largest_by_step(self, values: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
        result = np.zeros(self.steps[-1] + 1)
        np.maximum.at(result, self.steps[is_chosen], values[is_chosen])
        return result


def _half_spaces(surrogate: _SurrogateInTime, screen: Screen, known: np.ndarray | None) -> _HalfSpaces:
    cells = surrogate.cells
    is_excursion = surrogate.is_own_excursion()
    is_linear = surrogate.is_linear() | is_excursion
    is_piece = cells.pieces == 0
    rates = surrogate.rates
    normals = surrogate.normals
    if known is not None:
        rates, normals = surrogate.with_rates(known, is_excursion & is_piece & np.isfinite(rates), screen.gaps)
    guesses = np.ones(len(rates))
    if screen.places.sites:
        cells.pick(0, screen.least_rates().clip(max=1e300)[:, None] / screen.rates, guesses)
    table = np.column_stack([cells.steps, is_piece, is_linear, guesses, rates, normals])
    table = cells.gathered(table, np.isfinite(rates) & (is_linear | surrogate.is_peak()))[1]
    table = table[np.argsort(table[:, 0], kind="stable")]
    return _HalfSpaces(
        table[:, 0].astype(int), table[:, 1] > 0, table[:, 2] > 0, table[:, 3], table[:, 4], table[:, 5:]
    )


def first_passage(finder: Finder, screens: list[Screen], minimum: Minimum, known: np.ndarray | None) -> FirstPassage:
    """The first of the `screens` is of the minimum's piece. The others' may reach z before it.

    `known` has the least rate at each step, if instantons have given that.
    """
    surrogate = _SurrogateInTime(finder, screens, minimum)
    steps, is_piece, is_linear, guesses, rates, normals = spaces = _half_spaces(surrogate, screens[0], known)
    cosines = spaces.largest_by_step(normals[:, 0], is_piece & is_linear)
    is_own = is_piece & is_linear & (normals[:, 0] > _CORE * cosines[steps])
    # A step whose likeliest sites lie elsewhere needs an instanton of its own.
    is_window = (cosines > _CORE) & (spaces.largest_by_step(guesses, is_own) > 1 / 2)
    is_window[surrogate.index] = True
    is_own &= is_window[steps]
    window = np.flatnonzero(is_window)
    least = 1 / spaces.largest_by_step(1 / rates.clip(1e-300), is_own)[window]
    is_now = is_piece & (steps == surrogate.index)
    rate = minimum.instanton.rate
    factors = []
    for beta in INDICES:
        eps = 2 * rate / beta**2
        # The others count only if they may be beyond z when an own one is.
        misses = (np.sqrt(2 * rates / eps) - beta * normals[:, 0]) / np.sqrt(1 + 1e-9 - normals[:, 0] ** 2)
        kept = is_own | (((misses < TYPICAL_INDEX) | (normals[:, 0] > _CORE**2)) & (steps <= window[-1]))
        logs = Union(rates[kept], normals[kept], is_own[kept], eps, in_time=True).log_first_passages(steps[kept])[
            window
        ]
        if is_now.sum() > 1:  # The slice has all sites at its step. These stand for them in proportion.
            logs -= logsumexp(Union(rates[is_now], normals[is_now], is_own[is_now], eps, in_time=True).first()[1])
            logs += log_ndtr(-beta)
        factors.append(np.exp((logs - log_ndtr(-np.sqrt(2 * least / eps))).clip(max=100)))
    return FirstPassage(window, cosines[window].round(4), least - rate, np.array(factors))
