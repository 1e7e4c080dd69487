"""Riccati, transition tubes, sweeps and the dual problem."""

import csv

import firedrake as fd
import numpy as np
import pytest
from pytest import approx

import fenics_ldt as ldt

from . import problems
from .problems import brownian, grid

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


def test_riccati_with_a_mass_matrix_and_a_curved_observable(reaction_estimate):
    result = ldt.riccati(reaction_estimate)
    assert result.determinant == approx(np.linalg.det(np.eye(36) - problems.dense_hessian(reaction_estimate)))
    variance = reaction_estimate.variance(1)
    assert variance.dat.data_ro == approx(result.covariance.diagonal(), rel=1e-8)
    covariance, space = reaction_estimate.covariance(1), reaction_estimate.model.space
    load = fd.assemble(fd.TestFunction(space) * fd.dx)
    assert covariance.apply(load).dat.data_ro == approx(result.covariance @ load.dat.data_ro, abs=1e-10)
    low_rank = sum(np.outer(left.dat.data_ro, right.dat.data_ro) for left, right in covariance.factors)
    assert low_rank == approx(result.covariance, abs=1e-8)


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


def test_riccati_on_kdv():
    estimate = ldt.estimate(problems.kdv(64, 125), problems.KDV_Z, starts=1)
    result = ldt.riccati(estimate)
    assert result.prefactor == approx(estimate.prefactor, rel=1e-3)
    variance = estimate.variance(1)
    at_wave, beside = fd.PointEvaluator(variance.function_space().mesh(), [[1e-9], [0.2]]).evaluate(variance)
    assert abs(at_wave) < 1e-9 * beside


def test_riccati_passes_a_removable_singularity():
    """Without the constraint, the running part alone would be unstable after t = pi / 4."""
    model = brownian(lambda x: x[0] - 20 * x[1] ** 2, size=2, steps=200, running=lambda x: 2 * x[1] ** 2)
    estimate = ldt.estimate(model, 1)
    result = ldt.riccati(estimate)
    assert result.singularities == approx([np.pi / 4], abs=0.01)
    assert result.determinant == approx(np.cos(2) + 20 * np.sin(2), rel=1e-3)
    assert result.prefactor == approx(estimate.prefactor, rel=1e-4)


def test_riccati_takes_a_large_state_at_low_rank_but_refuses_its_dense_covariance():
    parts = problems.heat_parts(200_000)
    estimate = ldt.estimate(ldt.SPDE(**{**parts, "times": grid(2)}), 3)
    result = ldt.riccati(estimate)
    assert (result.rank, result.determinant) == (8, approx(1))
    with pytest.raises(ldt.ModelError, match="200001 unknowns needs about"):
        _ = result.covariance


def test_sweep_in_any_order_and_both_tails(sde_estimate, tmp_path):
    zs = [3.01, -1.5, 2.99, 0, 3]
    with pytest.warns(ldt.AccuracyWarning, match="no estimate for z = 0"):
        results = ldt.sweep(sde_estimate.model, zs)
    assert results[3] is None and isinstance(results.failures[0], ldt.ModelError)
    assert [results[1].rate, results[4].rate] == approx([3.15340, 4.61038], rel=1e-5)
    assert (results[0].rate - results[2].rate) / 0.02 == approx(results[4].multiplier, rel=1e-5)
    assert results[4].counts["forward solves"] < sde_estimate.counts["forward solves"]
    results.to_csv(tmp_path / "sweep.csv", eps=0.5)
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert float(rows[4]["probability(eps=0.5)"]) == approx(9.017e-6, rel=2e-4)
    assert rows[3]["rate"] == "" and "noise-free" in rows[3]["failure"]


def test_an_unreachable_threshold_does_not_lose_the_others():
    with pytest.warns(ldt.AccuracyWarning, match="unreachable"):
        results = ldt.sweep(brownian(lambda x: fd.tanh(x[0]), size=1), (1.5, 0.9))
    assert np.isnan(results.rates[0])
    assert results.rates[1] == approx(np.arctanh(0.9) ** 2 / 2)


def test_kdv_sweep_crosses_the_non_convex_range():
    zs = np.array([8.39125, 1, 2, 2.02, 3, 5])
    results = ldt.sweep(problems.kdv(64, 125), zs, eigenvalues=12, starts=1)
    assert results[0].rate == approx(34.696, rel=5e-3)
    assert results.multipliers[4] < results.multipliers[2]
    assert (results[3].rate - results[2].rate) / 0.02 == approx(results.multipliers[2:4].mean(), rel=1e-4)


@pytest.mark.slow
def test_kdv_far_out():
    model = problems.kdv(384, 3000)
    far, _ = ldt.sweep(model, [30, 10])
    near = ldt.find_instanton(model, 29.9, guess=far)
    assert (far.rate - near.rate) / 0.1 == approx((far.multiplier + near.multiplier) / 2, rel=1e-4)
    assert ldt.find_instanton(model, 30).rate == approx(far.rate, rel=1e-7)


@pytest.mark.slow
def test_riccati_passes_the_singularity_of_kdv():
    estimate = ldt.estimate(problems.kdv(128, 500), 16)
    result = ldt.riccati(estimate)
    assert result.singularities
    assert result.prefactor == approx(estimate.prefactor, rel=1e-3)


def test_moment_generating_function_of_a_quadratic():
    result = ldt.moment_generating_function(brownian(lambda x: x[0] + x[1] ** 2 / 4), 1.5)
    assert result.value(eps=0.5) == approx(np.exp(1.5**2) / np.sqrt(1 - 0.75))
    with pytest.raises(ldt.ConvergenceError, match="infinite"):
        ldt.moment_generating_function(brownian(lambda x: x[0] + x[1] ** 2 / 4), 3)


def test_dual_prefactor_gives_the_tail_s(sde_estimate):
    """C = R sqrt(I'') / lambda."""
    below, at, above = (
        ldt.moment_generating_function(sde_estimate.model, sde_estimate.multiplier + shift)
        for shift in (-1e-3, 0, 1e-3)
    )
    assert at.z == approx(3)
    assert at.prefactor * np.sqrt(2e-3 / (above.z - below.z)) / at.multiplier == approx(0.32301, rel=1e-4)
