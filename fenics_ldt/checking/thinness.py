"""Whether the event goes on beyond its instantons, as every formula assumes. A band around a resonance does not."""

from math import inf

from ..laplace import formulas
from ..laplace.event import Event
from ..laplace.minimum import Instanton, Minimum
from ..laplace.spreads import TYPICAL_INDEX

_BEYOND = 0.15  # Of the instanton. At four deviations, a tenth of a half-space lies further out.
_MOST_SOLVES = 9  # Bisection alone then gives the depth to 0.06 % of the instanton. Parabolas take two or three.
_SETTLED = 0.1  # Of the depth: a step after which little error is left.
_LEAST_SHARE = 0.1  # Of P. An instanton with less is not worth the solve.


def _exit(event: Event, instanton: Instanton) -> float:
    """By parabolas with the instanton's own slope, through the last point."""
    slope = 2 * instanton.rate / abs(instanton.multiplier)
    inside = 0.0
    outside = inf
    depth = _BEYOND
    for _ in range(_MOST_SOLVES):
        margin = event.response_or_nan((1 + depth) * instanton.noise) - event.margin
        if margin < 0:
            outside = depth
        elif outside == inf:
            return inf
        else:
            inside = depth
        root = depth / (1 - margin / (slope * depth)) if margin < slope * depth else inf
        if inside < root < outside and abs(root - depth) < _SETTLED * depth:
            return 1 + root
        depth = root if inside < root < outside else (inside + outside) / 2
    return 1 + outside


def measure_depths(event: Event, minima: list[Minimum]) -> None:
    """Sets each one's `exit`. The model must be in session."""
    shares = formulas.shares(minima, 2 * minima[0].instanton.rate / TYPICAL_INDEX**2)
    for minimum, share in zip(minima, shares, strict=True):
        if share >= min(_LEAST_SHARE, shares.max()):
            minimum.exit = _exit(event, minimum.instanton)
