"""Series and parallel systems."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support import problems, reliability
from tests.support.approx import approx
from tests.support.problems import brownian


def normal(function, size):
    return ldt.LimitState(function, [stats.norm()] * size)


def curved(x):
    return x[0] + 0.2 * x[2] ** 2


def tilted(x):
    return (x[0] + np.sqrt(3) * x[1]) / 2 - 0.05 * x[2] ** 2


def test_nearly_parallel_branches_count_once():
    model = normal(lambda x: ldt.MaxOf(x[0], 0.99 * x[0] + np.sqrt(1 - 0.99**2) * x[1]), 2)
    estimate = ldt.estimate(model, 4)
    assert estimate.probability(method="breitung") == approx(3.9128e-5, rel=2e-3)
    assert estimate.branches() == approx({(0,): 0.5, (1,): 0.5})


def test_either_of_two_curved_branches():
    estimate = ldt.estimate(brownian(ldt.MaxOf(curved, tilted), 3, 1), 1)
    assert estimate.probability(0.05, "breitung") == approx(
        8.6908e-6 - 3.1381e-8, rel=1e-3
    )  # Both, less their overlap.


def test_both_of_two_curved_branches():
    estimate = ldt.estimate(brownian(ldt.MinOf(curved, tilted), 3, 1), 1)
    assert (estimate.rate, estimate.determinant) == approx((2 / 3, 0.8))
    assert estimate.probability(0.05) == approx(3.1351e-8, rel=2e-3)
    assert estimate.branches(0.05) == {(0, 1): 1}
    assert ldt.importance_sampling(estimate, 0.05, 20_000).probability == approx(3.1381e-8, rel=0.1)
    assert estimate.check(0.05)


def test_two_times_at_once():
    model = brownian(ldt.MinOf(ldt.At(lambda x: x[0], 0.5) / 0.75, lambda x: x[0]), 1)
    estimate = ldt.estimate(model, 1)
    assert (estimate.rate, estimate.probability(0.04)) == approx((0.625, 3.33832e-9), rel=2e-3)


def test_the_lower_tail_turns_any_into_all():
    estimate = ldt.estimate(normal(lambda x: ldt.MaxOf(x[0], x[1], x[2]), 3), -2)
    assert estimate.probability() == approx(stats.norm.sf(2) ** 3, rel=2e-3)


def test_nested_systems():
    model = normal(lambda x: ldt.MaxOf(ldt.MinOf(x[0], x[1]), x[2] / 1.5, ldt.MinOf(x[0], 2 + x[3])), 4)
    q = stats.norm.sf
    exact = 1 - (1 - q(4.5)) * (1 - q(3) * (1 - (1 - q(3)) * (1 - q(1))))
    assert ldt.estimate(model, 3).probability(method="breitung") == approx(exact, rel=0.02)


RELIABILITY = {
    "RP25": lambda u: ldt.MaxOf(u[0] ** 2 - 8 * u[1] + 16, -16 * u[0] + u[1] + 32),
    "RP57": lambda u: ldt.MinOf(
        ldt.MaxOf(3 - u[0] ** 2 + u[1] ** 3, 2 - u[0] - 8 * u[1]), (u[0] + 3) ** 2 + (u[1] + 3) ** 2 - 4
    ),
}


@pytest.mark.parametrize("name", RELIABILITY)
def test_public_reliability_problems(name):
    estimate = ldt.estimate(normal(RELIABILITY[name], 2), 0, tail="lower")
    if name == "RP25":
        assert estimate.probability() == approx(reliability.probability(name), rel=0.1)
        assert estimate.check()
    else:
        # At a probability of 3 %, the asymptotic formula is a third too high, and the check must say so.
        assert estimate.probability() == approx(reliability.probability(name), rel=0.4)
        with pytest.warns(ldt.AccuracyWarning, match="sampling"):
            assert estimate.check().troubles == ["sampling"]
    sampled = ldt.importance_sampling(estimate, samples=50_000)
    assert sampled.probability == approx(reliability.probability(name), rel=0.1)


def test_max_value_gets_a_hint():
    with pytest.warns(UserWarning, match="MaxOf"):
        ldt.estimate(normal(lambda x: fd.max_value(x[0], x[1] / 2), 2), 4)


def test_branches_of_a_steady_pde(tmp_path):
    u, v, _ = problems.interval(8, 2)
    left = fd.Constant(0.0)
    right = fd.Constant(0.0)
    parts = {
        "residual": u.dx(0) * v.dx(0) * fd.dx,
        "bcs": [fd.DirichletBC(u.function_space(), *pair) for pair in ((left, 1), (right, 2))],
        "random": {left: stats.norm(), right: stats.norm()},
    }
    ends = [ldt.PointValue(u, [place]) for place in (0, 1)]
    model = ldt.RandomPDE(u, observable=ldt.MaxOf(ldt.MinOf(*ends), -ends[0] / 1.5), **parts)
    assert ldt.verify(model)
    ldt.estimate(model, 3).save(tmp_path / "system.h5")
    loaded = ldt.load(tmp_path / "system.h5", model)
    assert loaded.probability(method="breitung") == approx(stats.norm.sf(3) ** 2 + stats.norm.sf(4.5), rel=2e-3)
    assert loaded.design_point[left] == approx(3)
