"""Published and independently computed values, and exact cases."""

from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
from scipy.stats import norm

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import brownian, grid


def test_model_sde(sde_estimate):
    assert sde_estimate.rate == approx(4.61038, rel=1e-5)
    assert sde_estimate.multiplier == approx(2.66878, rel=1e-5)
    assert sde_estimate.prefactor == approx(0.32301, rel=1e-4)
    assert sde_estimate.probability(0.5) == approx(9.017e-6, rel=2e-4)
    assert sde_estimate.eigenvalues[:5] == approx([-0.16290, 0.06794, 0.03775, -0.03414, 0.02241], abs=1e-5)
    assert sde_estimate.density(0.5) == approx(9.017e-6 * 2.66878 / 0.5, rel=2e-4)
    assert "4.6103" in str(sde_estimate)


def test_model_sde_determinant_takes_few_actions(sde_estimate):
    assert sde_estimate.determinant == approx(1.03947, abs=2e-5)
    assert sde_estimate.counts["Hessian actions"] <= 100


def test_model_sde_lower_tail(sde_estimate):
    lower = ldt.estimate(sde_estimate.model, -1.5)
    assert (lower.rate, lower.multiplier, lower.determinant) == approx((3.15340, -4.9010, 3.3910), rel=3e-5)
    assert lower.density(0.1) > 0


@pytest.mark.parametrize(("method", "value"), [("breitung", 8.593e-6), ("hohenbichler", 8.588e-6), ("tvedt", 8.585e-6)])
def test_second_order_formulas(sde_estimate, method, value):
    assert sde_estimate.probability(0.5, method) == approx(value, rel=1.5e-4)


def test_kdv(kdv_estimate):
    assert kdv_estimate.rate == approx(34.696, rel=1e-4)
    assert kdv_estimate.prefactor == approx(1.079e-2, rel=1e-3)
    assert kdv_estimate.eigenvalues[:4] == approx([-57.40, -0.9963, -0.09913, 0.05054], rel=2e-3)
    assert kdv_estimate.counts["forward solves"] <= 60
    assert fd.PointEvaluator(kdv_estimate.model.space.mesh(), [[1e-9]]).evaluate(kdv_estimate.state(1)) == approx(
        8.39125
    )


def test_kdv_iterations_stay_level_under_refinement(kdv_estimate):
    coarse = ldt.find_instanton(problems.kdv(64, 125), problems.KDV_Z)
    assert coarse.rate == approx(kdv_estimate.rate, rel=5e-3)
    assert abs(coarse.iterations - kdv_estimate.iterations) <= 3


def test_reaction_iterations_stay_level_under_refinement():
    counts = [ldt.find_instanton(problems.reaction(n, 2 * n), 1.5).iterations for n in (4, 8, 16)]
    assert max(counts) - min(counts) <= 1


def test_ornstein_uhlenbeck_is_exact():
    model = ldt.SDE(initial=0, drift=lambda x: [-2 * x[0]], sigma=1, observable=lambda x: x[0], times=grid(1000))
    estimate = ldt.estimate(model, 2)
    variance = (1 - np.exp(-4)) / 4
    assert estimate.rate == approx(2 / variance, rel=1e-6)
    assert estimate.determinant == approx(1, abs=1e-12)
    assert not estimate.eigenvalues.any()
    for method in ("form", "breitung", "hohenbichler", "tvedt"):
        assert estimate.probability(1, method) == approx(norm.sf(2 / np.sqrt(variance)), rel=1e-5)


def test_linear_spde_is_exact():
    estimate = ldt.estimate(ldt.SPDE(**problems.heat_parts(16, 2)), -3, eigenvalues=7)
    assert estimate.rate == approx(9 / (2 * (1 - np.exp(-2))), rel=1e-4)
    assert estimate.eigenvalues.tolist() == [0] * 7
    assert estimate.determinant == approx(1, abs=1e-12)


def test_curved_observable():
    estimate = ldt.estimate(brownian(lambda x: x[0] + x[1] ** 2 / 4), 1)
    assert (estimate.rate, estimate.determinant) == approx((0.5, 0.5))
    assert estimate.eigenvalues[:3] == approx([0.5, 0, 0], abs=1e-9)
    assert ldt.riccati(estimate).determinant == approx(0.5)


