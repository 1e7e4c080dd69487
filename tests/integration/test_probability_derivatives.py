"""Derivatives of log P against differences and exact values."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import grid


def differenced(model, z, parameter, eps=1.0, method="laplace", direction=1.0, step=1e-3, **options):
    values = parameter.dat.data_ro.copy()
    logs = []
    for sign in (1, -1):
        parameter.dat.data[...] = values + sign * step * direction
        logs.append(ldt.estimate(model, z, starts=1, **options).log_probability(eps, method))
    parameter.dat.data[...] = values
    return (logs[0] - logs[1]) / (2 * step)


def test_the_prefactor_alone():
    theta = fd.Constant(0.5)
    estimate = ldt.estimate(problems.brownian(lambda x: x[0] + theta * x[1] ** 2 / 2), 1)
    assert estimate.sensitivity(theta) == approx(0, abs=1e-9)
    assert estimate.log_probability_derivative(theta, 0.01) == approx(1, rel=1e-4)


def test_a_parameter_that_brings_the_first_curvature():
    theta = fd.Constant(0.0)
    estimate = ldt.estimate(problems.brownian(lambda x: x[0] + theta * x[1] ** 2 / 2, steps=4), 1)
    assert estimate.log_probability_derivative(theta, 0.01) == approx(0.5, rel=1e-3)


@pytest.mark.parametrize("method", ["laplace", "form", "hohenbichler"])
def test_an_sde_against_differences(method):
    pair = fd.Constant([4.0, 1.0])
    model = problems.model_sde(100, drift=lambda x: [-x[0] - pair[1] * x[0] * x[1], -pair[0] * x[1] + x[0] ** 2])
    slopes = ldt.estimate(model, 3).log_probability_derivative(pair, 2, method)
    assert slopes == approx([differenced(model, 3, pair, 2, method, unit) for unit in np.eye(2)], rel=1e-3)


def test_the_side_that_is_not_rare():
    mean = fd.Constant(1.0)
    estimate = ldt.estimate(ldt.LimitState(lambda x: x[0], [stats.norm(mean, 1)]), 3, tail="lower")
    assert estimate.log_probability_derivative(mean, method="form") == approx(-stats.norm.pdf(2) / stats.norm.cdf(2))


def test_constants_laws_and_fields_of_a_steady_pde():
    parts, fixed = problems.random_bar_parts()
    model = ldt.RandomPDE(**parts)
    z = 2.5 * model.noise_free_value()
    estimate = ldt.estimate(model, z, starts=1)
    for name in ("gain", "length", "scale"):
        assert estimate.log_probability_derivative(fixed[name]) == approx(differenced(model, z, fixed[name]), rel=2e-3)
    direction = np.linspace(1, -0.5, 6)
    slope = estimate.log_probability_derivative(fixed["shape"]).dat.data_ro @ direction
    assert slope == approx(differenced(model, z, fixed["shape"], direction=direction), rel=2e-3)


def test_an_spde_with_its_step_factor():
    u, v, x = problems.interval(8)
    cubic = fd.Constant(1.0)
    model = ldt.SPDE(
        u,
        drift=(-0.1 * u.dx(0) * v.dx(0) + (u - cubic * u**3) * v) * fd.dx,
        noise=ldt.ModalNoise([v * fd.dx, 2 * x * v * fd.dx]),
        observable=ldt.PointValue(u, [0.5]),
        times=grid(12),
    )
    slope = ldt.estimate(model, 1.5, starts=1).log_probability_derivative(cubic, 0.3)
    assert slope == approx(differenced(model, 1.5, cubic, 0.3, eigenvalues=23), rel=3e-3)


def test_an_event_at_any_time():
    drift = fd.Constant(-2.0)
    model = ldt.SDE(
        initial=[0], drift=lambda x: [drift], sigma=[[1]], observable=ldt.MaxInTime(lambda x: x[0]), times=grid(200, 2)
    )
    assert ldt.estimate(model, 1).log_probability_derivative(drift, 0.25) == approx(8, rel=5e-3)
