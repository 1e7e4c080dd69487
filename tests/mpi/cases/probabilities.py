"""The probability with its interval, and first passages."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support import known, problems
from tests.support.ranks import WORLD, case


def numbers(answer):
    return [answer.probability, *answer.interval, answer.solves]


@case(ranks=4, slow=[8])
def lines_on_a_mesh(folder):
    """The run on 2 ranks leaves its folder, and all others go on from it."""
    model, z, _ = known.two_bars()
    fresh = ldt.probability(model, z, tolerance=0.2)
    ldt.probability(model, z, tolerance=0.2, output=folder / "shared").save(folder / f"answer-{WORLD.size}.h5")
    return [*numbers(fresh), *numbers(ldt.load(folder / f"answer-{WORLD.size}.h5", model))]


@case(ranks=3)
def lines_and_subsets_of_an_sde(_):
    found = [
        ldt.probability(*each()[:2], refine=False, tolerance=0.2) for each in (known.random_walk, known.both_at_once)
    ]
    return [*numbers(found[0]), *numbers(found[1]), ldt.estimate(*known.light_damping()[:2], starts=1).probability()]


@case(ranks=4)
def probabilities_in_an_ensemble(_):
    """In the second, the search runs out of solves."""
    ensemble = fd.Ensemble(WORLD, 1)
    model = problems.brownian(lambda x: abs(x[0]) + 0.05 * x[1] ** 2, steps=4, comm=ensemble.comm)
    answer = ldt.probability(model, 4, tolerance=0.03, ensemble=ensemble)
    with pytest.warns(ldt.AccuracyWarning, match="max_solves"):
        short = ldt.probability(model, 4, max_solves=30, ensemble=ensemble)
    return [*numbers(answer)[:3], short.interval[1]]


@case(ranks=3)
def a_moving_peak(_):
    u, v, x = problems.interval(6)
    t = fd.Constant(0.0)
    amplitudes = fd.Constant([1.0, 1.0])
    source = (amplitudes[0] + x * amplitudes[1]) * fd.exp(-(((x - t) / 0.3) ** 2))
    model = ldt.SPDE(
        u,
        drift=(source * v - 0.01 * u.dx(0) * v.dx(0) - 5 * u * v) * fd.dx(degree=4),
        time=t,
        random={amplitudes: stats.norm(1, 0.1)},
        observable=ldt.MaxInTime(ldt.MaxInSpace(u)),
        times=np.linspace(0, 1, 21),
    )
    return ldt.estimate(model, 1.3 * model.noise_free_value(), starts=1).probability_by([0.95, 1])
