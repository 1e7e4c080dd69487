"""Means of random fields are normal, so their probabilities are known."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from fenics_ldt.fem.nodes import node_positions
from tests.support.approx import approx
from tests.support.fields import matern

INDEX = 4.75


def exponential(x, y):
    return np.exp(-abs(x[0] - y[0]) / 0.1)


def variance_of_the_mean(length):
    """Over (0, 1), of a field with the correlation exp(-r / length)."""
    return 2 * length * (1 - length * (1 - np.exp(-1 / length)))


def model_of(field, law, observable=None):
    u = fd.Function(field.function_space())
    residual = (u - field) * fd.TestFunction(u.function_space()) * fd.dx
    return ldt.RandomPDE(u, residual=residual, random={field: law}, observable=observable or u * fd.dx)


def found_variance(model, variance):
    """Of the observable, from the rate of a rare level."""
    return variance * INDEX**2 / 2 / ldt.find_instanton(model, INDEX * np.sqrt(variance)).rate


def field_on(cells, family="CG", degree=1):
    return fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(cells), family, degree))


def test_a_thin_plate():
    field = fd.Function(fd.FunctionSpace(fd.BoxMesh(12, 12, 1, 1, 1, 0.02), "CG", 1))
    points = node_positions(field.function_space())
    weights = fd.assemble(fd.TestFunction(field.function_space()) * fd.dx).dat.data_ro
    deviation = np.sqrt(weights @ matern(0.3, 0.5)(points[:, None], points) @ weights)
    estimate = ldt.estimate(model_of(field, ldt.MaternNoise(field.function_space(), 0.3)), INDEX * deviation, starts=1)
    assert estimate.probability(method="form") == approx(stats.norm.sf(INDEX), rel=1e-6)


@pytest.mark.parametrize("cells", [256, 5000])
def test_an_exponential_field(cells):
    field = field_on(cells)
    model = model_of(field, ldt.MaternNoise(field.function_space(), 0.02, smoothness=0.5))
    assert found_variance(model, variance_of_the_mean(0.02)) == approx(variance_of_the_mean(0.02), rel=0.005)


def test_a_truncated_kernel_keeps_its_modes_variance():
    """The 23 modes hold 91 % of a node's variance, but all of the mean's."""
    field = field_on(256)
    noise = ldt.KernelNoise(field.function_space(), exponential, rank=23, sigma=3)
    model = model_of(field, ldt.RandomField(noise, stats.norm()))
    assert found_variance(model, variance_of_the_mean(0.1)) == approx(variance_of_the_mean(0.1), rel=1e-3)


CELLWISE = {
    "modes": lambda cells, vertices: ldt.KernelNoise(cells, exponential, rank=31),
    "modes at the vertices": lambda cells, vertices: ldt.KernelNoise(vertices, exponential, rank=31),
    "whole": lambda cells, vertices: ldt.KernelNoise(cells, lambda x, y: 4 * exponential(x, y), rank=None),
    "Matern": lambda cells, vertices: ldt.MaternNoise(cells, 0.1, smoothness=0.5),
    "Matern at the vertices": lambda cells, vertices: ldt.MaternNoise(vertices, 0.1, smoothness=0.5),
    "by a PDE": lambda cells, vertices: ldt.MaternNoise(cells, 0.1, smoothness=0.5, construction="pde"),
}


@pytest.mark.parametrize("kind", CELLWISE)
def test_a_cellwise_field_is_not_scaled_up(kind):
    field = field_on(30, "DG", 0)
    noise = CELLWISE[kind](field.function_space(), fd.FunctionSpace(field.function_space().mesh(), "CG", 1))
    model = model_of(field, ldt.RandomField(noise, stats.norm()))
    assert found_variance(model, variance_of_the_mean(0.1)) == approx(variance_of_the_mean(0.1), rel=0.015)


def test_averaged_waves_are_not_scaled_up():
    """Of 21 waves with equal variance, the mean sees one."""
    field = field_on(30, "DG", 0)
    noise = ldt.FourierNoise(field.function_space(), lambda k: 2, cutoff=20 * np.pi)
    assert found_variance(model_of(field, ldt.RandomField(noise, stats.norm())), 1 / 21) == approx(1 / 21)


def test_a_field_has_its_law_at_nodes_that_its_noise_s_space_lacks():
    field = field_on(4, "CG", 2)
    noise = ldt.MaternNoise(fd.FunctionSpace(field.function_space().mesh(), "CG", 1), 0.3, smoothness=0.5)
    law = stats.gamma(3, scale=2)
    model = model_of(field, ldt.RandomField(noise, law), ldt.PointValue(field, 0.125))
    assert ldt.estimate(model, 50, starts=1).probability(method="breitung") == approx(law.sf(50), rel=1e-6)


def test_a_large_field_takes_no_solves_for_reflections():
    """Its first entries hold much of the instanton, but are no modes that a symmetry could turn."""
    field = field_on(5000)
    model = model_of(field, ldt.MaternNoise(field.function_space(), 0.3))
    searched, single = (ldt.estimate(model, 3, starts=starts).counts["forward solves"] for starts in (None, 1))
    assert searched <= single + 2
