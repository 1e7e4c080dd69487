"""The mean and covariance of the paths that lead to an event."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import brownian, grid

TUBE = {
    0.05: ([0.08450, -0.00205], [0.046177, -0.000046, 0.010306]),
    0.5: ([0.89776, 0.06859], [0.199056, 0.030957, 0.037980]),
    0.75: ([1.40835, 0.26947], [0.128928, 0.033674, 0.050921]),
    1: ([1.70919, 0.64541], [0.052445, -0.026222, 0.013111]),
}


@pytest.mark.parametrize("t", TUBE)
def test_tube_of_the_model_sde(sde_estimate, t):
    state, covariance = TUBE[t]
    assert sde_estimate.state(t) == approx(state, abs=2e-5)
    assert sde_estimate.covariance(t)[np.triu_indices(2)] == approx(covariance, rel=1e-3, abs=1e-6)
    assert sde_estimate.variance(t) == approx(covariance[::2], rel=1e-3)


def test_observable_has_no_variance_at_the_end(sde_estimate):
    assert np.array([1, 2]) @ sde_estimate.covariance(1) == approx([0, 0], abs=1e-9)
    variances, (mode,) = sde_estimate.modes(count=2)
    assert variances == approx([0.052445 + 0.013111], rel=1e-3)
    assert np.abs(mode) == approx(np.array([2, 1]) / np.sqrt(5))


def test_brownian_bridge():
    estimate = ldt.estimate(brownian(lambda x: x[0] + x[1] ** 2 / 4, steps=20), 1)
    assert estimate.covariance(0.25, 0.6) == approx(np.diag([0.25 * 0.4, 0.25 + 0.25 * 0.6]), abs=1e-9)
    assert np.abs(estimate.fluctuation(0, 0.33)) == approx([0, 0.33], abs=1e-9)
    assert estimate.variance(0) == approx([0, 0])


def test_drawn_paths_have_the_tube_s_moments(sde_estimate):
    paths = sde_estimate.draw_paths(eps=0.5, count=2000, seed=1, times=[0.5, 1])
    assert paths[:, 1] @ [1, 2] == approx(3)
    assert paths[:, 0].mean(axis=0) == approx(TUBE[0.5][0], abs=0.025)
    assert paths[:, 0].var(axis=0) == approx(0.5 * np.array(TUBE[0.5][1][::2]), rel=0.1)


def test_riccati_on_the_model_sde(sde_estimate):
    result = ldt.riccati(sde_estimate)
    assert result.prefactor == approx(sde_estimate.prefactor, rel=1e-7)
    assert result.covariance[np.triu_indices(2)] == approx(TUBE[1][1], rel=1e-4)


def test_covariance_between_two_times_of_an_spde():
    """One Ornstein-Uhlenbeck mode, conditioned on its final value."""
    parts = problems.heat_parts(16, 2)
    estimate = ldt.estimate(ldt.SPDE(**parts), 3)
    (mode,) = parts["noise"].forms

    def free(t, s):
        return np.exp(-abs(t - s)) * (1 - np.exp(-2 * min(t, s))) / 2

    expected = free(0.3, 0.7) - free(0.3, 1) * free(0.7, 1) / free(1, 1)
    assert estimate.covariance(0.3, 0.7).between(mode, mode) == approx(expected, rel=1e-3)


def test_sampled_part_of_a_variance_is_reported():
    parts = problems.heat_parts(200)
    parts.update(noise=ldt.WhiteNoise(parts["u"].function_space()), times=grid(4))
    estimate = ldt.estimate(ldt.SPDE(**parts), 3, eigenvalues=1)
    exact = ldt.riccati(estimate).covariance
    covariance = estimate.covariance(1, rank=5)
    mass = fd.assemble(fd.TrialFunction(estimate.model.space) * fd.TestFunction(estimate.model.space) * fd.dx).petscmat[
        :, :
    ]
    variances = np.sort(np.linalg.eigvals(exact @ mass).real)[::-1]
    assert covariance.variances == approx(variances[:5], rel=1e-6)
    assert covariance.error == approx(
        variances[5:].sum() / variances.sum(), rel=np.sqrt(2 / 16)
    )  # Its stated deviation.
