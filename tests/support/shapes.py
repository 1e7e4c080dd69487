"""Scripts that move their mesh, and their comparison with Firedrake's own run on the moved mesh."""

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.adjoint import Control, ReducedFunctional

import fenics_ldt as ldt
from tests.support.approx import approx

EXACT = {"snes_rtol": 1e-13, "snes_stol": 1e-13, "snes_atol": 1e-14}


def displacement(mesh):
    return fd.Function(mesh.coordinates.function_space(), name="shift")


def taped_shape(make_mesh, script, taped_at=0.0, **callbacks):
    """`script(mesh, shift)` returns the functional. The shift is taped at this multiple of the coordinates' squares."""
    mesh = make_mesh()
    shift = displacement(mesh)
    shift.dat.data[:] = taped_at * mesh.coordinates.dat.data_ro**2
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            control = Control(shift)
            return mesh, ReducedFunctional(script(mesh, shift), control, **callbacks)
        finally:
            pyadjoint.pause_annotation()


def assert_follows_the_script(make_mesh, script, taped_at=0.0, **callbacks):
    mesh, functional = taped_shape(make_mesh, script, taped_at, **callbacks)
    before = mesh.coordinates.dat.data_ro.copy()
    model = ldt.TapedModel(functional, covariance=4e-4, hessian="exact")
    noise = model.layout.vector(model.layout.normal(1))
    fresh = make_mesh()
    shift = displacement(fresh)
    shift.dat.data[:] = model.design_point(noise)[0][2].dat.data_ro
    truth = script(fresh, shift)
    assert abs(truth - functional.functional) > 1e-5 * abs(truth)
    assert model.value(noise) == approx(truth, rel=1e-9)
    assert ldt.verify(model)
    assert np.array_equal(mesh.coordinates.dat.data_ro, before)
    return model


def heated(mesh, shift):
    """A nonlinear solve, with a source, a Dirichlet value and a flux that all depend on the place."""
    mesh.coordinates.assign(mesh.coordinates + shift)
    return heat_on(mesh)


def heat_on(mesh):
    space = fd.FunctionSpace(mesh, "CG", 1)
    x = fd.SpatialCoordinate(mesh)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    source = fd.Function(space).interpolate(1 + x[0] ** 2)
    residual = (fd.inner(fd.grad(u), fd.grad(v)) + u**3 * v - source * v) * fd.dx - x[0] * v * fd.ds(2)
    fd.solve(residual == 0, u, bcs=fd.DirichletBC(space, fd.cos(x[0] + 1), 1), solver_parameters=EXACT)
    return fd.assemble(u**2 * fd.dx)
