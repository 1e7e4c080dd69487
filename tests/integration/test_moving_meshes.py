"""Tapes and taped steps that move their mesh."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.problems import grid
from tests.support.shapes import assert_follows_the_script, displacement, heated, taped_shape

ROD = partial(fd.UnitIntervalMesh, 3)
CALLBACK = {"eval_cb_post": lambda *_: None}


def moment(mesh):
    return fd.assemble(fd.SpatialCoordinate(mesh)[0] ** 2 * fd.dx)


def assigned(mesh, shift):
    mesh.coordinates.assign(mesh.coordinates + shift)
    return moment(mesh)


def incremented(mesh, shift):
    mesh.coordinates += shift
    return moment(mesh)


def interpolated(mesh, shift):
    mesh.coordinates.interpolate(fd.SpatialCoordinate(mesh) + shift)
    return moment(mesh)


def made_anew(mesh, shift):
    return moment(fd.Mesh(displacement(mesh).assign(mesh.coordinates + shift)))


def moved_thrice(mesh, shift):
    reference = mesh.coordinates.copy(deepcopy=True)
    total = moment(mesh)
    for weight in (1.0, -3.0):
        mesh.coordinates.assign(mesh.coordinates + weight * shift)
        total *= moment(mesh)
    mesh.coordinates.assign(reference)
    return total + moment(mesh)


def scaled_first(mesh, shift):
    mesh.coordinates.interpolate(2 * fd.SpatialCoordinate(mesh))
    return assigned(mesh, shift)


def test_the_exact_rate_and_derivatives_of_a_stretched_rod():
    """F = (1 + s1 - s0)(1 + (s0 + s1) / 2), whose Hessian is diag(-1, 1)."""

    def script(mesh, shift):
        mesh.coordinates.assign(mesh.coordinates + shift)
        return fd.assemble((1 + shift[0]) * fd.dx)

    mesh, functional = taped_shape(partial(fd.UnitIntervalMesh, 1), script)
    model = ldt.TapedModel(functional)
    is_right_end = mesh.coordinates.dat.data_ro > 0.5
    model.value(model.layout.vector(0.0))
    assert sorted(model.gradient().array_r) == approx([-0.5, 1.5])
    assert sorted(model.hessian_action(model.layout.vector(1.0)).array_r) == approx([-1, 1])
    # By Lagrange's condition, s0 = -m / (2 + 2 m) and s1 = 3 m / (2 - 2 m).
    multiplier = 0.02
    left = -multiplier / (2 + 2 * multiplier)
    right = 3 * multiplier / (2 - 2 * multiplier)
    estimate = ldt.estimate(ldt.TapedModel(functional, covariance=1e-4), (1 + right - left) * (1 + (left + right) / 2))
    assert estimate.rate == approx((left**2 + right**2) / 2e-4)
    assert estimate.controls[0].dat.data_ro == approx(np.where(is_right_end, right, left), rel=1e-5)


@pytest.mark.parametrize("script", [assigned, incremented, interpolated, made_anew, moved_thrice, scaled_first])
def test_ways_to_move_a_mesh(script):
    assert_follows_the_script(ROD, script)


@pytest.mark.parametrize("script", [assigned, made_anew, moved_thrice])
def test_a_tape_of_a_displaced_mesh(script):
    assert_follows_the_script(ROD, script, taped_at=0.1)


def test_pyadjoint_may_move_the_mesh_between_two_questions():
    mesh, functional = taped_shape(ROD, moved_thrice)
    model = ldt.TapedModel(functional, covariance=4e-4)
    noise = model.layout.vector(model.layout.normal(1))
    value = model.value(noise)
    mesh.coordinates.dat.data[:] *= 3
    model.noise_free_value()
    assert model.value(noise) == approx(value, rel=1e-12)
    assert mesh.coordinates.dat.data_ro.max() == 3


def test_pyadjoint_s_own_replay_puts_the_mesh_back():
    assert_follows_the_script(ROD, assigned, **CALLBACK)


def gauged(mesh, shift):
    mesh.coordinates.assign(mesh.coordinates + shift)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(shift[0])
    gauge = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [[0.4]]), "DG", 0)
    return fd.assemble(fd.assemble(fd.interpolate(field, gauge)) * fd.dx)


def hermite(mesh, shift):
    mesh.coordinates.assign(mesh.coordinates + shift)
    return fd.assemble((1 + fd.Function(fd.FunctionSpace(mesh, "Hermite", 3))) * fd.dx)


@pytest.mark.parametrize(
    ("script", "options", "message"),
    [
        (gauged, {}, "mesh that moves, but has a second mesh or a point evaluation"),
        (hermite, {}, "the element Hermite.*use Lagrange elements"),
        (interpolated, {"taped_at": 0.1}, r"no record of them there. Move it by mesh.coordinates.assign"),
        (made_anew, CALLBACK, "pyadjoint must replay.*depends on a mesh that moves"),
        (heated, CALLBACK, "pyadjoint must replay.*depends on a mesh that moves"),
    ],
)
def test_refusals(script, options, message):
    mesh, functional = taped_shape(ROD, script, **options)
    before = mesh.coordinates.dat.data_ro.copy()
    with pytest.raises(ldt.ModelError, match=message):
        ldt.TapedModel(functional, covariance=4e-4)
    assert np.array_equal(mesh.coordinates.dat.data_ro, before)


def test_a_folded_mesh_is_doubted():
    def script(mesh, shift):
        mesh.coordinates.assign(mesh.coordinates + shift)
        return fd.assemble(fd.SpatialCoordinate(mesh)[0] * fd.ds(2))

    model = ldt.TapedModel(taped_shape(ROD, script)[1], covariance=0.01)
    assert ldt.find_instanton(model, 0.7, tail="lower").rate == approx(4.5)
    with pytest.warns(ldt.AccuracyWarning, match="turns cells inside out"):
        ldt.find_instanton(model, 0.6, tail="lower")


def stretching_step(is_put_back):
    """A rod that each step stretches by its state."""
    mesh = ROD()
    space = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)
    new = fd.Function(space)
    force = fd.Function(space)
    v = fd.TestFunction(space)
    reference = mesh.coordinates.copy(deepcopy=True)

    def step():
        mesh.coordinates.interpolate(reference * (1 + u / 10))
        fd.solve(((new - u - force / 4) * v + new.dx(0) * v.dx(0) / 4) * fd.dx - v / 4 * fd.ds(2) == 0, new)
        u.assign(new)
        if is_put_back:
            mesh.coordinates.assign(reference)

    return step, {"u": u, "force": force, "noise": ldt.ModalNoise(v * fd.dx), "observable": u * fd.dx, "times": grid(4)}


def test_a_step_that_moves_the_mesh_and_puts_it_back():
    step, parts = stretching_step(True)
    model = ldt.TapedSPDE(step=step, **parts)
    assert ldt.verify(model)
    for entry in ldt.find_instanton(model, 3).noise.array_r:
        parts["force"].assign(2 * entry)
        step()
    assert fd.assemble(parts["observable"]) == approx(3)


def test_a_step_that_leaves_the_mesh_moved():
    step, parts = stretching_step(False)
    with pytest.raises(ldt.ModelError, match="leaves the mesh moved"):
        ldt.TapedSPDE(step=step, **parts)
    assert sorted(parts["u"].function_space().mesh().coordinates.dat.data_ro) == approx(np.linspace(0, 1, 4))
