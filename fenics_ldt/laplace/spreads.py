"""The factors by which a parallel system, a region of space or a family changes one instanton's probability.

They hold numbers alone, and serve every eps.
"""

from dataclasses import dataclass
from math import log, pi, sqrt

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import erf, log_ndtr, logsumexp

from . import formulas
from .minimum import Minimum
from .normals import log_intersection

INDICES = np.array([1.5, 2.2, 3.2, 4.5, 6.5, 9.5, 14.0, 22.0, 36.0, 60.0])
"""The reliability indices at which a `Patch` is tabulated."""
TYPICAL_INDEX = 5.0  # Where a choice must be made before eps is known: a P of 3e-7.
SPOT_RADIUS = 0.06  # Of the domain's diameter. Nearer peaks are shown as one hot spot.
_FEWEST_PEAKS = 3  # With fewer peaks the boundary's terms matter, which the formula leaves out.
NOTABLE_ERROR = 0.1  # Of P, as a standard error. Twice that leaves room for the formula's own within a third.
_UNRESOLVED = 2.0  # Of eps, between neighbours on an orbit: the trapezoidal rule then errs by about 2 %.


def at_index(table: np.ndarray, beta: float) -> np.ndarray:
    """From a table by `INDICES`."""
    return PchipInterpolator(np.log(INDICES), table)(log(np.clip(beta, *INDICES[[0, -1]])))


def grid_factor(stride: np.ndarray) -> np.ndarray:
    """The share of a smooth process's crossings that a grid sees. `stride` is lambda / eps times a step's deviation."""
    half = np.maximum(stride, 1e-8) / sqrt(8)
    return erf(half) * sqrt(pi) / (2 * half)


def _log_density_form(minimum: Minimum, eps: float, method: str) -> float:
    """What the exact formulas for a continuous family multiply."""
    beta = formulas.reliability_index(minimum, eps)
    return float(formulas.log_asymptote(beta)) + formulas.log_curvature_factor(minimum, eps, method)


@dataclass
class JointDesignPoint:
    """A parallel system, linearised at its instanton: P = Prob(N_i >= beta_i / sqrt(eps)) det(Id - A)^(-1/2)."""

    betas: np.ndarray
    correlation: np.ndarray
    active: int

    def log_probability(self, minimum: Minimum, eps: float, method: str) -> float:
        method = formulas.exact_for_planes(method) if self.active > 1 else method
        rest = formulas.point_log_probability(minimum, eps, method) - log_ndtr(
            -formulas.reliability_index(minimum, eps)
        )
        return log_intersection(self.betas / sqrt(eps), self.correlation) + rest

    def doubts(self, minimum: Minimum, eps: float) -> list[str]:
        return []


@dataclass
class Patch:
    """The event that the maximum over space exceeds z, and lies in the instanton's own part of the domain."""

    offset: float
    """The least rate in that part, less the instanton's."""
    log_factors: np.ndarray
    """By `INDICES`, over the probability at that rate."""
    points: np.ndarray
    shares: np.ndarray
    """By `INDICES`, and by hot spot in `points`."""
    unvisited: np.ndarray
    """By `INDICES`: the share that was extrapolated."""
    diameter: float
    errors: np.ndarray | None = None
    """By `INDICES`: what that leaves uncertain, as a share of P. Release 0.2 took it to be all of it."""

    def _at(self, table: np.ndarray, minimum: Minimum, eps: float) -> np.ndarray:
        return at_index(table, formulas.reliability_index(minimum, eps))

    def extrapolated(self, minimum: Minimum, eps: float) -> float:
        return float(self._at(self.unvisited, minimum, eps))

    def log_probability(self, minimum: Minimum, eps: float, method: str) -> float:
        own, least = (sqrt(2 * (minimum.instanton.rate + each) / eps) for each in (0.0, self.offset))
        factor = log_ndtr(-least) - log_ndtr(-own) + self._at(self.log_factors, minimum, eps)
        return formulas.point_log_probability(minimum, eps, method) + float(factor)

    def places(self, minimum: Minimum, eps: float) -> list[tuple[np.ndarray, float]]:
        shares = self._at(self.shares, minimum, eps)
        return list(zip(self.points, shares / shares.sum(), strict=True))

    def doubts(self, minimum: Minimum, eps: float) -> list[str]:
        if self._at(self.unvisited if self.errors is None else self.errors, minimum, eps) <= NOTABLE_ERROR:
            return []
        return [
            f"The field may exceed z in more places than were searched, and {self.extrapolated(minimum, eps):.0%} of "
            "the probability is a rough extrapolation to those: use ldt.probability."
        ]


@dataclass
class HomogeneousField:
    """A homogeneous field: P = volume P_0 sqrt(det(lambda^2 S)) (2 pi eps)^(-d/2). S is its slope's covariance.

    It is the leading term of the excursion set's expected Euler characteristic (Adler and Taylor, 2007).
    """

    slopes: np.ndarray
    """The roots of the eigenvalues of lambda^2 S."""
    volume: float
    spacing: float
    """Of the sites."""
    offsets: np.ndarray
    """The rates at random sites, less the instanton's. The mesh makes them differ."""
    point: np.ndarray
    is_rough: bool

    def _log_euler_characteristic(self, eps: float) -> float:
        densities = self.slopes / sqrt(2 * pi * eps) * grid_factor(self.spacing * self.slopes / sqrt(eps))
        return log(self.volume) + np.log(densities).sum() + logsumexp(-self.offsets / eps, b=1 / len(self.offsets))

    def log_probability(self, minimum: Minimum, eps: float, method: str) -> float:
        return _log_density_form(minimum, eps, method) + max(self._log_euler_characteristic(eps), 0.0)

    def doubts(self, minimum: Minimum, eps: float) -> list[str]:
        doubts = {
            f"The domain holds fewer than {_FEWEST_PEAKS} independent peaks of the homogeneous field, so the formula "
            "for it is rough: compare with ldt.importance_sampling.": self._log_euler_characteristic(eps)
            < log(_FEWEST_PEAKS),
            "The mesh makes the homogeneous field's probability vary by more than a factor 2 from place to place: "
            "refine it.": np.ptp(self.offsets) > log(2) * eps,
            "White noise makes the field rough, and the formula then counts its peaks too often: use a MaternNoise, "
            "or ldt.probability.": self.is_rough,
        }
        return [text for text, holds in doubts.items() if holds]


@dataclass
class Orbit:
    """A family of instantons: P = the integral over it of P_0 (2 pi eps)^(-d/2), where P_0 leaves out its tangents."""

    dimension: int
    volumes: np.ndarray
    rates: np.ndarray
    rise: float
    """Of the rate, from the best point to its neighbours."""

    def log_probability(self, minimum: Minimum, eps: float, method: str) -> float:
        rate = minimum.instanton.rate
        integral = logsumexp((rate - self.rates) / eps, b=self.volumes * np.sqrt(rate / self.rates))
        return _log_density_form(minimum, eps, method) + integral - self.dimension / 2 * log(2 * pi * eps)

    def doubts(self, minimum: Minimum, eps: float) -> list[str]:
        if self.rise <= _UNRESOLVED * eps:
            return []
        return [
            f"At eps = {eps:g} the rate varies too fast along the family of instantons for its points, so the "
            "probability is too high. The instantons are isolated at this eps: leave `symmetry` out."
        ]
