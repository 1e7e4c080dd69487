"""The threshold that has a given probability."""

import firedrake as fd
import numpy as np
from scipy.stats import norm

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.problems import brownian


def test_threshold_of_the_model_sde(sde_estimate):
    assert ldt.threshold(sde_estimate.model, 9.017e-6, 0.5).z == approx(3, abs=1e-4)
    lower = ldt.threshold(sde_estimate.model, 1e-60, 0.5, tail="lower")
    assert lower.z < 0 and lower.probability(0.5) == approx(1e-60, rel=1e-5)


def test_threshold_of_a_bounded_and_of_an_even_observable():
    bounded = ldt.threshold(brownian(lambda x: fd.tanh(x[0]), size=1), 1e-4, method="form")
    assert bounded.z == approx(np.tanh(norm.isf(1e-4)), abs=1e-8)
    even = ldt.threshold(brownian(lambda x: x[0] ** 2, size=1), 1e-6, method="breitung")
    assert even.z == approx(norm.isf(5e-7) ** 2)
