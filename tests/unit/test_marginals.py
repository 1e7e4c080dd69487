"""The map from a normal number to one with any law, against closed forms up to 30 deviations out."""

import numpy as np
import pytest
from scipy import special, stats

from fenics_ldt.inputs.marginals import Law
from tests.support.approx import approx

ETA = np.array([-30, -21.3, -9.5, -4.1, -1.7, -0.2, 0, 0.6, 2.5, 5.2, 8.4, 12.9, 19, 30])
LOG_BELOW = special.log_ndtr(ETA)
LOG_ABOVE = special.log_ndtr(-ETA)


class OnlyADensity(stats.rv_continuous):
    """Gumbel's law, whose generic quantile function is useless beyond 8 deviations."""

    def _pdf(self, x):
        return np.exp(-x - np.exp(-x))

    def _cdf(self, x):
        return np.exp(-np.exp(-x))


EXACT = {
    "exponential": (stats.expon(scale=2), -2 * LOG_ABOVE),
    "gumbel": (stats.gumbel_r(1e6, 2e5), 1e6 - 2e5 * np.log(-LOG_BELOW)),
    "left gumbel": (stats.gumbel_l(), np.log(-LOG_ABOVE)),
    "weibull": (stats.weibull_min(1.5, scale=3), 3 * (-LOG_ABOVE) ** (1 / 1.5)),
    "frechet": (stats.invweibull(4), (-LOG_BELOW) ** -0.25),
    "logistic": (stats.logistic(1, 2), 1 + 2 * (LOG_BELOW - LOG_ABOVE)),
    "pareto": (stats.pareto(3), np.exp(-LOG_ABOVE / 3)),
    "uniform": (stats.uniform(0, 2), 2 * np.exp(LOG_BELOW)),
    "laplace": (stats.laplace(), np.where(ETA < 0, LOG_BELOW + np.log(2), -LOG_ABOVE - np.log(2))),
    "triangular": (
        stats.triang(0.3),
        np.where(np.log(0.3) > LOG_BELOW, np.exp(LOG_BELOW / 2) * 0.3**0.5, 1 - np.exp(LOG_ABOVE / 2) * 0.7**0.5),
    ),
    "lognormal": (stats.lognorm(0.3, 1, 2), 1 + 2 * np.exp(0.3 * ETA)),
    "new normal": (stats.Normal(mu=3, sigma=2), 3 + 2 * ETA),
    "a user's own": (OnlyADensity()(), -np.log(-LOG_BELOW)),
}


@pytest.mark.parametrize("name", EXACT)
def test_quantiles(name):
    law, exact = EXACT[name]
    assert Law("law", law).marginal()(ETA)[0] == approx(exact, rel=1e-9, abs=0 if (exact > 0).all() else 1e-12)


@pytest.mark.parametrize(
    "law", [stats.gamma(2.5), stats.t(5), stats.chi2(3), stats.rayleigh(), stats.skewnorm(3), stats.gumbel_r(5, 2)]
)
def test_derivatives_carry_the_normal_density_to_the_law(law):
    marginal = Law("law", law).marginal()
    step = 1e-5
    value, first, second = marginal(ETA)
    assert np.log(first) + law.logpdf(value) == approx(stats.norm.logpdf(ETA), abs=1e-7)
    differences = (marginal(ETA + step)[1] - marginal(ETA - step)[1]) / (2 * step)
    assert second / first == approx(differences / first, rel=1e-4, abs=1e-4)
