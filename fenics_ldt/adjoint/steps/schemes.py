r"""One-step schemes, as stages that all have the form

    M (V_i - sum_j previous_j V_j) = a h F_I(V_i) + h sum_j explicit_j F_E(V_j) + a sqrt(h) N(V_0) xi.

V_0 is the state at the start of the step, F_I and F_E are the implicit and explicit forms, and
xi is standard normal. The noise is taken at V_0, so multiplicative noise is Ito's.
"""

from dataclasses import dataclass
from math import sqrt


@dataclass(frozen=True)
class Stage:
    time: float
    """As a share of the step."""
    previous: tuple[float, ...]
    explicit: tuple[float, ...]
    boundary: tuple[tuple[float, float], ...]
    """Pairs (weight, time): the stage's Dirichlet values are the sum of weight * g(time)."""
    quadrature: float
    """The stage's weight in integrals over time."""


@dataclass(frozen=True)
class Scheme:
    diagonal: float
    """The factor a, which all stages share, so that they share a matrix."""
    stages: tuple[Stage, ...]
    output: tuple[float, ...]
    """The state after the step is the sum of output_j V_j, over V_0 and the last of at most two stages."""


MIDPOINT = Scheme(0.5, (Stage(0.5, (1.0,), (), ((0.5, 0.0), (0.5, 1.0)), 1.0),), (-1.0, 2.0))
"""The implicit midpoint rule: second order, A-stable, and without damping."""


def _two_stage(with_explicit_part: bool) -> Scheme:
    gamma = 1 - sqrt(0.5)
    delta = 1 - 1 / (2 * gamma)
    ratio = (1 - gamma) / gamma
    # The first stage's equation stands in for F_I(V_1) in the second.
    first, second = ((gamma,), (delta - ratio * gamma, 1 - delta)) if with_explicit_part else ((), ())
    stages = (
        Stage(gamma, (1.0,), first, ((1.0, gamma),), 1 - gamma),
        Stage(1.0, (1 - ratio, ratio), second, ((1.0, 1.0),), gamma),
    )
    return Scheme(gamma, stages, (0.0, 0.0, 1.0))


SDIRK2 = _two_stage(with_explicit_part=False)
"""The two-stage SDIRK of Alexander (1977): second order, L-stable and stiffly accurate, so it ends on constraints."""

IMEX = _two_stage(with_explicit_part=True)
"""The scheme (2, 2, 2) of Ascher, Ruuth and Spiteri (1997): SDIRK2 with an explicit part of second order."""
