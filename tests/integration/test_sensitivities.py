"""Sensitivities of the rate against differences."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import grid


def difference(estimate, parameter, direction=1.0):
    """dI along a direction, from two further instantons."""
    start = parameter.dat.data_ro.copy()
    rates = []
    for step in (1e-4, -1e-4):
        parameter.dat.data[...] = start + step * direction
        rates.append(ldt.find_instanton(estimate.model, estimate.z, guess=estimate).rate)
    parameter.dat.data[...] = start
    return (rates[0] - rates[1]) / 2e-4


def test_sensitivities_of_an_sde():
    a = fd.Constant(1.0)
    pair = fd.Constant([0.5, 2.0])
    model = problems.model_sde(
        100,
        drift=lambda x: [-a * x[0] - x[0] * x[1], -4 * x[1] + a * x[0] ** 2],
        sigma=lambda x: [[1, 0], [0, pair[0] * fd.cos(x[0] / 3)]],
        observable=lambda x: x[0] + pair[1] * x[1],
        running=lambda x: a * x[1] ** 2,
    )
    estimate = ldt.estimate(model, 3)
    assert estimate.sensitivity(a) == approx(difference(estimate, a), rel=1e-6)
    assert estimate.sensitivity(pair) == approx([difference(estimate, pair, unit) for unit in np.eye(2)], rel=1e-6)
    with pytest.raises(ldt.ModelError, match="parameter"):
        estimate.sensitivity(fd.Constant(1.0))


@pytest.mark.parametrize("imex", [False, True])
def test_sensitivities_of_an_spde(imex):
    u, v, x = problems.interval(6)
    u.interpolate(x / 5)
    everywhere = fd.Constant(1.2)
    edge = fd.Constant(0.1)
    conductivity = fd.Function(u.function_space()).interpolate(0.1 + x / 10)
    diffusion = -conductivity * u.dx(0) * v.dx(0) * fd.dx
    reaction = -everywhere * u**3 * v * fd.dx
    model = ldt.SPDE(
        u,
        drift=reaction if imex else reaction + diffusion,
        stiff=diffusion if imex else None,
        mass=everywhere * u * v * fd.dx,
        noise=ldt.ModalNoise([everywhere**2 * x * v * fd.dx]),
        observable=ldt.PointValue(fd.exp(everywhere * u) + conductivity, 0.7),
        running=everywhere * u**2 * fd.dx,
        bcs=fd.DirichletBC(u.function_space(), edge, 1),
        times=grid(10),
        snapshots=3 if imex else None,
    )
    estimate = ldt.estimate(model, 4)
    for constant in (everywhere, edge):
        assert estimate.sensitivity(constant) == approx(difference(estimate, constant), rel=1e-5)
    direction = np.random.default_rng(0).random(7)
    for field in (conductivity, u):
        assert estimate.sensitivity(field).dat.data_ro @ direction == approx(
            difference(estimate, field, direction), rel=1e-5
        )