def test_noise_space_smaller_than_the_count():
    estimate = ldt.estimate(brownian(lambda x: x[0] + x[1] ** 2 / 4, steps=1), 1, eigenvalues=50)
    assert estimate.eigenvalues == approx([0.5])
    assert estimate.prefactor_error == 0
    assert ldt.estimate(brownian(lambda x: x[0], size=1, steps=1), 2).prefactor == approx(0.5)


def test_multiple_eigenvalues_appear_as_often_as_they_occur():
    model = brownian(lambda x: x[0] + (x[1] ** 2 + x[2] ** 2 + x[3] ** 2) / 4 - x[4] ** 2 / 8, size=5)
    assert ldt.estimate(model, 1, eigenvalues=4).eigenvalues == approx([0.5, 0.5, 0.5, -0.25])


def orders(values):
    return np.log2([abs(a / b) for a, b in pairwise(np.diff(values))])


def test_sde_rate_and_determinant_are_of_second_order():
    model = problems.model_sde()
    estimates = [ldt.estimate(model.with_times(grid(steps) ** 1.3), 3) for steps in (40, 80, 160)]
    assert orders([each.rate for each in estimates]) == approx(2, abs=0.1)
    assert orders([ldt.riccati(each).determinant for each in estimates]) == approx(2, abs=0.2)


@pytest.mark.parametrize("options", [{}, {"scheme": "sdirk2"}, {"imex": True}], ids=str)
def test_spde_rate_is_of_second_order(options):
    model = problems.reaction(**options)
    rates = [ldt.find_instanton(model.with_times(grid(steps) ** 1.2), 1.5).rate for steps in (40, 80, 160)]
    assert orders(rates) == approx(2, abs=0.2)
    limit = ldt.find_instanton(problems.reaction(steps=1000), 1.5).rate
    assert rates[2] + (rates[2] - rates[1]) / 3 == approx(limit, rel=2e-5)


def test_spde_with_uniform_fields_is_the_model_sde():
    mesh = fd.UnitIntervalMesh(2)
    space = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)
    (x, y) = fd.split(u)
    (v, w) = fd.TestFunctions(space)
    model = ldt.SPDE(
        u,
        drift=((-x - x * y) * v + (-4 * y + x**2) * w) * fd.dx,
        noise=ldt.ModalNoise([v * fd.dx, 0.5 * w * fd.dx]),
        observable=(x + 2 * y) * fd.dx,
        times=grid(500),
    )
    assert ldt.estimate(model, 3).probability(0.5) == approx(9.017e-6, rel=1e-3)


def test_a_failed_solve_shortens_the_step():
    """The linear extrapolation to z = 30 would blow up."""
    model = ldt.SDE(initial=0, drift=lambda x: [x[0] ** 2], sigma=1, observable=lambda x: x[0], times=grid(2000))
    u, v, _ = problems.interval(2)
    twin = ldt.SPDE(u, drift=u**2 * v * fd.dx, noise=ldt.ModalNoise(v * fd.dx), observable=u * fd.dx, times=grid(300))
    assert ldt.find_instanton(twin, 30).rate == approx(ldt.find_instanton(model, 30).rate, rel=2e-3)


def test_explicit_time_dependence():
    t = fd.Constant(7.0)
    sde = ldt.SDE(
        initial=0, drift=lambda x: [fd.cos(t)], sigma=[[t]], observable=lambda x: x[0], times=grid(400), time=t
    )
    u, v, _ = problems.interval(2)
    spde = ldt.SPDE(
        u,
        drift=fd.cos(t) * v * fd.dx,
        noise=ldt.ModalNoise(t * v * fd.dx),
        observable=u * fd.dx,
        times=grid(400),
        time=t,
    )
    for model in (sde, spde):
        assert ldt.estimate(model, 3).rate == approx(1.5 * (3 - np.sin(1)) ** 2, rel=1e-5)
    assert float(t) == 7
