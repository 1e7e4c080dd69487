import warnings

import firedrake as fd
import numpy as np
import pytest
from scipy.stats import binom, norm

import fenics_ldt as ldt
from tests.support import problems, reliability
from tests.support.approx import approx, covers
from tests.support.problems import brownian, grid


@pytest.mark.parametrize("name", reliability.PROBLEMS)
def test_reliability_problems(name):
    result = ldt.subset_simulation(reliability.model(name), 0, samples=50_000, tail="lower", confidence=0.99)
    assert covers(result, reliability.probability(name))
    assert result.relative_error < 0.12


@pytest.mark.parametrize("name", ["RP25", "RP31", "RP54"])
def test_the_interval_is_honest_and_no_wider_than_it_must_be(name):
    model = reliability.model(name)
    truth = reliability.probability(name)
    with ldt.quiet(), warnings.catch_warnings(action="ignore"):
        results = [ldt.subset_simulation(model, 0, samples=2000, seed=seed, tail="lower") for seed in range(100)]
    logs, widths = np.log([[each.probability, each.interval[1] / each.interval[0]] for each in results]).T
    assert sum(covers(each, truth) for each in results) >= binom.ppf(0.01, 100, 0.95)
    assert np.median(widths) < 1.4 * 2 * 1.96 * logs.std()
    assert np.exp(logs).mean() == approx(truth, rel=0.3 * logs.std())


def test_the_error_does_not_grow_with_the_dimension():
    few, many = (ldt.subset_simulation(brownian(lambda x: x[0], 1, steps), 4, samples=3000) for steps in (2, 2000))
    assert covers(few, norm.sf(4)) and covers(many, norm.sf(4))
    assert many.relative_error < 1.3 * few.relative_error


def test_far_out_and_in_other_units():
    result = ldt.subset_simulation(brownian(lambda x: 1e9 * x[0], 1, 2), -9e6, eps=1e-6)
    assert covers(result, norm.sf(9)) and len(result.levels) in (18, 19)
    assert result.interval[1] < 20 * result.interval[0]


def test_an_observable_with_steps():
    stairs = brownian(lambda x: sum(fd.conditional(x[0] > edge, 1, 0) for edge in (0, 2, 2.2, 3, 4)), 1, 2)
    assert covers(ldt.subset_simulation(stairs, 5), norm.sf(4))


def test_a_level_that_is_not_reached_gives_a_bound():
    with pytest.warns(ldt.AccuracyWarning, match="No sample reached z"):
        result = ldt.subset_simulation(brownian(lambda x: fd.min_value(x[0], 3), 1, 2), 4, samples=2000)
    assert result.probability == 0 and 0 < result.interval[1] < norm.sf(3)


def test_failed_solves_widen_the_interval():
    with pytest.warns(ldt.AccuracyWarning, match="solve failed"):
        result = ldt.subset_simulation(brownian(lambda x: -fd.sqrt(3.5 - x[0]), 1, 2), -np.sqrt(0.5))
    assert covers(result, norm.sf(3)) and covers(result, norm.sf(3) - norm.sf(3.5))


def test_an_spde_goes_on_from_its_folder(tmp_path):
    model = ldt.SPDE(**{**problems.heat_parts(), "times": grid(3)})
    z = 3 / np.sqrt(2 * ldt.estimate(model, 1).rate)
    first = ldt.subset_simulation(model, z, samples=600, output=tmp_path)
    assert covers(first, norm.sf(3))
    max(tmp_path.rglob("tally.h5")).unlink()
    before = model.counts["forward solves"]
    assert ldt.subset_simulation(model, z, samples=600, output=tmp_path) == first
    assert 500 < model.counts["forward solves"] - before < 700
