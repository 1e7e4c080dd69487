"""The probability of a crossing at any time, as the integral of their expected frequency (Rice, 1944)::

    nu = p_0 E[max(v + sqrt(eps S) N, 0)],    v = -(dI/dt) / lambda + lambda a / 2.

p_0 = lambda P_0 / eps is the density at z. Given a crossing, the observable's increments over a time tau have the mean
v tau and the variance eps (a tau + S tau^2). A rough observable has a > 0, and a smooth one has S > 0.
"""

from dataclasses import dataclass
from math import expm1, log, pi, sqrt

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import log_ndtr, logsumexp, ndtr

from ..laplace import formulas
from ..laplace.minimum import Minimum
from ..laplace.spreads import grid_factor

_POINTS = 4000
_NEGLIGIBLE = 40.0  # In the exponent.
_BUNCHED = 0.04  # The chance that the peak before has crossed too. The count is then about a tenth too high.
_NOTABLE_ERROR = 0.05


def interpolated(nodes: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Without overshoots, and level beyond the ends."""
    if len(nodes) == 1:
        return np.full(np.shape(at), values[0])
    return PchipInterpolator(nodes, values)(np.clip(at, nodes[0], nodes[-1]))


def _mean_speed(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """E[max(mean + deviation N, 0)]"""
    ratio = np.clip(mean / np.maximum(deviation, 1e-150), -30, 30)
    return np.maximum(deviation * np.exp(-(ratio**2) / 2) / sqrt(2 * pi) + mean * ndtr(ratio), 1e-300)


@dataclass
class TimeSlice:
    """The event at one time, with what the outcrossing rate needs there."""

    time: float
    rate: float
    """That of the track at this time."""
    minima: list[Minimum]
    variation_rate: float
    """a: the rate at which the observable's quadratic variation grows."""
    frequency: float
    """lambda sqrt(S / 2 I), which for a stationary Gaussian process is its mean angular frequency."""
    recurrence: float
    """By how many deviations, at eps = 1, the instanton's earlier peaks miss z."""
    steepest: float
    """The largest mean speed over any last part of the instanton."""

    def log_factor(self, eps: float, method: str) -> float:
        """Of curvature and space."""
        whole = formulas.total_log_probability(self.minima, eps, formulas.exact_for_planes(method))
        return whole - log_ndtr(-sqrt(2 * self.rate / eps))

    def speeds(self, eps: float) -> tuple[float, float]:
        """The mean and the deviation, if the process is stationary."""
        multiplier = abs(self.minima[0].instanton.multiplier)
        return multiplier * self.variation_rate / 2, self.frequency * sqrt(2 * self.rate * eps) / multiplier

    def log_frequency(self, eps: float, method: str) -> float:
        """Likewise."""
        speed = abs(self.minima[0].instanton.multiplier) / eps * _mean_speed(*np.array(self.speeds(eps)))
        return float(formulas.log_asymptote(sqrt(2 * self.rate / eps)) + self.log_factor(eps, method) + np.log(speed))

    def bunching(self, eps: float) -> list[str]:
        doubts = []
        if (chance := ndtr(-self.recurrence / sqrt(eps))) > _BUNCHED:
            doubts.append(
                f"The crossings come in bunches, as under light damping: {chance:.0%} of them follow one at the peak "
                "before. Each is counted, so the probability is too high. ldt.subset_simulation counts a bunch once."
            )
        if self.speeds(eps)[1] / sqrt(2 * pi) > 1.1 * self.steepest:
            doubts.append(
                "The noise is so nearly white that one excursion makes a bunch of crossings. Each is counted, so the "
                "probability is too high: use white noise, or ldt.subset_simulation."
            )
        return doubts


@dataclass
class Flux:
    """The arrays are by the model's `times`."""

    times: np.ndarray
    inverse_rates: np.ndarray
    scales: np.ndarray
    """lambda / 2 I"""
    variation_rate: np.ndarray
    slices: list[TimeSlice]
    error: float
    """Of the interpolated rates, as a share of the least, where they matter."""
    on_grid: bool = False
    """Whether to count only the crossings that show at `times`."""

    def best_slice(self) -> TimeSlice:
        return min(self.slices, key=lambda each: each.rate)

    def likeliest_time(self) -> float:
        fine = self._refined(self.times)
        values = CubicSpline(self.times, self.inverse_rates)(fine)
        return float(fine[np.flatnonzero(values >= values.max() * (1 - 1e-12))[-1]])

    def is_stationary(self) -> bool:
        """Whether a good part of the times is as likely as the best."""
        is_level = self.inverse_rates > (1 - 1e-3) * self.inverse_rates.max()
        return bool(np.diff(self.times)[is_level[1:] & is_level[:-1]].sum() > np.ptp(self.times) / 4)

    def _refined(self, times: np.ndarray) -> np.ndarray:
        parts = -(-_POINTS // len(times))
        return np.interp(np.arange((len(times) - 1) * parts + 1) / parts, np.arange(len(times)), times)

    def _between_slices(self, values: list[float], t: np.ndarray) -> np.ndarray:
        return interpolated(np.array([each.time for each in self.slices]), np.array(values), t)

    def _log_parts(self, eps: float, method: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fine times, the log of the crossings between them, and log P_0 at them."""
        floor = 1 / (1 / self.inverse_rates.max() + _NEGLIGIBLE * eps)
        first, last = np.flatnonzero(self.inverse_rates > floor)[[0, -1]]
        t = self._refined(self.times[max(first - 1, 0) : last + 2])
        rates = 1 / np.maximum(CubicSpline(self.times, self.inverse_rates)(t), floor / 2)
        betas = np.sqrt(2 * rates / eps)
        middles = (t[1:] + t[:-1]) / 2
        lengths = np.diff(t)
        factors = self._between_slices([each.log_factor(eps, method) for each in self.slices], t)
        densities = formulas.log_asymptote(betas) + factors
        twice = rates[1:] + rates[:-1]
        # Speeds are in units of eps / lambda.
        multipliers = twice * np.interp(middles, self.times, self.scales)
        rough = multipliers**2 * np.interp(middles, self.times, self.variation_rate) / eps
        smooth = self._between_slices([each.frequency for each in self.slices], middles) * np.sqrt(twice / eps)
        speeds = _mean_speed(np.diff(factors - rates / eps) / lengths + rough / 2, smooth)
        if self.on_grid:
            sizes = np.diff(self.times)[np.searchsorted(self.times, middles) - 1]
            half = np.maximum(np.sqrt(rough * sizes) / 2, 1e-4)
            # Siegmund's (1985) factor for the overshoot of a random walk.
            overshoot = (ndtr(half) - 0.5) / half / (half * ndtr(half) + np.exp(-(half**2) / 2) / sqrt(2 * pi))
            speeds = speeds * overshoot * grid_factor(smooth * sizes)
        change = np.maximum(np.abs(np.diff(densities)), 1e-12)
        means = np.maximum(densities[1:], densities[:-1]) + np.log(-np.expm1(-change) / change)
        return t, means + np.log(speeds * lengths), log_ndtr(-betas) + factors

    def log_history(self, times: np.ndarray, eps: float, method: str) -> np.ndarray:
        """log P(a crossing by each of these times). It is at least that of being beyond z at any one of them."""
        t, parts, points = self._log_parts(eps, method)
        counts = np.logaddexp.accumulate(np.concatenate([points[:1], parts]))
        some = np.where(counts > -30, np.log(-np.expm1(-np.exp(counts.clip(-30, 30)))), counts)
        logs = np.maximum(np.minimum(some, -1e-300), np.maximum.accumulate(points))
        return np.interp(times, t, logs, left=-np.inf)

    def log_probability(self, minimum: Minimum, eps: float, method: str) -> float:
        return float(self.log_history(self.times[-1:], eps, method)[0])

    def shares(self, eps: float) -> np.ndarray:
        """Of the crossings, by the nearest of the `slices`."""
        t, parts, _ = self._log_parts(eps, "laplace")
        nearest = np.abs(t[1:, None] - [each.time for each in self.slices]).argmin(axis=1)
        return np.bincount(nearest, np.exp(parts - logsumexp(parts)), len(self.slices))

    def doubts(self, minimum: Minimum, eps: float) -> list[str]:
        best = self.best_slice()
        doubts = []
        _, parts, points = self._log_parts(eps, "laplace")
        if logsumexp(parts) > points.max() + log(1.1):
            doubts += best.bunching(eps)
        if (error := expm1(min(self.error * best.rate / eps, 700))) > _NOTABLE_ERROR:
            doubts.append(
                f"The rate varies too quickly over time for the instantons that were taken, so P may be off by "
                f"{min(error, 10):.0%}: shorten `times`, split a square with MaxOf, or use "
                "ldt.subset_simulation."
            )
        return doubts + formulas.doubts(best.minima, eps)
