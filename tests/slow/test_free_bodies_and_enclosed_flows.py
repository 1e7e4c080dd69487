"""The balance of loads on rigid-body modes, on a pressure, and on a mixed space."""

import firedrake as fd
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.flows import enclosure
from tests.support.problems import grid


def free_plate(load, random):
    mesh = fd.RectangleMesh(8, 4, 2, 1)
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    x, y = fd.SpatialCoordinate(mesh)
    modes = fd.VectorSpaceBasis([fd.Function(space).interpolate(fd.as_vector(m)) for m in ([1, 0], [0, 1], [-y, x])])
    modes.orthonormalize()
    pull, shear, weight = load
    residual = (fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v))) + weight * v[1]) * fd.dx
    ends = pull * v[0] + shear * v[1]
    residual += ends * fd.ds(1) - ends * fd.ds(2)
    return ldt.RandomPDE(u, residual=residual, random=random, observable=u[0].dx(0) * fd.dx, nullspace=modes)


def test_a_free_body():
    load = pull, shear, weight = [fd.Constant(0.0) for _ in range(3)]
    assert ldt.find_instanton(free_plate(load, {pull: stats.norm(1, 0.25)}), 4).rate == approx(8)
    for couple_or_force in (shear, weight):
        with pytest.warns(ldt.AccuracyWarning, match="comes from the random inputs.*forces and moments"):
            free_plate(load, {pull: stats.norm(1, 0.25), couple_or_force: stats.norm(0, 1e-3)})


@pytest.mark.parametrize("cells", [4, 12])
def test_an_enclosed_flow(cells):
    """The lid leaks at one corner, which is an error of the mesh's."""
    lid = fd.Constant(1.0)
    inflow = fd.Constant(0.0)
    stokes, _, parts = enclosure(cells, lid, inflow)
    model = ldt.RandomPDE(residual=-stokes, random={lid: stats.norm(1, 0.25)}, **parts)
    assert ldt.find_instanton(model, 2 * model.noise_free_value(), tail="lower").rate == approx(8)
    with pytest.warns(ldt.AccuracyWarning, match="comes from the random inputs.*the inflow"):
        ldt.RandomPDE(residual=-stokes, random={lid: stats.norm(1, 0.25), inflow: stats.norm(0, 1e-3)}, **parts)
    inflow.assign(1.0)
    with pytest.warns(ldt.AccuracyWarning, match="the load without noise"):
        model.noise_free_value()


def test_an_enclosed_flow_in_time():
    lid = fd.Constant(1.0)
    inflow = fd.Constant(0.0)
    stokes, mass, parts = enclosure(4, lid, inflow)
    parts |= {"stiff": stokes, "mass": mass, "times": grid(20)}
    model = ldt.SPDE(random={lid: stats.norm(1, 0.25)}, **parts)
    assert ldt.find_instanton(model, 2 * model.noise_free_value()).rate == approx(8)
    with pytest.warns(ldt.AccuracyWarning, match="comes from the random inputs.*the inflow"):
        ldt.SPDE(random={lid: stats.norm(1, 0.25), inflow: stats.norm(0, 1e-3)}, **parts)
    v, q = fd.TestFunctions(parts["u"].function_space())
    with pytest.warns(ldt.AccuracyWarning, match="comes from the random inputs"):
        ldt.SPDE(noise=ldt.ModalNoise([v[0] * fd.dx, q * fd.dx]), **parts)
    inflow.assign(1.0)
    with pytest.warns(ldt.AccuracyWarning, match="the load without noise"):
        model.noise_free_value()


def test_a_rough_field_on_a_cube_whose_samples_nearly_balance():
    space = fd.FunctionSpace(fd.UnitCubeMesh(8, 8, 8), "CG", 1)
    u = fd.Function(space)
    source = fd.Function(space)
    v = fd.TestFunction(space)
    with pytest.warns(ldt.AccuracyWarning) as warned:  # White noise has a warning of its own.
        ldt.RandomPDE(
            u,
            residual=(fd.inner(fd.grad(u), fd.grad(v)) - source * v) * fd.dx,
            random={source: ldt.WhiteNoise(space)},
            observable=u.dx(0) * fd.dx,
            nullspace=fd.VectorSpaceBasis(constant=True, comm=space.comm),
        )
    assert any("comes from the random inputs" in str(each.message) for each in warned)
