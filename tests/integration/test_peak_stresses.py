"""Maxima of fields that jump, so that sites coincide, and of stresses that are uniform or zero."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.solids import Bar

GUMBEL = stats.gumbel_r(4000, 500)


@pytest.fixture(scope="module")
def half_loaded():
    return Bar(loaded=0.5)


def probability(model, z):
    return ldt.estimate(model, z).probability(method="breitung")


@pytest.mark.parametrize("loaded", [1.0, 0.5])
def test_a_stress_that_is_the_load(loaded):
    bar = Bar(loaded)
    peak = ldt.MaxInSpace(bar.von_mises)
    assert probability(bar.model(peak, GUMBEL), 1e4) == approx(GUMBEL.sf(1e4), rel=1e-3)
    assert probability(bar.model(peak, stats.norm(0, 1000)), 5000) == approx(2 * stats.norm.sf(5), rel=1e-3)


def test_both_sides_of_an_inner_facet_count(half_loaded):
    model = half_loaded.model(ldt.MaxInSpace(half_loaded.von_mises, on=fd.dS), GUMBEL)
    assert probability(model, 1e4) == approx(GUMBEL.sf(1e4), rel=1e-3)


@pytest.mark.parametrize(("measure", "largest"), [(fd.dS, 2 / 3), (fd.ds, 1.0)])
def test_inner_facets_leave_the_boundary_out(measure, largest):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 2)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    slope = fd.Constant(0.0)
    residual = (u - slope * fd.SpatialCoordinate(space.mesh())[0]) * v * fd.dx
    model = ldt.RandomPDE(u, residual=residual, random={slope: stats.norm(1)}, observable=ldt.MaxInSpace(u, on=measure))
    assert model.noise_free_value() == approx(largest)


def test_a_region_without_stress_is_no_way_to_fail(half_loaded):
    unloaded = ldt.MaxInSpace(half_loaded.von_mises, on=fd.dx(7))
    either = ldt.MaxOf(unloaded, ldt.MaxInSpace(half_loaded.von_mises))
    assert probability(half_loaded.model(either, GUMBEL), 1e4) == approx(GUMBEL.sf(1e4), rel=1e-3)
    with pytest.raises(ldt.ModelError, match="cannot move"):
        ldt.estimate(half_loaded.model(unloaded, GUMBEL), 1e4)


def test_a_quotient_by_a_stress_that_is_zero_is_refused(half_loaded):
    with pytest.raises(ldt.ModelError, match="stress / strength"):
        ldt.estimate(half_loaded.model(-ldt.MaxInSpace(-1e4 / half_loaded.von_mises), GUMBEL), 1)


def test_a_place_without_a_value_is_named(half_loaded):
    model = half_loaded.model(ldt.MaxInSpace(fd.sqrt(half_loaded.stress[0, 0] - 1)), GUMBEL)
    with pytest.raises(ldt.ConvergenceError, match=r"not a number at \(0.5, "):
        model.noise_free_value()


def test_sites_that_coincide_count_once_in_a_homogeneous_field():
    mesh = fd.PeriodicSquareMesh(16, 16, 2 * np.pi)
    shapes = [wave(2 * x) / 2**0.5 for x in fd.SpatialCoordinate(mesh) for wave in (fd.sin, fd.cos)]
    results = []
    for space in (fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")):
        u = fd.Function(space)
        v = fd.TestFunction(space)
        amplitudes = fd.Constant(np.zeros(4))
        field = sum(amplitudes[i] * fd.Function(space).interpolate(each) for i, each in enumerate(shapes))
        parts = {"residual": (u - field) * v * fd.dx, "random": {amplitudes: stats.norm()}}
        results.append(ldt.estimate(ldt.RandomPDE(u, observable=ldt.MaxInSpace(u), **parts), 5, starts=1))
    assert all("homogeneous" in str(each) for each in results)
    assert results[1].probability() == approx(results[0].probability(), rel=1e-4)
