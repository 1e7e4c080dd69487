"""The moment generating function, and its duality with the tail."""

import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.problems import brownian


def test_moment_generating_function_of_a_quadratic():
    result = ldt.moment_generating_function(brownian(lambda x: x[0] + x[1] ** 2 / 4), 1.5)
    assert result.value(eps=0.5) == approx(np.exp(1.5**2) / np.sqrt(1 - 0.75))
    with pytest.raises(ldt.ConvergenceError, match="infinite"):
        ldt.moment_generating_function(brownian(lambda x: x[0] + x[1] ** 2 / 4), 3)


def test_dual_prefactor_gives_the_tail_s(sde_estimate):
    """C = R sqrt(I'') / lambda."""
    below, at, above = (
        ldt.moment_generating_function(sde_estimate.model, sde_estimate.multiplier + shift)
        for shift in (-1e-3, 0, 1e-3)
    )
    assert at.z == approx(3)
    assert at.prefactor * np.sqrt(2e-3 / (above.z - below.z)) / at.multiplier == approx(0.32301, rel=1e-4)
