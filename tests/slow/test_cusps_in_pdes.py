"""Implicit equations of PDEs whose Jacobian is infinite, singular or NaN at rest."""

import firedrake as fd
import numpy as np
import pytest
from scipy import optimize, stats

import fenics_ldt as ldt
from tests.support.approx import approx

POWER = fd.Constant(1.5)
LOAD = fd.Constant(1.0)


def unknown(mesh):
    space = fd.FunctionSpace(mesh, "CG", 1)
    return fd.Function(space), fd.TestFunction(space)


def p_laplacian(mesh):
    u, v = unknown(mesh)
    slope = fd.grad(u)
    residual = (fd.inner(slope, slope) ** (POWER / 2 - 1) * fd.inner(slope, fd.grad(v)) - LOAD * v) * fd.dx(degree=1)
    bcs = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    return ldt.RandomPDE(u, residual=residual, bcs=bcs, random={LOAD: stats.norm(1, 0.1)}, observable=u * fd.dx)


@pytest.mark.parametrize("p", [1.2, 1.5, 3, 6])
def test_p_laplacian_from_rest(p):
    """The flux in a cell is the load times its distance from the middle."""
    POWER.assign(p)
    distances = (np.arange(10) + 0.5) / 20
    exact = 2 * (distances ** (1 / (p - 1)) * distances).sum() / 20
    assert p_laplacian(fd.UnitIntervalMesh(20)).noise_free_value() == approx(exact, rel=1e-8)


@pytest.mark.parametrize("p", [1.5, 3])
def test_p_laplacian_with_cells_whose_nodes_are_all_fixed(p):
    """u grows as the load to the power 1 / (p - 1)."""
    POWER.assign(p)
    model = p_laplacian(fd.UnitSquareMesh(5, 5))
    estimate = ldt.estimate(model, model.noise_free_value() * 1.4 ** (1 / (p - 1)), starts=1)
    assert estimate.rate == approx(8, rel=1e-6)


def uniform_model(force, start=0.0):
    """It stays uniform in space, so that each step is one equation."""
    u, v = unknown(fd.UnitIntervalMesh(4))
    u.assign(start)
    drift = -(u.dx(0) * v.dx(0) + force(u) * v) * fd.dx(degree=2)
    times = np.linspace(0, 0.5, 11)
    return ldt.SPDE(u, drift=drift, noise=ldt.ModalNoise(v * fd.dx), observable=u * fd.dx, times=times)


@pytest.mark.parametrize(("power", "start"), [(0.1, 0), (0.3, 0), (0.3, 1e-40), (0.7, 0)])
def test_power_law_drag_from_rest(power, start):
    POWER.assign(power)
    model = uniform_model(lambda u: 3 * fd.sign(u) * abs(u) ** POWER, start)
    noise = np.random.default_rng(0).standard_normal(10)
    state = 0.0
    for kick in noise:
        pushed = state + 0.05**0.5 / 2 * kick
        middle = optimize.brentq(lambda x, b: x + 0.075 * np.sign(x) * abs(x) ** power - b, -9, 9, (pushed,), 1e-15)
        state = 2 * middle - state
    assert model.value(model.layout.vector(noise)) == approx(state, rel=1e-8)


def test_a_region_at_a_cusp_is_not_taken_as_solved():
    """Where u is 1e-60, Newton's corrections vanish beside u elsewhere, whatever the load."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(2), "DG", 0)
    u = fd.Function(space).interpolate(fd.conditional(fd.SpatialCoordinate(space.mesh())[0] < 0.5, 1, 1e-60))
    residual = (fd.sign(u) * abs(u) ** 0.3 - LOAD) * fd.TestFunction(space) * fd.dx
    model = ldt.RandomPDE(u, residual=residual, random={LOAD: stats.norm(1, 0.1)}, observable=u * fd.dx)
    assert model.noise_free_value() == approx(1, rel=1e-9)


@pytest.mark.parametrize("force", [lambda u: -(u**3), lambda u: fd.sqrt(abs(u)) - u**3])
def test_a_step_beyond_a_blow_up_fails(force):
    with pytest.raises(ldt.ConvergenceError, match="even without noise"):
        uniform_model(force, 2.0).noise_free_value()
