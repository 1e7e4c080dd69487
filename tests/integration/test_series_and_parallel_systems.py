"""Series and parallel systems, and families of instantons."""

import firedrake as fd
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import fenics_ldt as ldt

from . import problems, reliability
from .problems import brownian, grid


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


@pytest.mark.filterwarnings("ignore::fenics_ldt.AccuracyWarning")
@pytest.mark.parametrize("name", RELIABILITY)
def test_public_reliability_problems(name):
    estimate = ldt.estimate(normal(RELIABILITY[name], 2), 0, tail="lower")
    assert estimate.probability() == approx(reliability.probability(name), rel=0.25) or not estimate.check()
    sampled = ldt.importance_sampling(estimate, samples=50_000)
    assert sampled.probability == approx(reliability.probability(name), rel=0.1)


def test_max_value_gets_a_hint():
    with pytest.warns(UserWarning, match="MaxOf"):
        ldt.estimate(normal(lambda x: fd.max_value(x[0], x[1] / 2), 2), 4)


def test_branches_of_a_steady_pde(tmp_path):
    u, v, _ = problems.interval(8, 2)
    left, right = fd.Constant(0.0), fd.Constant(0.0)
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


def radius(x):
    return fd.inner(x, x)


@pytest.mark.parametrize(("size", "probability"), [(2, 3.72665e-6), (3, 1.48672e-5)])
def test_spheres_of_brownian_motion(size, probability):
    model = brownian(radius, size, 5)
    with pytest.raises(ldt.DegenerateInstantonError, match="symmetry=True"):
        ldt.estimate(model, 1)
    estimate = ldt.estimate(model, 1, symmetry=True)
    assert estimate.probability(0.04) == approx(probability, rel=5e-3)
    sampled = ldt.importance_sampling(estimate, 0.04, 20_000)
    assert sampled.probability == approx(stats.chi2(size).sf(25), rel=0.06)


def test_a_nonlinear_rotation():
    model = ldt.SDE(
        initial=[0, 0], drift=lambda x: -(1 + radius(x)) * x, sigma=np.eye(2), observable=radius, times=grid(200)
    )
    estimate = ldt.estimate(model, 1, symmetry=True)
    assert (estimate.rate, estimate.determinant) == approx((1.60101, 2.3143), rel=3e-3)
    assert estimate.probability(0.1) == approx(7.3231e-8, rel=1e-2)
    assert estimate.check(0.1, samples=4000)


def test_a_slightly_broken_symmetry():
    estimate = ldt.estimate(brownian(lambda x: x[0] ** 2 + 0.99 * x[1] ** 2, 2, 1), 1, symmetry=True)
    assert estimate.probability(0.04) == approx(3.5021e-6, rel=5e-3)


def test_an_ellipsoid_of_instantons():
    weights = np.array([1, 0.99, 0.97])
    estimate = ldt.estimate(
        brownian(lambda x: sum(w * x[i] ** 2 for i, w in enumerate(weights)), 3, 1), 1, symmetry=True
    )
    directions = np.random.default_rng(0).normal(size=(200_000, 3)) ** 2
    exact = stats.chi2(3).sf(directions.sum(axis=1) / (directions @ weights) / 0.01).mean()
    assert estimate.probability(0.01) == approx(exact, rel=0.025)


def test_symmetry_changes_nothing_for_an_isolated_instanton(sde_estimate):
    estimate = ldt.estimate(sde_estimate.model, 3, symmetry=True)
    assert estimate.probability(0.5) == approx(sde_estimate.probability(0.5))


def test_translations_on_a_mesh_that_breaks_them():
    u, _, drift, common = problems.burgers_parts(10)
    model = ldt.SPDE(u, drift=drift(u), noise=common["noise"], observable=u**2 * fd.dx, times=grid(10))
    estimate = ldt.estimate(model, 4, symmetry=True, starts=1)
    sampled = ldt.importance_sampling(estimate, 0.1, 1500)
    assert estimate.probability(0.1) == approx(sampled.probability, abs=3 * sampled.standard_error, rel=0.1)
    assert sampled.relative_error < 0.1
