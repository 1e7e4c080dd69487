"""Whether the event goes on beyond its instantons, as every formula assumes. A band around a resonance does not."""

from math import inf

from petsc4py import PETSc

from ..laplace import formulas
from ..laplace.event import Event
from ..laplace.minimum import Minimum
from ..laplace.spreads import TYPICAL_INDEX

_BEYOND = 1.15  # Times the instanton. At four deviations, a tenth of a half-space lies further out.
_BISECTIONS = 8  # They give the depth to 0.06 % of the instanton, which is 1 % of P at four deviations.
_LEAST_SHARE = 0.1  # Of P. An instanton with less is not worth the solve.


def _exit(event: Event, noise: PETSc.Vec) -> float:
    def is_outside(factor: float) -> bool:
        return event.response_or_nan(factor * noise) < event.margin

    if not is_outside(_BEYOND):
        return inf
    inside = 1.0
    outside = _BEYOND
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if is_outside(middle) else (middle, outside)
    return outside


def measure_depths(event: Event, minima: list[Minimum]) -> None:
    """Sets each one's `exit`. The model must be in session."""
    shares = formulas.shares(minima, 2 * minima[0].instanton.rate / TYPICAL_INDEX**2)
    for minimum, share in zip(minima, shares, strict=True):
        if share >= min(_LEAST_SHARE, shares.max()):
            minimum.exit = _exit(event, minimum.instanton.noise)
