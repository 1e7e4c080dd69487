import numpy as np
import pytest
from scipy.stats import binom, binomtest, norm

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx, covers
from tests.support.problems import brownian, grid


def test_importance_sampling_of_the_model_sde(sde_estimate):
    result = ldt.importance_sampling(sde_estimate, 0.5, samples=100_000, seed=1)
    assert covers(result, 8.62e-6)
    assert result.relative_error == approx(2.2 / np.sqrt(100_000), rel=0.1)
    assert result.effective_sample_size == approx(100_000 / (1 + 2.2**2), rel=0.15)


def test_intervals_cover_at_their_stated_rate():
    model = brownian(lambda x: x[0], size=1, steps=2)
    trials = 400
    estimate = ldt.estimate(model, 4)
    with ldt.quiet():
        direct = [
            covers(ldt.monte_carlo(model, 1.5, 1, 1000, seed, confidence=0.9), norm.sf(1.5)) for seed in range(trials)
        ]
        shifted = [
            covers(ldt.importance_sampling(estimate, 1, 1000, seed, confidence=0.9), norm.sf(4))
            for seed in range(trials)
        ]
    low, high = binom.interval(0.999, trials, 0.9)
    assert low <= sum(direct) <= high
    assert low <= sum(shifted) <= high


def test_direct_sampling_of_both_tails_with_wilson_intervals():
    lower, upper = ldt.monte_carlo(brownian(lambda x: x[0], size=1), [-1, 0.5], eps=0.25, samples=1e5, seed=3)
    assert covers(lower, norm.sf(2)) and covers(upper, norm.sf(1))
    assert lower.interval == approx(tuple(binomtest(lower.hits, 100_000).proportion_ci(method="wilson")))


def test_widening_lowers_the_variance():
    model = brownian(lambda x: x[0] + x[1] ** 2 / 10, steps=1)
    estimate = ldt.estimate(model, 4)
    widened = ldt.importance_sampling(estimate, 0.25, samples=50_000)
    estimate.minima[0].curvature.values[:] = 0
    assert (
        widened.effective_sample_size
        > 2 * ldt.importance_sampling(estimate, 0.25, samples=50_000).effective_sample_size
    )


def test_weights_stay_finite_far_below_the_smallest_float():
    estimate = ldt.estimate(brownian(lambda x: x[0], size=1, steps=2), 60)
    with pytest.warns(ldt.AccuracyWarning, match="underflows"):
        result = ldt.importance_sampling(estimate, 1, samples=100_000)
    assert result.log_probability == approx(norm.logsf(60), abs=3 * result.relative_error)


def test_weighted_paths_are_conditioned_on_the_event():
    estimate = ldt.estimate(brownian(lambda x: x[0], size=1, steps=4), 3)
    result = ldt.importance_sampling(estimate, 1, samples=4000, paths=1500, times=[0.5, 1])
    assert result.paths.shape == (1500, 2, 1) and result.paths[:, 1].min() >= 3
    mean = norm.pdf(3) / norm.sf(3)
    assert result.weights @ result.paths[:, :, 0] == approx([mean / 2, mean], abs=0.05)


def test_failed_samples_are_counted_and_widen_the_interval():
    model = ldt.SDE(initial=0, drift=lambda x: [x[0] ** 2], sigma=1, observable=lambda x: x[0], times=grid(100))
    with pytest.warns(ldt.AccuracyWarning, match="solve failed for"):
        result = ldt.monte_carlo(model, 5, 1, samples=5000)
    assert result.failures > 50
    assert result.interval[1] > (result.hits + result.failures) / 5000


def test_spde_sampling_agrees_with_the_exact_tail():
    estimate = ldt.estimate(ldt.SPDE(**{**problems.heat_parts(), "times": grid(10)}), 4)
    assert covers(ldt.importance_sampling(estimate, 1, samples=1000, confidence=0.99), estimate.probability(1, "form"))
    assert covers(
        ldt.monte_carlo(estimate.model, 4, 16, samples=1000, confidence=0.99), estimate.probability(16, "form")
    )
