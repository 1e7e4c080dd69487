"""A rough law as a field's marginal, and beside noise in time."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support.approx import approx

HISTOGRAM = stats.rv_histogram(np.histogram(np.random.default_rng(2).gumbel(10, 2, 2000), 50), density=False)
OUTLIERS = stats.Mixture([stats.Normal(), stats.Normal(mu=12, sigma=0.3)], weights=[1 - 1e-4, 1e-4])


def mean_of_field(law, length_scale):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(30), "CG", 1)
    u = fd.Function(space)
    load = fd.Function(space, name="load")
    field = ldt.RandomField(ldt.MaternNoise(space, length_scale=length_scale), law)
    residual = (u - load) * fd.TestFunction(space) * fd.dx
    return ldt.RandomPDE(u, residual=residual, random={load: field}, observable=u * fd.dx)


def test_a_field_with_a_histogram():
    estimate = ldt.estimate(mean_of_field(HISTOGRAM, 0.3), 16, starts=1)
    sampled = ldt.importance_sampling(estimate, samples=1000)
    assert 0.6 < estimate.probability() / sampled.probability < 1.6


def test_a_field_whose_outliers_carry_the_probability():
    with pytest.warns(ldt.AccuracyWarning, match="law of 'load' is rough"):
        ldt.estimate(mean_of_field(OUTLIERS, 30.0), 12.1, starts=1)


def test_a_histogram_in_an_sde():
    """x(1) = force + B(1)."""
    force = fd.Constant(0.0)
    model = ldt.SDE(
        initial=[0],
        drift=lambda x: [force],
        sigma=[[1.5]],
        random={force: HISTOGRAM},
        observable=lambda x: x[0],
        times=[0, 0.5, 1],
    )
    y = np.linspace(-8, 8, 4001)
    exact = np.trapezoid(stats.norm.pdf(y) * HISTOGRAM.sf(19 - 1.5 * y), y)
    assert ldt.estimate(model, 19).probability() == approx(exact, rel=0.4)
    assert ldt.monte_carlo(model, 19, samples=400_000).probability == approx(exact, rel=0.05)
