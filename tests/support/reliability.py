"""Problems of the public reliability benchmark in otbenchmark, with failure at g <= 0 for standard normal u."""

from functools import cache

import firedrake as fd
import numpy as np
from firedrake import max_value, min_value

from tests.support.problems import brownian


def _exponential(u):
    return -fd.ln((1 - fd.erf(u / np.sqrt(2))) / 2)


def _four_branches(u):
    curved = 3 + 0.1 * (u[0] - u[1]) ** 2
    plus = (u[0] + u[1]) / np.sqrt(2)
    minus = u[0] - u[1]
    return min_value(curved - abs(plus), 7 / np.sqrt(2) - abs(minus))


# The number of inputs, g, and the probability.
PROBLEMS = {
    "RP22": (2, lambda u: 2.5 - (u[0] + u[1]) / np.sqrt(2) + 0.1 * (u[0] - u[1]) ** 2, 4.20731e-3),
    "RP25": (2, lambda u: max_value(u[0] ** 2 - 8 * u[1] + 16, -16 * u[0] + u[1] + 32), 4.149e-5),
    "RP31": (2, lambda u: 2 - u[1] + 256 * u[0] ** 4, 3.227e-3),
    "RP54": (20, lambda u: sum(map(_exponential, u)) - 8.951, 9.98e-4),
    "RP57": (
        2,
        lambda u: min_value(
            max_value(3 - u[0] ** 2 + u[1] ** 3, 2 - u[0] - 8 * u[1]), (u[0] + 3) ** 2 + (u[1] + 3) ** 2 - 4
        ),
        2.84e-2,
    ),
    "RP63": (100, lambda u: 0.1 * sum(u[i] ** 2 for i in range(1, 100)) - 4.5 - u[0], 3.79e-4),
    "RP75": (2, lambda u: 3 - u[0] * u[1], 9.81930e-3),
    "RP111": (2, lambda u: 12.5 - abs(u[0] * u[1]), 8.035e-7),
    "four branches": (2, _four_branches, 2.2228e-3),
}


@cache
def model(name):
    size, margin, _ = PROBLEMS[name]
    return brownian(margin, size, steps=1)


def probability(name):
    return PROBLEMS[name][2]
