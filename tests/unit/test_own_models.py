"""A model that has nothing but `at`."""

import numpy as np
import pytest
from scipy import integrate, stats

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.own_models import Paraboloid

CURVATURES = [0.0] + [-0.02] * 5


def exact(z):
    """x_0 - 0.01 chi^2 >= z"""
    return integrate.quad(lambda s: stats.chi2.pdf(s, 5) * stats.norm.sf(z + 0.01 * s), 0, np.inf, epsabs=0)[0]


def test_the_estimate_and_the_samplers_give_the_exact_tail():
    model = Paraboloid(CURVATURES)
    assert ldt.verify(model)
    estimate = ldt.estimate(model, 5)
    assert (estimate.rate, estimate.determinant) == approx((12.5, 1.1**5), rel=1e-7)
    assert estimate.probability(method="tvedt") == approx(exact(5), rel=2e-3)
    assert estimate.check() and estimate.model is model and min(estimate.counts.values()) > 0
    sampled = ldt.importance_sampling(estimate, samples=4000)
    assert abs(sampled.probability - exact(5)) < 3 * sampled.standard_error
    low, high = ldt.subset_simulation(model, 3, samples=2000).interval
    assert low < exact(3) < high
    assert ldt.threshold(model, exact(4), method="tvedt").z == approx(4, rel=1e-3)


def test_files_and_restarts_know_their_model(tmp_path):
    first = ldt.estimate(Paraboloid(CURVATURES), 5, starts=1, output=tmp_path / "work")
    again = ldt.estimate(Paraboloid(CURVATURES), 5, starts=1, output=tmp_path / "work")
    assert (
        again.prefactor == approx(first.prefactor) and again.counts["Hessian actions"] < first.counts["Hessian actions"]
    )
    first.save(tmp_path / "own.h5")
    for model in (None, Paraboloid(CURVATURES)):
        loaded = ldt.load(tmp_path / "own.h5", model)
        assert loaded.probability() == approx(first.probability()) and "earlier" not in str(loaded)
    with pytest.raises(ldt.ModelError, match="another model"):
        ldt.load(tmp_path / "own.h5", Paraboloid([0.0] + [-0.03] * 5))


class Faulty(ldt.Model):
    def __init__(self, gradient=(1.0, 0.0)):
        super().__init__(ldt.NoiseLayout.of_size(2))
        self._gradient = gradient

    def at(self, noise):
        x = noise.array_r[0]
        return self.point(noise, x if x < 1 else np.nan, gradient=lambda: self._gradient, hessian=lambda v: 0 * v)


def test_mistakes_are_named():
    with pytest.raises(ldt.ModelError, match=r"`gradient` returned the shape \(\)"):
        ldt.estimate(Faulty(1.0), 0.5)
    with pytest.raises(ldt.ConvergenceError, match="not finite"):
        ldt.estimate(Faulty(), 3)
    with pytest.warns(ldt.AccuracyWarning, match="solve failed"):
        assert ldt.monte_carlo(Faulty(), 0.5, samples=1000).failures == approx(159, rel=0.25)
    with pytest.warns(ldt.AccuracyWarning, match="not right"):
        assert not ldt.verify(Faulty((1.1, 0.0)), amplitude=0.1)
    with pytest.raises(ldt.ModelError, match="call super"):
        ldt.estimate(Faulty.__new__(Faulty), 3)
    with pytest.raises(ldt.ModelError, match="`state` does not apply to this Paraboloid"):
        ldt.estimate(Paraboloid(CURVATURES), 5).state()


def test_an_ability_is_gained_by_its_protocol():
    class Costly(Paraboloid, ldt.abilities.Budget):
        def work(self):
            return 1e9

        def make_room(self, size):
            return 1e9

        def release_memory(self):
            pass

        def block_width(self):
            return 1

    cheap, costly = (ldt.estimate(kind(CURVATURES), 5) for kind in (Paraboloid, Costly))
    assert costly.rate == approx(cheap.rate) and costly.counts["forward solves"] < cheap.counts["forward solves"] / 3
