"""Eigenvalues of free bodies, and with singular or indefinite masses. Small pencils are dense, larger ones not."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.solids import (
    STIFFNESS,
    dense_eigenvalues,
    eigenvalue_model,
    free_rod_eigenvalue,
    rate_of_a_fall,
    rod,
    steel,
)


@pytest.mark.parametrize(("cells", "index"), [(1, 1), (2, 2), (10, 1), (10, 10), (100, 1), (100, 5), (300, 20)])
def test_a_free_rod(cells, index):
    model = eigenvalue_model(*rod(cells), index=index)
    assert model.noise_free_value() == approx(free_rod_eigenvalue(cells, index), rel=1e-10)
    assert rate_of_a_fall(model) == approx(8, rel=1e-8)


@pytest.mark.parametrize(("length", "modulus", "density"), [(1e-3, 2e11, 7800), (1e3, 2e5, 7.8e-9), (1, 1e-25, 1e10)])
def test_any_units(length, modulus, density):
    model = eigenvalue_model(*rod(100, length, modulus, density), index=1)
    assert model.noise_free_value() == approx(free_rod_eigenvalue(100, 1) * modulus / density / length**2, rel=1e-10)


@pytest.mark.parametrize(
    ("mesh", "motions"),
    [
        (lambda: fd.RectangleMesh(1, 1, 2, 1), 3),
        (lambda: fd.RectangleMesh(20, 3, 1000, 10), 3),
        (lambda: fd.BoxMesh(1, 1, 1, 3, 2, 1), 6),
        (lambda: fd.BoxMesh(6, 2, 2, 300, 20, 10), 6),
    ],
)
def test_free_solids(mesh, motions):
    forms = steel(mesh())
    exact = dense_eigenvalues(*forms)
    for index in (motions, motions + 1, len(exact) - 1):
        assert eigenvalue_model(*forms, index=index).noise_free_value() == approx(exact[index], rel=1e-6)
    for index in (0, motions - 1):
        with pytest.raises(ldt.ModelError, match=f"rigid motions.*index={motions}"):
            eigenvalue_model(*forms, index=index)


@pytest.mark.parametrize("cells", [10, 100])
def test_a_zero_eigenvalue_that_responds_is_no_rigid_motion(cells):
    a, m = rod(cells)
    with pytest.raises(ldt.ModelError, match=r"rigid motions.*index=1"):
        eigenvalue_model(a, m)
    w, v = a.arguments()[::-1]
    for critical, z in ((1.0, -0.3), (0.7, 0.0)):
        model = eigenvalue_model(a + (STIFFNESS - fd.Constant(critical)) * w * v * fd.dx, m)
        assert ldt.estimate(model, z, starts=1).rate == approx(np.log(0.7) ** 2 / 0.02)


@pytest.mark.parametrize("cells", [10, 100])
def test_two_point_masses_on_a_spring(cells):
    a, _ = rod(cells)
    v, w = a.arguments()
    model = eigenvalue_model(a, w * v * fd.ds, index=1)
    assert (model.noise_free_value(), rate_of_a_fall(model)) == approx((2, 8))
    with pytest.raises(ldt.ConvergenceError, match="only 2 positive"):
        eigenvalue_model(a, w * v * fd.ds, index=2).noise_free_value()


@pytest.mark.parametrize(("cells", "neutral"), [(20, 0.5), (200, 0.5), (200, 0.98)])
def test_a_geometric_stiffness_that_is_mostly_tension(cells, neutral):
    a, _ = rod(cells)
    v, w = a.arguments()
    space = v.function_space()
    place = fd.Constant(neutral)
    m = (fd.SpatialCoordinate(space.mesh())[0] - place) * w * v * fd.dx
    ends = fd.DirichletBC(space, 0, "on_boundary")
    exact = dense_eigenvalues(a, m, ends.nodes)
    for index in (0, 1):
        assert eigenvalue_model(a, m, bcs=ends, index=index).noise_free_value() == approx(exact[exact > 0][index])
    place.assign(1.1)
    with pytest.raises(ldt.ConvergenceError, match="sign of `m`"):
        eigenvalue_model(a, m, bcs=ends).noise_free_value()


def test_a_geometric_stiffness_without_a_diagonal():
    """Lateral-torsional buckling of a beam under a uniform moment, with the curvature eliminated: M = pi."""
    space = fd.VectorFunctionSpace(fd.UnitIntervalMesh(60), "CG", 1, dim=2)
    w = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    a = STIFFNESS * (w[0] * v[0] + w[1].dx(0) * v[1].dx(0)) * fd.dx
    m = (w[0] * v[1] + w[1] * v[0]) * fd.dx
    model = eigenvalue_model(a, m, bcs=fd.DirichletBC(space, 0, "on_boundary"))
    assert model.noise_free_value() == approx(free_rod_eigenvalue(60, 1) ** 0.5)


def test_a_pencil_that_is_singular_at_every_shift_is_refused():
    a, _ = rod(10)
    with pytest.raises(ldt.ConvergenceError, match="needs `bcs`"):
        eigenvalue_model(a, a).noise_free_value()


def test_a_pencil_with_one_eigenvalue_many_times_warns():
    a, _ = rod(200)
    m = fd.replace(a, {STIFFNESS: fd.Constant(2.0)})
    model = eigenvalue_model(a, m, bcs=fd.DirichletBC(a.arguments()[0].function_space(), 0, 1))
    with pytest.warns(ldt.AccuracyWarning, match="nearly multiple"):
        assert rate_of_a_fall(model) == approx(8)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"eps_max_it": 1, "eps_ncv": 2}, "no convergence"),
        ({"eps_ncv": 1}, "ncv must be"),
        ({"eps_type": "lapack"}, "does not deflate"),
        ({"eps_type": "unknown"}, "SLEPc refused"),
        ({"pc_type": "unknown"}, "could not set up"),
    ],
)
def test_failures_of_slepc_name_cause_and_remedy(options, text):
    database = fd.PETSc.Options("ldt_eigenvalue_")
    try:
        for name, value in options.items():
            database[name] = value
        with pytest.raises(ldt.Error, match=f"{text}.*options under `ldt_eigenvalue_`|{text}.*Check them"):
            eigenvalue_model(*rod(100), index=1).noise_free_value()
    finally:
        for name in options:
            del database[name]
