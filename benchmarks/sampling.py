"""Direct sampling of the model SDE against vectorised NumPy, whose explicit schemes do less per step."""

import numpy as np

import fenics_ldt as ldt
from tests.support import problems

from .tools import timed, use_one_core

SAMPLES = 100_000
STEPS = 500
BATCH = 5000
Z = 1.0
EPS = 0.5


def drift(x, y):
    return -x - x * y, -4 * y + x * x


def numpy_probability(heun: bool) -> float:
    generator = np.random.default_rng(0)
    h = 1 / STEPS
    hits = 0
    amplitudes = np.sqrt(EPS * h) * np.array([[1], [0.5]])
    for _ in range(SAMPLES // BATCH):
        x, y = np.zeros((2, BATCH))
        for _ in range(STEPS):
            (a, b) = drift(x, y)
            (dx, dy) = amplitudes * generator.standard_normal((2, BATCH))
            x = x + h * a + dx
            y = y + h * b + dy
            if heun:
                c, d = drift(x, y)
                x = x + h / 2 * (c - a)
                y = y + h / 2 * (d - b)
        hits += np.count_nonzero(x + 2 * y >= Z)
    return hits / SAMPLES


use_one_core()
for scheme, heun in (("trapezoidal", True), ("euler", False)):
    model = problems.model_sde(STEPS, scheme=scheme)
    own, result = timed(lambda model=model: ldt.monte_carlo(model, Z, EPS, SAMPLES), 3)
    theirs, probability = timed(lambda heun=heun: numpy_probability(heun), 3)
    print(
        f"{scheme}: {own:.2f} s, P = {result.probability:.4f}; NumPy {'Heun' if heun else 'Euler'}: "
        f"{theirs:.2f} s, P = {probability:.4f}; ratio {theirs / own:.2f}"
    )
