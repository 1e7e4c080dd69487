"""The noise within the time steps, which makes an SPDE's prefactor of second order in them."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.problems import grid


def allen_cahn(steps, scheme, field=False):
    mesh = fd.UnitSquareMesh(8, 8)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space).assign(-1)
    v = fd.TestFunction(space)
    (x, y) = fd.SpatialCoordinate(mesh)
    diffusion = -0.05 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    reaction = (u - u**3) * v * fd.dx
    modes = ldt.ModalNoise([each * v * fd.dx for each in (1, fd.cos(np.pi * x), fd.cos(np.pi * y))])
    return ldt.SPDE(
        u,
        drift=reaction if scheme == "imex" else diffusion + reaction,
        stiff=diffusion if scheme == "imex" else None,
        noise=ldt.MaternNoise(space, 0.5, smoothness=3) if field else modes,
        observable=ldt.PointValue(u, [0.25, 0.25]),
        times=grid(steps),
        scheme=scheme,
    )


@pytest.mark.parametrize(
    ("scheme", "field"), [("midpoint", False), ("sdirk2", False), ("imex", False), ("midpoint", True)]
)
def test_allen_cahn_is_right_at_fifty_steps(scheme, field):
    estimates = [
        ldt.estimate(allen_cahn(steps, scheme, field), 1.5, starts=1, prefactor_tolerance=1e-6)
        for steps in (25, 50, 100, 200)
    ]
    plain = [each.prefactor / each.step_factor for each in estimates]
    # The limit owes nothing to the factor: it is Richardson's, for errors of first and second order.
    limit = (8 * plain[3] - 6 * plain[2] + plain[1]) / 3
    errors = [abs(each.prefactor / limit - 1) for each in estimates]
    assert errors[1] < min(3e-3, abs(plain[1] / limit - 1) / 3)
    assert field or errors[2] < errors[0] / 8  # First order would give 4, and second 16.


@pytest.mark.parametrize("scheme", ["midpoint", "sdirk2", "imex"])
@pytest.mark.parametrize("decay", [1, 20, 60, 200, 2000])
def test_stiff_modes_are_no_worse_for_it(scheme, decay):
    """dx = y^2 / 100 dt + dB and dy = -decay y dt + dW. To first order, log C gains the mean of int y^2 / 100."""
    space = fd.VectorFunctionSpace(fd.UnitIntervalMesh(1), "DG", 0, dim=2)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    linear = -fd.Constant(decay) * u[1] * v[1] * fd.dx
    square = u[1] ** 2 / 100 * v[0] * fd.dx
    model = ldt.SPDE(
        u,
        drift=square if scheme == "imex" else linear + square,
        stiff=linear if scheme == "imex" else None,
        noise=ldt.ModalNoise([v[0] * fd.dx, v[1] * fd.dx]),
        observable=u[0] * fd.dx,
        times=grid(20),
        scheme=scheme,
    )
    estimate = ldt.estimate(model, 1, starts=1)
    exact = (1 + np.expm1(-2 * decay) / (2 * decay)) / (200 * decay)
    assert abs(np.log(estimate.prefactor) - exact) < abs(np.log(estimate.prefactor / estimate.step_factor) - exact)


def test_the_factor_is_saved_and_every_route_has_it(tmp_path):
    estimate = ldt.estimate(allen_cahn(12, "midpoint"), 1.5, starts=1)
    estimate.save(tmp_path / "a.h5")
    assert ldt.load(tmp_path / "a.h5").prefactor == estimate.prefactor and abs(estimate.step_factor - 1) > 0.02
    assert ldt.riccati(estimate).prefactor == approx(estimate.prefactor, rel=1e-4)
    assert "step factor" in str(estimate)
