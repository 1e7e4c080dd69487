"""Noise that is correlated in time."""

import numpy as np
import pytest
from scipy import integrate

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.problems import relaxing


@pytest.mark.parametrize("kind", ["SDE", "SPDE"])
def test_coloured_noise(kind):
    estimate = ldt.estimate(relaxing(kind, lambda each: ldt.Coloured(each, correlation_time=0.5)), 1, starts=1)
    assert (estimate.rate, estimate.determinant) == approx((2.16273, 1), rel=3e-5)
    sampled = ldt.monte_carlo(estimate.model, 1, samples=3000)
    assert sampled.probability == approx(estimate.probability(method="form"), abs=3 * sampled.standard_error)
    lorentz = {"spectrum": lambda w: 1 / (2 * np.pi * (1 + w**2 / 4)), "cutoff": 150}
    spectral = ldt.estimate(relaxing(kind, lambda each: ldt.Coloured(each, **lorentz)), 1, starts=1)
    assert spectral.rate == approx(2.16273, rel=2e-4)
    white = ldt.find_instanton(relaxing(kind, lambda each: ldt.Coloured(each, correlation_time=1e-9)), 1)
    assert white.rate == approx(1 / (1 - np.exp(-2)), rel=1e-4)
    assert spectral.check(eps=0.2, samples=300)


def test_a_narrow_band_has_its_whole_memory():
    def spectrum(w):
        return 1 / ((w**2 - 25) ** 2 + 0.25 * w**2)

    def gain(w):
        return abs((np.exp(1j * w) - np.exp(-1)) / (1 + 1j * w)) ** 2

    variance = 2 * integrate.quad(lambda w: spectrum(w) * gain(w), 0, 20, points=[5])[0]
    model = relaxing("SDE", lambda each: ldt.Coloured(each, spectrum=spectrum, cutoff=20), 1000)
    assert ldt.estimate(model, 1).rate == approx(0.5 / variance, rel=5e-4)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("either", {}),
        ("either", {"spectrum": np.exp}),
        ("positive", {"correlation_time": 0}),
        ("must return a density", {"spectrum": np.cos, "cutoff": 5}),
        ("is zero up to", {"spectrum": lambda w: 0, "cutoff": 5}),
        ("above the limit", {"spectrum": lambda w: 1, "cutoff": 1e9}),
    ],
)
def test_refusals(message, options):
    with pytest.raises(ldt.ModelError, match=message):
        relaxing("SDE", lambda each: ldt.Coloured(each, **options))
