"""Saddles, and events with several instantons."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.problems import brownian


def test_a_saddle_is_left_in_both_directions():
    estimate = ldt.estimate(brownian(lambda x: x[0] + x[1] ** 2 / 4), 6)
    assert np.array([(each.rate, each.prefactor) for each in estimate.instantons]) == approx(np.array([(10, 0.25)] * 2))
    assert sorted(each.state(1)[1] for each in estimate.instantons) == approx([-4, 4])
    assert estimate.probability(1) == approx(2 * 0.25 * np.exp(-10) / np.sqrt(2 * np.pi))
    low, high = ldt.importance_sampling(estimate, 1, samples=50_000).interval
    assert low < 8.7637e-6 < high < 1.06 * low


def test_a_saddle_that_is_slightly_tilted_has_two_minima():
    estimate = ldt.estimate(brownian(lambda x: x[0] + x[1] ** 2 / 4 + 1e-3 * x[1]), 6)
    assert [each.rate for each in estimate.instantons] == approx([10 - 0.008, 10 + 0.008], abs=1e-4)


@pytest.mark.parametrize(
    ("observable", "rates"),
    [
        (lambda x: x[0] ** 2, [4.5, 4.5]),
        (lambda x: x[0] ** 4, [1.5, 1.5]),
        (lambda x: x[0] ** 3, [9 ** (2 / 3) / 2]),
        (lambda x: x[0] ** 2 + 8 * x[0] / 10, [(np.sqrt(9.16) + shift) ** 2 / 2 for shift in (-0.4, 0.4)]),
    ],
    ids=["square", "fourth power", "cube", "nearly even"],
)
def test_flat_or_even_observables(observable, rates):
    estimate = ldt.estimate(brownian(observable, size=1), 9)
    assert [each.rate for each in estimate.instantons] == approx(rates)
    assert estimate.determinant == approx(1)


def test_a_circle_of_instantons_is_refused_with_its_rate():
    with pytest.raises(ldt.DegenerateInstantonError, match="symmetry") as caught:
        ldt.estimate(brownian(lambda x: x[0] ** 2 + x[1] ** 2), 5)
    assert caught.value.rate == approx(2.5)


def test_starts_find_an_instanton_that_continuation_misses():
    model = brownian(lambda x: x[0] + fd.max_value(x[1], 0) ** 6 / 100)
    assert ldt.estimate(model, 5, starts=1).rate == approx(12.5)
    w = np.linspace(1, 3, 200_001)
    for starts in (None, 12):
        rates = [each.rate for each in ldt.estimate(model, 5, starts=starts).instantons]
        assert rates == approx([((5 - w**6 / 100) ** 2 + w**2).min() / 2, 12.5])
