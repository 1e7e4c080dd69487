"""F = B + W1^2 / 4 + W2^2 / 5 = 6. W = 0 has the rate 18 and two eigenvalues above 1, so a positive determinant."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt.laplace.minimum import Curvature, Minimum
from fenics_ldt.laplace.remainder import Remainder
from tests.support.approx import approx

TIMES = np.linspace(0, 1, 21)
SPARING = {"eigenvalues": 0, "starts": 1}
# The instantons have W1 = +-4. Beside 0, A has the eigenvalues 0.8 for W2, and 0.2 within the plane of B and W1.
PREFACTOR = (2 * 10 * 0.2 * 0.8) ** -0.5


def bowl(x):
    return x[0] + x[1] ** 2 / 4 + x[2] ** 2 / 5


def sde(observable=bowl, size=3):
    return ldt.SDE(initial=[0] * size, sigma=np.eye(size), observable=observable, times=TIMES)


def spde():
    space = fd.VectorFunctionSpace(fd.UnitIntervalMesh(40), "DG", 0, dim=3)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    noise = ldt.ModalNoise([v[index] * fd.dx for index in range(3)])
    return ldt.SPDE(u, noise=noise, observable=bowl(u) * fd.dx, times=TIMES)


@pytest.mark.parametrize("build", [sde, spde])
def test_by_the_riccati_recursion(build):
    estimate = ldt.estimate(build(), 6, determinant="riccati", **SPARING)
    assert [each.rate for each in estimate.instantons] == approx([10, 10], rel=1e-7)
    assert estimate.prefactor == approx(PREFACTOR, rel=2e-3)


@pytest.mark.filterwarnings("ignore:The prefactor is uncertain")
@pytest.mark.parametrize("build", [sde, spde])
def test_by_traces(build):
    assert ldt.estimate(build(), 6, **SPARING).rate == approx(10, rel=1e-7)


@pytest.mark.filterwarnings("ignore:The prefactor is uncertain")
def test_in_a_parallel_system():
    model = sde(ldt.MinOf(bowl, lambda x: 3 * x[3]), 4)
    assert ldt.estimate(model, 6, **SPARING).rate == approx(12, rel=1e-6)


def test_a_saddle_from_an_earlier_file_is_refused():
    model = sde()
    saddle = ldt.find_instanton(model, 6)
    assert saddle.rate == approx(18)
    estimate = ldt.estimate(model, 6, determinant="riccati", **SPARING)
    instanton = replace(estimate.minima[0].instanton, noise=saddle.noise, rate=18.0, multiplier=saddle.multiplier)
    unproved = estimate.with_minima([Minimum(instanton, Curvature(np.empty(0), [], Remainder()))])
    with pytest.raises(ldt.ConvergenceError, match="saddle"):
        ldt.riccati(unproved)
    with pytest.raises(ldt.ModelError, match="saddle"):
        unproved.extend(0)
