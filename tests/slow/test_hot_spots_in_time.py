"""Events anywhere in space for models in time, against an exact ratio and sampling."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import grid


def test_kdv_anywhere(kdv_estimate):
    estimate = ldt.estimate(problems.kdv(observable=ldt.MaxInSpace), problems.KDV_Z, starts=1)
    assert estimate.probability(1) / kdv_estimate.probability(1) == approx(155.4, rel=1e-2)


@pytest.mark.parametrize("colour", [None, 0.3])
def test_anywhere_at_any_time(colour):
    u, v, x = problems.interval(24)
    noise = ldt.ModalNoise([fd.sin(k * np.pi * x) / k**0.5 * v * fd.dx for k in (1, 2, 3)])
    model = ldt.SPDE(
        u,
        stiff=-0.1 * u.dx(0) * v.dx(0) * fd.dx,
        drift=-0.2 * u**3 * v * fd.dx,
        noise=ldt.Coloured(noise, correlation_time=colour) if colour else noise,
        bcs=fd.DirichletBC(u.function_space(), 0, "on_boundary"),
        observable=ldt.MaxInTime(ldt.MaxInSpace(u)),
        times=grid(60, 1.5),
    )
    check = ldt.estimate(model, 1, starts=1).check(0.1, samples=1000)
    assert check and check.estimate.places(0.1)[0].point[0] == approx(0.5, abs=0.2)
