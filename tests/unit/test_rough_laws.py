"""Laws whose density jumps, kinks, has gaps or wiggles: an estimate is right or warns, and samples are right."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from scipy import optimize, special, stats

import fenics_ldt as ldt
from fenics_ldt.inputs.marginals import Law
from tests.support.approx import approx
from tests.support.processes import ROOT

DATA = np.random.default_rng(2).gumbel(10, 2, 2000)


def histogram(bins, **options):
    return stats.rv_histogram(np.histogram(DATA, bins, **options), density=False)


def with_outliers(weight):
    return stats.Mixture([stats.Normal(), stats.Normal(mu=12, sigma=0.3)], weights=[1 - weight, weight])


class KernelEstimate(stats.rv_continuous):
    """It holds its data, so SciPy cannot freeze it."""

    def __init__(self, data, width):
        super().__init__()
        self.data = data
        self.width = width

    def _pdf(self, x):
        return stats.norm.pdf(np.asarray(x)[..., None], self.data, self.width).mean(axis=-1)

    def _cdf(self, x):
        return special.ndtr((np.asarray(x)[..., None] - self.data) / self.width).mean(axis=-1)


class Steps(stats.rv_continuous):
    def _pdf(self, x):
        return np.where(x < 1, 0.9, np.where(x < 2, 0, 0.1))


ROUGH = {
    "5 bins": histogram(5),
    "50 bins": histogram(50),
    "500 bins": histogram(500),
    "empty outer bins": histogram(40, range=(-10, 50)),
    "gap": stats.rv_histogram(([55, 0, 45], [0, 1, 10, 11]), density=False),
    "triangular": stats.triang(0.95, scale=10),
    "trapezoidal": stats.trapezoid(0.2, 0.8, scale=8),
    "laplace": stats.laplace(0, 2),
    "outliers": with_outliers(1e-4),
    "kernel estimate": KernelEstimate(DATA[:50], 0.1),
    "only a density": Steps(a=0, b=3),
}


def above(law, x):
    if isinstance(law, Steps):
        return np.interp(x, [0, 1, 2, 3], [1, 0.1, 0.1, 0])
    return law.sf(x) if hasattr(law, "sf") else law.ccdf(x)


def level(law, deviation, probability):
    """That the sum of the law and a normal number exceeds so often."""
    y = np.linspace(-7, 7, 1401)
    return optimize.brentq(
        lambda z: np.trapezoid(stats.norm.pdf(y) * above(law, z - deviation * y), y) - probability, 0, 400, xtol=1e-5
    )


def total(x):
    return x[0] + x[1]


@pytest.mark.parametrize("name", ROUGH)
def test_samples_have_the_laws_own_quantiles(name):
    eta = np.linspace(-4, 5.5, 501)
    values = Law("law", ROUGH[name]).marginal().exact(eta)
    assert -special.ndtri(above(ROUGH[name], values)) == approx(eta, abs=2e-3)


@pytest.mark.parametrize("name", ROUGH)
def test_estimates_are_right_or_warn(name):
    deviation = fd.Constant(1.0)
    model = ldt.LimitState(total, [ROUGH[name], stats.norm(0, deviation)])
    for value, probability in ((0.3, 1e-5), (1.5, 3e-3)):
        deviation.assign(value)
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            ratio = ldt.estimate(model, level(ROUGH[name], value, probability)).probability() / probability
        is_flagged = any("law of 'x[0]' is rough" in str(each.message) for each in warned)
        assert not 0.8 < ratio < 1.25 if is_flagged else 0.5 < ratio < 2


def test_the_warning_gives_the_factor_and_its_remedy_is_right():
    model = ldt.LimitState(total, [with_outliers(1e-4), stats.norm(0, 0.75)])
    z = level(with_outliers(1e-4), 0.75, 1e-5)
    with pytest.warns(ldt.AccuracyWarning, match=r"too low by a factor of about 4\.\d.*subset_simulation"):
        estimate = ldt.estimate(model, z)
    assert 4 < 1e-5 / estimate.probability() < 5
    assert ldt.importance_sampling(estimate, samples=100_000).probability == approx(1e-5, rel=0.05)


@pytest.mark.parametrize("name", ["500 bins", "gap"])
def test_samplers(name):
    model = ldt.LimitState(total, [ROUGH[name], stats.norm(0, 0.1)])
    z = level(ROUGH[name], 0.1, 5e-3)
    assert ldt.monte_carlo(model, z, samples=1_000_000).probability == approx(5e-3, rel=0.05)
    assert ldt.subset_simulation(model, z, samples=50_000).probability == approx(5e-3, rel=0.15)


def test_the_side_of_a_level_in_a_gap_goes_by_the_true_median():
    model = ldt.LimitState(total, [ROUGH["gap"], stats.norm(0, 0.1)])
    assert ldt.monte_carlo(model, 2, samples=20_000).probability == approx(0.45, rel=0.03)


@pytest.mark.parametrize("name", ["50 bins", "500 bins", "gap", "laplace"])
def test_no_alarm_for_an_input_that_hardly_matters(name):
    model = ldt.LimitState(total, [ROUGH[name], stats.norm(0, 40)])
    assert 1 / 1.5 < ldt.estimate(model, level(ROUGH[name], 40, 1e-5)).probability() / 1e-5 < 1.5


@pytest.mark.parametrize(
    "law",
    [
        *(stats.gumbel_r(10, 2), stats.weibull_min(0.5), stats.weibull_min(12), stats.gamma(0.1), stats.gamma(50)),
        *(stats.beta(0.5, 0.5), stats.beta(2, 5), stats.uniform(1e6, 1), stats.truncnorm(-3, 3), stats.t(3)),
        *(stats.truncnorm(-5, 5), stats.pareto(3), stats.invweibull(4), stats.logistic(), stats.Uniform(a=1, b=2)),
    ],
)
def test_ordinary_laws_are_left_alone(law):
    marginal = Law("law", law).marginal()
    assert not marginal.is_smoothed and not marginal.is_rough(6)


def test_correlated_histograms():
    laws = [ROUGH["50 bins"], ROUGH["5 bins"]]
    scores = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 1_000_000).T
    sums = sum(law.ppf(special.ndtr(each)) for law, each in zip(laws, scores, strict=True))
    estimate = ldt.estimate(ldt.LimitState(total, ldt.Correlated(laws, 0.5)), np.quantile(sums, 0.998))
    assert 1 / 1.5 < estimate.probability() / 0.002 < 1.5


def test_a_released_file_keeps_its_table():
    """Saved by release 0.2, with starts=1."""
    law = stats.rv_histogram(([3, 9, 14, 11, 6, 4, 1, 2, 0, 1], np.arange(11.0)), density=False)
    model = ldt.LimitState(total, [law, stats.norm(0, 1.5)])
    with pytest.warns(ldt.AccuracyWarning, match="earlier table of a rough law"):
        saved = ldt.load(ROOT / "tests" / "data" / "histogram_v2.h5", model)
    assert saved.probability() == approx(0.005339379712625284)
    assert saved.design_point[0] == approx(9.029161702122737)
    assert 0.5 < ldt.estimate(model, level(law, 1.5, 3e-3)).probability() / 3e-3 < 2
