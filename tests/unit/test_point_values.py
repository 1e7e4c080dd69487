import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt.fem.internals import owned_values
from fenics_ldt.fem.kernels import Workspace
from fenics_ldt.observables.binding import bind
from tests.support.approx import approx


def value(expression, u, point):
    workspace = Workspace(u.function_space(), None, u)
    state = workspace.vector()
    state.setArray(owned_values(u))
    return bind(ldt.PointValue(expression, point), workspace)[0].value(state, 0.0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: fd.UnitSquareMesh(3, 3),
        lambda: fd.UnitSquareMesh(3, 3, quadrilateral=True),
        lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3),
    ],
    ids=["triangles", "quadrilaterals", "extruded"],
)
def test_nonlinear_expression_is_exact(build):
    mesh = build()
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(x**2 + x * y)
    for a, b in ((0.21, 0.47), (1 / 3, 2 / 3), (1, 0)):
        expected = np.exp(a**2 + a * b) * (2 * a + b) + 3 * np.sin(b)
        assert value(fd.exp(u) * u.dx(0) + fd.Constant(3) * fd.sin(y), u, (a, b)) == approx(expected, rel=1e-12)


def test_tensor_algebra_at_a_point():
    mesh = fd.UnitSquareMesh(2, 2)
    c = fd.Constant([1.0, 2.0])
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(fd.as_vector([x**2, x * y]))
    strain = fd.sym(fd.grad(u))
    assert value(fd.inner(strain, strain) + fd.dot(c, u) + fd.div(u), u, (0.3, 0.4)) == approx(0.53 + 0.33 + 0.9)


def test_a_jump_at_a_vertex_gives_the_mean():
    mesh = fd.UnitIntervalMesh(4)
    (x,) = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x**2)
    assert [value(u.dx(0), u, point) for point in (0.49, 0.5, 0.51)] == approx([0.75, 1, 1.25])


def test_the_mean_reaches_across_a_periodic_seam():
    mesh = fd.PeriodicIntervalMesh(4, 2 * np.pi)
    (x,) = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.cos(x) + fd.sin(x))
    assert [value(u.dx(0), u, point) for point in (0, 2 * np.pi)] == approx([2 / np.pi] * 2)
