"""Cells, elements and geometric quantities on a mesh that a tape moves."""

from functools import partial

import firedrake as fd
import pytest

import fenics_ldt as ldt
from tests.support.shapes import assert_follows_the_script, displacement, heat_on, heated, taped_shape

SQUARE = partial(fd.UnitSquareMesh, 2, 2)
QUADS = partial(SQUARE, quadrilateral=True)


def curved():
    mesh = SQUARE()
    x, y = fd.SpatialCoordinate(mesh)
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(fd.as_vector([x + y**2 / 5, y])))


def extruded():
    return fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 2)


@pytest.mark.parametrize("make_mesh", [SQUARE, QUADS], ids=["triangles", "quadrilaterals"])
def test_a_solve(make_mesh):
    assert_follows_the_script(make_mesh, heated, taped_at=0.1)


def energy(mesh, shift):
    mesh.coordinates.assign(mesh.coordinates + shift)
    return fd.assemble(fd.inner(fd.grad(shift), fd.grad(shift)) * fd.dx + shift[0] * fd.ds)


@pytest.mark.parametrize("make_mesh", [curved, partial(fd.UnitCubeMesh, 1, 1, 1)], ids=["curved", "tetrahedra"])
def test_an_energy(make_mesh):
    assert_follows_the_script(make_mesh, energy, taped_at=0.1)


def test_a_solve_on_a_mesh_that_is_made_anew():
    assert_follows_the_script(SQUARE, lambda mesh, s: heat_on(fd.Mesh(displacement(mesh).assign(mesh.coordinates + s))))


def test_an_extruded_mesh():
    def script(mesh, shift):
        mesh.coordinates.assign(mesh.coordinates + shift)
        x = fd.SpatialCoordinate(mesh)
        flux = fd.dot(x, fd.FacetNormal(mesh))
        return fd.assemble(flux * (fd.ds_t + fd.ds_v) + fd.avg(x[0]) * (fd.dS_h + fd.dS_v))

    assert_follows_the_script(extruded, script)


def test_a_surface():
    def script(mesh, shift):
        mesh.coordinates.assign(mesh.coordinates + shift)
        x = fd.SpatialCoordinate(mesh)
        mesh.init_cell_orientations(x)
        return fd.assemble((fd.grad(shift[0])[1] + x[2] * fd.CellNormal(mesh)[2]) * fd.dx)

    assert_follows_the_script(fd.UnitOctahedralSphereMesh, script)


def test_interior_facets_and_the_sizes_of_cells():
    def script(mesh, shift):
        mesh.coordinates.assign(mesh.coordinates + shift)
        penalty = fd.FacetArea(mesh) / fd.avg(fd.CellVolume(mesh))
        jumps = penalty + fd.jump(fd.grad(shift[0]), fd.FacetNormal(mesh))
        return fd.assemble(jumps * fd.dS + fd.CellDiameter(mesh) * fd.Circumradius(mesh) * fd.dx)

    assert_follows_the_script(SQUARE, script)


def test_piola_maps():
    """Mixed Poisson with a given flux, and an interpolant in H(curl)."""

    def script(mesh, shift):
        mesh.coordinates.assign(mesh.coordinates + shift)
        space = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
        w = fd.Function(space)
        flux, u = fd.split(w)
        test, v = fd.TestFunctions(space)
        x, y = fd.SpatialCoordinate(mesh)
        residual = (fd.inner(flux, test) + u * fd.div(test) + (fd.div(flux) + x) * v) * fd.dx
        fd.solve(residual == 0, w, bcs=fd.DirichletBC(space.sub(0), fd.as_vector([1 + y, x]), 1))
        swirl = fd.Function(fd.FunctionSpace(mesh, "N1curl", 1)).interpolate(fd.as_vector([y**2, -x]))
        return fd.assemble((u**2 + fd.inner(swirl, w.sub(0)) + fd.curl(swirl)) * fd.dx)

    assert_follows_the_script(SQUARE, script)


def test_a_displacement_that_is_solved_for_on_the_mesh_before_it_moves():
    def script(mesh, shift):
        smooth = displacement(mesh)
        v = fd.TestFunction(smooth.function_space())
        fd.solve((fd.inner(fd.grad(smooth), fd.grad(v)) / 9 + fd.inner(smooth - shift, v)) * fd.dx == 0, smooth)
        return heated(mesh, smooth)

    assert_follows_the_script(SQUARE, script, taped_at=0.1)


def test_the_size_of_a_quadrilateral_is_refused_with_a_remedy_that_works():
    def script(mesh, shift, is_early):
        size = fd.CellDiameter(mesh)
        if is_early:
            size = fd.Function(fd.FunctionSpace(mesh, "DQ", 0)).interpolate(size)
        mesh.coordinates.assign(mesh.coordinates + shift)
        return fd.assemble(size * fd.dx)

    with pytest.raises(ldt.ModelError, match="CellDiameter, which has no shape derivative"):
        ldt.TapedModel(taped_shape(QUADS, partial(script, is_early=False))[1])
    assert_follows_the_script(QUADS, partial(script, is_early=True), taped_at=0.1)
