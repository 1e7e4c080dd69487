"""Thresholds, sensitivities, random initial states and running observables."""

import firedrake as fd
import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

import fenics_ldt as ldt

from . import problems
from .problems import brownian, grid


def test_threshold_of_the_model_sde(sde_estimate):
    assert ldt.threshold(sde_estimate.model, 9.017e-6, 0.5).z == approx(3, abs=1e-4)
    lower = ldt.threshold(sde_estimate.model, 1e-60, 0.5, tail="lower")
    assert lower.z < 0 and lower.probability(0.5) == approx(1e-60, rel=1e-5)


def test_threshold_of_a_bounded_and_of_an_even_observable():
    bounded = ldt.threshold(brownian(lambda x: fd.tanh(x[0]), size=1), 1e-4, method="form")
    assert bounded.z == approx(np.tanh(norm.isf(1e-4)), abs=1e-8)
    even = ldt.threshold(brownian(lambda x: x[0] ** 2, size=1), 1e-6, method="breitung")
    assert even.z == approx(norm.isf(5e-7) ** 2)


def difference(estimate, parameter, direction=1.0):
    """dI along a direction, from two further instantons."""
    start, rates = parameter.dat.data_ro.copy(), []
    for step in (1e-4, -1e-4):
        parameter.dat.data[...] = start + step * direction
        rates.append(ldt.find_instanton(estimate.model, estimate.z, guess=estimate).rate)
    parameter.dat.data[...] = start
    return (rates[0] - rates[1]) / 2e-4


def test_sensitivities_of_an_sde():
    a, pair = fd.Constant(1.0), fd.Constant([0.5, 2.0])
    model = problems.model_sde(
        100,
        drift=lambda x: [-a * x[0] - x[0] * x[1], -4 * x[1] + a * x[0] ** 2],
        sigma=lambda x: [[1, 0], [0, pair[0] * fd.cos(x[0] / 3)]],
        observable=lambda x: x[0] + pair[1] * x[1],
        running=lambda x: a * x[1] ** 2,
    )
    estimate = ldt.estimate(model, 3)
    assert estimate.sensitivity(a) == approx(difference(estimate, a), rel=1e-6)
    assert estimate.sensitivity(pair) == approx([difference(estimate, pair, unit) for unit in np.eye(2)], rel=1e-6)
    with pytest.raises(ldt.ModelError, match="parameter"):
        estimate.sensitivity(fd.Constant(1.0))


@pytest.mark.parametrize("imex", [False, True])
def test_sensitivities_of_an_spde(imex):
    u, v, x = problems.interval(6)
    u.interpolate(x / 5)
    everywhere, edge = fd.Constant(1.2), fd.Constant(0.1)
    conductivity = fd.Function(u.function_space()).interpolate(0.1 + x / 10)
    diffusion, reaction = -conductivity * u.dx(0) * v.dx(0) * fd.dx, -everywhere * u**3 * v * fd.dx
    model = ldt.SPDE(
        u,
        drift=reaction if imex else reaction + diffusion,
        stiff=diffusion if imex else None,
        mass=everywhere * u * v * fd.dx,
        noise=ldt.ModalNoise([everywhere**2 * x * v * fd.dx]),
        observable=ldt.PointValue(fd.exp(everywhere * u) + conductivity, 0.7),
        running=everywhere * u**2 * fd.dx,
        bcs=fd.DirichletBC(u.function_space(), edge, 1),
        times=grid(10),
        snapshots=3 if imex else None,
    )
    estimate = ldt.estimate(model, 4)
    for constant in (everywhere, edge):
        assert estimate.sensitivity(constant) == approx(difference(estimate, constant), rel=1e-5)
    direction = np.random.default_rng(0).random(7)
    for field in (conductivity, u):
        assert estimate.sensitivity(field).dat.data_ro @ direction == approx(
            difference(estimate, field, direction), rel=1e-5
        )


def test_random_initial_state_and_running_observable_of_an_sde():
    """F = X_1 + int X dt, with X = 2 xi + B, has the variance 16 + 7/3."""
    model = brownian(lambda x: x[0], size=1, steps=200, initial_noise=[[2]], running=lambda x: x[0])
    estimate, variance = ldt.estimate(model, 20), 16 + 7 / 3
    assert estimate.rate == approx(200 / variance, rel=1e-6)
    assert estimate.state(0) == approx([20 * 8 / variance], rel=1e-6)
    assert estimate.variance(0) == approx([4 - 64 / variance], rel=1e-5)
    assert ldt.riccati(estimate).prefactor == approx(estimate.prefactor)
    low, high = ldt.monte_carlo(model, 5, samples=20_000).interval
    assert low < norm.sf(5 / np.sqrt(variance)) < high


def test_random_initial_state_and_running_observable_of_an_spde():
    """With a the mode's amplitude, F = sqrt(2) (a_1 + int a dt) = sqrt(2) (a_0 + B_1)."""
    parts = problems.heat_parts(16, 2)
    model = ldt.SPDE(**parts, initial_noise=parts["noise"], running=parts["observable"])
    estimate = ldt.estimate(model, 6)
    assert estimate.rate == approx(36 / (2 * 4), rel=1e-4)
    assert ldt.riccati(estimate).prefactor == approx(estimate.prefactor)


def test_random_initial_field_in_a_nonlinear_spde():
    parts = problems.reaction_parts(fd.UnitSquareMesh(6, 6))
    field = ldt.MaternNoise(parts["u"].function_space(), length_scale=0.5, smoothness=3)
    model = ldt.SPDE(**parts, times=grid(6), initial_noise=field, snapshots=2)
    assert ldt.verify(model)
    estimate = ldt.estimate(model, 1.5, eigenvalues=3)
    exact = np.linalg.det(np.eye(model.layout.size) - problems.dense_hessian(estimate))
    assert ldt.riccati(estimate).determinant == approx(exact)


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
