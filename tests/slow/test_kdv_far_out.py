"""The KdV equation at thresholds far beyond the paper's."""

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx


def test_kdv_far_out():
    model = problems.kdv(384, 3000)
    far, _ = ldt.sweep(model, [30, 10])
    near = ldt.find_instanton(model, 29.9, guess=far)
    assert (far.rate - near.rate) / 0.1 == approx((far.multiplier + near.multiplier) / 2, rel=1e-4)
    assert ldt.find_instanton(model, 30).rate == approx(far.rate, rel=1e-7)


def test_riccati_passes_the_singularity_of_kdv():
    estimate = ldt.estimate(problems.kdv(128, 500), 16)
    result = ldt.riccati(estimate)
    assert result.singularities
    assert result.prefactor == approx(estimate.prefactor, rel=1e-3)
