"""The check of an estimate, and the troubles that it names."""

import pytest

import fenics_ldt as ldt
from tests.support import problems
from tests.support.problems import brownian


def test_check_passes_the_model_sde(sde_estimate):
    check = sde_estimate.check(0.5)
    assert check and set(check.findings) == {"formulas", "spectrum", "time step", "sampling", "search"}


@pytest.mark.parametrize(
    ("build", "z", "eps", "trouble"),
    [
        (lambda: brownian(lambda x: x[1] - 256 * x[0] ** 4), 2, 1, "sampling"),
        (lambda: problems.model_sde(3), 3, 0.05, "time step"),
        (lambda: brownian(lambda x: x[0] + x[1] ** 2 / 4), 1.86, 1e-4, "spectrum"),
    ],
    ids=["flat but narrow", "long steps", "near a saddle"],
)
def test_check_names_the_trouble(build, z, eps, trouble):
    estimate = ldt.estimate(build(), z)
    with pytest.warns(ldt.AccuracyWarning, match=trouble):
        check = estimate.check(eps)
    assert not check and check.troubles[0] == trouble


def test_check_notices_formulas_that_disagree(sde_estimate):
    with pytest.warns(ldt.AccuracyWarning, match="formulas"):
        assert "formulas" in sde_estimate.check(10).troubles
