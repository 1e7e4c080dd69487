"""Formulas in random numbers, against exact values and OpenTURNS."""

import math

import firedrake as fd
import numpy as np
import openturns as ot
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support.approx import approx


def test_one_exponential():
    model = ldt.LimitState(lambda x: x[0], [stats.expon()])
    estimate = ldt.estimate(model, 15)
    assert estimate.rate == approx(12.4373, rel=1e-5)
    assert estimate.probability(method="form") == approx(np.exp(-15), rel=1e-7)
    assert ldt.estimate(model, 450).log_probability(method="form") == approx(-450, rel=1e-9)
    assert ldt.threshold(model, 1e-9, method="form").z == approx(9 * np.log(10), rel=1e-6)


def test_sum_of_exponentials():
    estimate = ldt.estimate(ldt.LimitState(lambda x: x[0] + x[1], [stats.expon()] * 2), 15)
    assert (estimate.rate, estimate.eigenvalues[0]) == approx((10.6408, 0.8665), rel=1e-4)
    assert estimate.probability(method="breitung") == approx(5.4262e-6, rel=1e-4)
    assert estimate.controls == approx([7.5, 7.5])
    sampled = ldt.importance_sampling(estimate, samples=100_000)
    assert sampled.probability == approx(16 * np.exp(-15), abs=3 * sampled.standard_error)
    subset = ldt.subset_simulation(estimate.model, 15)
    assert subset.interval[0] < 16 * np.exp(-15) < subset.interval[1]


def test_product_of_correlated_lognormals():
    laws = [stats.lognorm(0.3), stats.lognorm(0.4)]
    for rho in (0, -0.4):
        estimate = ldt.estimate(ldt.LimitState(lambda x: x[0] * x[1], ldt.Correlated(laws, rho)), 10)
        assert estimate.probability(method="tvedt") == approx(stats.norm.sf(np.log(10) / (0.25 + 0.24 * rho) ** 0.5))
        assert estimate.check()


