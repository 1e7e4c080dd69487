"""A saddle must not pass for a minimum, whatever the count of eigenvalues and the route to the determinant."""

import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.own_models import Paraboloid

Z = 6


def hidden_saddle(size, top, large=0):
    """At x = (Z, 0, ...) A has the eigenvalues `top`, beside `large` ones below -2 and many small ones."""
    rest = size - 1 - len(top) - large
    values = [0.0, *top, *np.linspace(-2, -30, large), *(-0.3 / (1 + np.arange(rest)) ** 2)]
    return Paraboloid(np.array(values) / Z)


def true_rate(top):
    return Z**2 / 2 if top <= 1 else Z**2 / top - Z**2 / top**2 / 2


@pytest.mark.filterwarnings("ignore:The prefactor is uncertain", "ignore:The eigenvalue .* is close to 1")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("eigenvalues", "large"), [(0, 0), (0, 40), (3, 40)])
@pytest.mark.parametrize("top", [(3, 2.4), (1.2, 1.1), (1.02,), (0.97, 0.9)])
def test_in_many_dimensions(top, eigenvalues, large, seed):
    model = hidden_saddle(5000, top, large)
    estimate = ldt.estimate(model, Z, eigenvalues=eigenvalues, starts=1, seed=seed)
    assert estimate.rate == approx(true_rate(top[0]), rel=1e-6)


def test_a_hidden_symmetry_is_named():
    with pytest.raises(ldt.DegenerateInstantonError) as caught:
        ldt.estimate(hidden_saddle(500, (2, 2)), Z, eigenvalues=0, starts=1)
    assert caught.value.rate == approx(true_rate(2), rel=1e-6)


def test_the_moment_generating_function_is_infinite_beyond_a_hidden_eigenvalue():
    with pytest.raises(ldt.ConvergenceError, match="at or above 1"):
        ldt.moment_generating_function(hidden_saddle(500, (1.2, 1.1)), Z, eigenvalues=0)


@pytest.mark.filterwarnings("ignore:The prefactor is uncertain")
def test_the_proof_is_not_repeated_after_a_restart(tmp_path):
    first, again = (
        ldt.estimate(hidden_saddle(500, (0.9,), 40), Z, eigenvalues=0, starts=1, output=tmp_path) for _ in range(2)
    )
    assert again.counts.get("Hessian actions", 0) < 5 and first.counts["Hessian actions"] > 30
