"""How often the interval of `probability` holds the truth."""

import pytest

import fenics_ldt as ldt
from tests.support import continuous, known

SEEDS = 200
REFINED_SEEDS = 50


@pytest.mark.parametrize(
    "problem",
    [
        known.sum_of_exponentials,
        known.band,
        known.four_branches,
        known.paraboloid,
        known.random_walk,
        known.both_at_once,
    ],
)
def test_the_interval_covers_the_truth(problem):
    model, z, truth = problem()
    intervals = [ldt.probability(model, z, refine=False, seed=seed).interval for seed in range(SEEDS)]
    covered = sum(low <= truth <= high for low, high in intervals)
    print(f"{problem.__name__}: {covered} of {SEEDS}")
    assert covered >= 0.93 * SEEDS


@pytest.mark.parametrize("problem", [continuous.rough_bar, continuous.relaxation, continuous.brownian_peak])
def test_the_interval_covers_the_continuous_problem(problem):
    model, z, truth = problem()
    intervals = [ldt.probability(model, z, seed=seed).interval for seed in range(REFINED_SEEDS)]
    covered = sum(low <= truth <= high for low, high in intervals)
    print(f"{problem.__name__}: {covered} of {REFINED_SEEDS}")
    assert covered >= 0.9 * REFINED_SEEDS