PROBLEMS = {
    "beam": (
        lambda x: x[0] * x[1] - x[2] * x[3] / 4,
        [stats.lognorm(0.1, scale=300), stats.weibull_min(12, scale=1.1), stats.gumbel_r(90, 12), stats.uniform(3, 2)],
        [ot.LogNormal(np.log(300), 0.1), ot.WeibullMin(1.1, 12), ot.Gumbel(12, 90), ot.Uniform(3, 5)],
        np.eye(4),
    ),
    "column": (
        lambda x: 1 - x[0] / (28 * x[2]) - (x[1] / (9 * x[2])) ** 2,
        [stats.gumbel_r(40, 6), stats.gamma(20, scale=0.6), stats.lognorm(0.08, scale=5)],
        [ot.Gumbel(6, 40), ot.Gamma(20, 1 / 0.6), ot.LogNormal(np.log(5), 0.08)],
        [[1, 0.5, -0.2], [0.5, 1, 0], [-0.2, 0, 1]],
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_against_openturns(name):
    margin, laws, marginals, correlation = PROBLEMS[name]
    estimate = ldt.estimate(ldt.LimitState(margin, ldt.Correlated(laws, correlation)), 0, tail="lower")

    names = [f"x{index}" for index in range(len(laws))]
    formula = {"beam": "x0 * x1 - x2 * x3 / 4", "column": "1 - x0 / (28 * x2) - (x1 / (9 * x2))^2"}[name]
    law = ot.JointDistribution(marginals, ot.NormalCopula(ot.CorrelationMatrix(np.array(correlation, dtype=float))))
    output = ot.CompositeRandomVector(ot.SymbolicFunction(names, [formula]), ot.RandomVector(law))
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(law.getMean())
    for kind in ("Absolute", "Relative", "Residual", "Constraint"):
        getattr(solver, f"setMaximum{kind}Error")(1e-10)
    algorithm = ot.SORM(solver, ot.ThresholdEvent(output, ot.Less(), 0.0))
    algorithm.run()
    peer = algorithm.getResult()

    assert (2 * estimate.rate) ** 0.5 == approx(peer.getHasoferReliabilityIndex(), rel=1e-7)
    assert estimate.controls == approx(list(peer.getPhysicalSpaceDesignPoint()), rel=1e-5)
    for method, kind in (("whitened", peer.CLASSICAL), ("elliptical", peer.ELLIPTICAL)):
        assert list(estimate.importance(method).values()) == approx(list(peer.getImportanceFactors(kind)), abs=1e-5)
    for method in ("Breitung", "Hohenbichler", "Tvedt"):
        assert estimate.probability(method=method) == approx(getattr(peer, f"getEventProbability{method}")(), rel=1e-4)


def test_sensitivities_to_the_parameters_of_a_law():
    """A Gumbel load over a capacity has log P = log(1 - exp(-exp(-(capacity - loc) / scale)))."""
    loc = fd.Constant(10.0)
    scale = fd.Constant(2.0)
    capacity = fd.Constant(40.0)
    model = ldt.LimitState(lambda x: x[0] / capacity, [stats.gumbel_r(loc, scale=scale)])
    estimate = ldt.estimate(model, 1)

    def rate(loc, scale, capacity):
        return stats.norm.isf(stats.gumbel_r.sf(capacity, loc, scale)) ** 2 / 2

    point = np.array([10, 2, 40])
    exact = [(rate(*point + step) - rate(*point - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert [estimate.sensitivity(each) for each in (loc, scale, capacity)] == approx(exact, rel=1e-6)
    loc.assign(12)
    assert ldt.estimate(model, 1).rate == approx(rate(12, 2, 40))
    assert estimate.design_point[0] == approx(40)


def test_a_law_holds_at_one_strength(tmp_path):
    model = ldt.LimitState(lambda x: x[0] - x[1], [stats.gumbel_r(), stats.norm(9)])
    estimate = ldt.estimate(model, 0)
    estimate.save(tmp_path / "result.h5")
    loaded = ldt.load(tmp_path / "result.h5")
    assert loaded.design_point["x[0]"] == estimate.design_point[0]
    assert loaded.importance()["x[1]"] == estimate.importance()[1]
    assert str(loaded) == str(estimate) and "x[0] = " in str(loaded)
    for ask in (
        lambda: estimate.probability(0.5),
        lambda: loaded.density(0.5),
        lambda: estimate.check(0.5),
        lambda: ldt.monte_carlo(model, 0, 4),
        lambda: ldt.importance_sampling(estimate, 0.5),
        lambda: ldt.subset_simulation(model, 0, 2, 500),
        lambda: ldt.threshold(model, 1e-4, 0.5),
    ):
        with pytest.warns(ldt.AccuracyWarning, match="only at eps = 1"):
            ask()


def test_beyond_a_bounded_support():
    model = ldt.LimitState(lambda x: x[0] + x[1], [stats.uniform(1, 1), stats.beta(2, 3)])
    for z, bound in ((3.5, "cannot exceed 2"), (0.5, "cannot fall below 1")):
        with pytest.raises(ldt.ModelError, match=f"bounded support.*{bound}"):
            ldt.estimate(model, z)
    with pytest.raises(ldt.ModelError, match="bounded support"):
        ldt.estimate(ldt.LimitState(lambda x: x[0], [stats.lognorm(0.5)]), -1)
    with pytest.warns(ldt.AccuracyWarning, match="bounded support"):
        curve = ldt.sweep(model, [2.9, 3.1])
    assert curve[0] and not curve[1]


@pytest.mark.parametrize(
    ("message", "function", "laws"),
    [
        ("is discrete", lambda x: x[0], lambda: [stats.poisson(3)]),
        ("must be a continuous law", lambda x: x[0], lambda: [stats.multivariate_normal([0, 0])]),
        ("must be a continuous law", lambda x: x[0], lambda: [stats.gamma]),
        ("invalid parameters", lambda x: x[0], lambda: [stats.norm(0, -1)]),
        ("arrays as parameters", lambda x: x[0], lambda: [stats.norm([0, 1])]),
        ("is empty", lambda x: 1, list),
        ("not positive definite", lambda x: x[0], lambda: ldt.Correlated([stats.norm()] * 2, 1.2)),
        ("ones on its diagonal", lambda x: x[0], lambda: ldt.Correlated([stats.norm()] * 2, 2 * np.eye(2))),
        ("those of math", lambda x: x[0] + math.exp(x[1]), lambda: [stats.norm()] * 2),
        ("failed on UFL", lambda x: x[2], lambda: [stats.norm()] * 2),
        ("one scalar", lambda x: x, lambda: [stats.norm()] * 2),
        ("does not depend", lambda x: 3, lambda: [stats.norm()]),
    ],
)
def test_refusals(message, function, laws):
    with pytest.raises(ldt.ModelError, match=message):
        ldt.LimitState(function, laws())
