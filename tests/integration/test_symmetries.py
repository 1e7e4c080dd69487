"""Families of instantons that a symmetry brings."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import brownian, grid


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
