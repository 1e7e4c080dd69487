"""Loads that a null space cannot balance, and loads that it can."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from scipy import stats

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.problems import grid


class Rod:
    """Insulated, on a graded mesh. F is u(1) - u(0)."""

    def __init__(self, cells=20):
        mesh = fd.UnitIntervalMesh(cells)
        mesh.coordinates.dat.data[:] **= 2
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.u = fd.Function(self.space)
        self.v = fd.TestFunction(self.space)
        (self.x,) = fd.SpatialCoordinate(mesh)
        self.source = fd.Function(self.space)
        self.constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
        self.drop = self.u.dx(0) * fd.dx

    def residual(self, left, right, source):
        """With the inflows at its ends."""
        u = self.u
        v = self.v
        return (u.dx(0) * v.dx(0) - source * v) * fd.dx - left * v * fd.ds(1) - right * v * fd.ds(2)

    def model(self, residual, random, **options):
        return ldt.RandomPDE(
            self.u, residual=residual, random=random, observable=self.drop, nullspace=self.constants, **options
        )


def constants(*values):
    return [fd.Constant(float(each)) for each in values]


def test_a_fixed_load():
    rod = Rod()
    flux, source = constants(1, 0.5)
    with pytest.warns(ldt.AccuracyWarning, match=r"cannot balance 2\d.* of the load without noise.*add up to zero"):
        rod.model(rod.residual(-flux, flux, source), {flux: stats.norm(1, 0.1)})


def test_a_small_random_load_beside_a_large_balanced_one():
    rod = Rod()
    flux, source = constants(1, 0)
    with pytest.warns(ldt.AccuracyWarning, match="100 % of the load that comes from the random inputs"):
        rod.model(rod.residual(-flux, flux, source), {flux: stats.norm(1, 0.1), source: stats.norm(0, 1e-4)})


def test_a_random_field():
    rod = Rod()
    with pytest.warns(ldt.AccuracyWarning, match="comes from the random inputs"):
        rod.model(rod.residual(*constants(-1, 1), rod.source), {rod.source: ldt.WhiteNoise(rod.space)})


def test_a_load_that_loses_its_balance_only_far_out():
    rod = Rod()
    flux, source = constants(0, 0)
    model = rod.model(rod.residual(-flux, fd.conditional(flux < 5, flux, 3 * flux - 10), source), {flux: stats.norm()})
    assert ldt.find_instanton(model, 4).rate == approx(8)
    with pytest.warns(ldt.AccuracyWarning, match="comes from the instanton"):
        ldt.find_instanton(model, 9)


def test_a_later_change_of_a_constant():
    rod = Rod()
    flux, source = constants(1, 0)
    model = rod.model(rod.residual(-flux, flux, source), {flux: stats.norm(1, 0.1)})
    source.assign(1.0)
    with pytest.warns(ldt.AccuracyWarning, match="without noise"):
        model.noise_free_value()


@pytest.mark.parametrize(("shape", "response"), [("smooth", -2 / np.pi**2), ("jump", -1 / 4)])
def test_a_load_that_balances_up_to_discretisation(shape, response):
    rod = Rod(40)
    rod.source.interpolate(fd.cos(fd.pi * rod.x) if shape == "smooth" else fd.conditional(rod.x < 0.5, 1, -1))
    (amplitude,) = constants(1)
    model = rod.model(rod.residual(*constants(0, 0), amplitude * rod.source), {amplitude: stats.norm(1, 0.25)})
    assert ldt.find_instanton(model, 2 * response, tail="lower").rate == approx(8, rel=0.1)


@pytest.mark.parametrize(
    "parameters",
    [None, {"ksp_type": "gmres", "pc_type": "jacobi"}, {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none"}],
    ids=["direct", "krylov", "matrix-free"],
)
def test_an_operator_that_is_not_symmetric(parameters):
    """For -u'' + b u' = 0, u' grows by (2 + b h) / (2 - b h) from cell to cell, and the left null vector falls so."""
    rod = Rod(8)
    speed = 2.0
    nodes = rod.space.mesh().coordinates.dat.data_ro
    widths = np.diff(np.sort(nodes))
    weights = np.cumprod([1, *(2 - speed * widths) / (2 + speed * widths)])
    rod.source.dat.data[np.argsort(nodes)] = weights
    left = fd.VectorSpaceBasis([rod.source])
    left.orthonormalize()
    flux, growth, source = constants(0, 1 / weights[-1], 0)
    residual = rod.residual(-flux, growth * flux, source) + speed * rod.u.dx(0) * rod.v * fd.dx
    with pytest.warns(ldt.AccuracyWarning, match="pass that as `transpose_nullspace`"):
        rod.model(residual, {flux: stats.norm()})
    model = rod.model(residual, {flux: stats.norm()}, transpose_nullspace=left, solver_parameters=parameters)
    response = np.sum(widths / weights[:-1] / (1 - speed * widths / 2))
    assert ldt.find_instanton(model, 4 * response).rate == approx(8)
    assert ldt.verify(model)


def test_a_null_space_that_is_none():
    rod = Rod()
    flux, source = constants(1, 0)
    with pytest.warns(ldt.AccuracyWarning, match="not a null space of the Jacobian"):
        rod.model(rod.residual(flux, flux, source) + rod.u * rod.v * fd.dx, {flux: stats.norm(1, 0.1)})


@pytest.mark.usefixtures("tape")
def test_taped_solves():
    rod = Rod()
    flux, source = (fd.Function(fd.FunctionSpace(rod.space.mesh(), "R", 0)) for _ in range(2))
    fd.solve(rod.residual(-flux, flux, source) == 0, rod.u, nullspace=rod.constants)
    value = fd.assemble(rod.drop)
    assert ldt.find_instanton(ldt.TapedModel(ReducedFunctional(value, Control(flux))), 4).rate == approx(8)
    with pytest.warns(ldt.AccuracyWarning, match="comes from the random inputs"):
        ldt.TapedModel(ReducedFunctional(value, [Control(flux), Control(source)]))


def test_a_taped_step():
    rod = Rod()
    state = fd.Function(rod.space)

    def step():
        fd.solve(rod.residual(*constants(0, 0), rod.source) == 0, rod.u, nullspace=rod.constants, **exact)
        state.assign(state + rod.u)

    exact = {"transpose_nullspace": rod.constants}
    common = {"step": step, "force": rod.source, "observable": state.dx(0) * fd.dx, "times": grid(2)}
    balanced = ldt.ModalNoise((rod.x - 0.5) * rod.v * fd.dx)
    assert ldt.find_instanton(ldt.TapedSPDE(state, noise=balanced, **common), 4 / 6).rate == approx(8)
    with pytest.warns(ldt.AccuracyWarning, match="comes from the random inputs"):
        ldt.TapedSPDE(state, noise=ldt.ModalNoise(rod.x * rod.v * fd.dx), **common)
