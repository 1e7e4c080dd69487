"""Random initial states, also with running observables."""

import firedrake as fd
import numpy as np
from scipy.stats import norm

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import brownian, grid


def test_random_initial_state_and_running_observable_of_an_sde():
    """F = X_1 + int X dt, with X = 2 xi + B, has the variance 16 + 7/3."""
    model = brownian(lambda x: x[0], size=1, steps=200, initial_noise=[[2]], running=lambda x: x[0])
    estimate = ldt.estimate(model, 20)
    variance = 16 + 7 / 3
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
