"""Events at points, anywhere and at any time."""

import firedrake as fd
import pytest

import fenics_ldt as ldt
from fenics_ldt import plot
from tests.support import problems
from tests.support.problems import grid
from tests.support.ranks import WORLD, case


@case(ranks=4, slow=[8])
def nested_events(folder):
    """Two cells, so that ranks own no site."""
    u, v, x = problems.interval(2, 2)
    point = ldt.PointValue(u, [0.2])
    model = ldt.SPDE(
        u,
        stiff=-0.1 * u.dx(0) * v.dx(0) * fd.dx,
        drift=-0.1 * u**3 * v * fd.dx,
        noise=ldt.ModalNoise([(1 + x) * v * fd.dx, (0.5 - x) * v * fd.dx]),
        observable=ldt.MaxOf(ldt.MaxInTime(ldt.MaxInSpace(u)), ldt.MinOf(-2 * point, ldt.At(-3 * point, 0.5))),
        times=grid(8),
    )
    estimate = ldt.estimate(model, 1, starts=1, output=folder / f"events-{WORLD.size}")
    estimate.save(folder / f"events-{WORLD.size}.h5")
    loaded = ldt.load(folder / "events-2.h5", model)
    plot.instanton(loaded)
    return [
        estimate.probability(0.02),
        loaded.probability(0.02),
        *estimate.places(0.02)[0].point,
        fd.norm(loaded.state()),
    ]


@case(ranks=3)
def hot_spots_and_samples(_):
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    source = fd.Function(space)
    model = ldt.RandomPDE(
        u,
        residual=(0.1 * fd.inner(fd.grad(u), fd.grad(v)) + (u - fd.exp(0.3 * source)) * v) * fd.dx,
        bcs=fd.DirichletBC(space, 0, 1),
        random={source: ldt.MaternNoise(space, 0.7)},
        observable=ldt.MaxInSpace(-u.dx(0) + 2 * u),
    )
    estimate = ldt.estimate(model, 3.5, starts=1)
    sampled = ldt.importance_sampling(estimate, samples=200)
    return [estimate.probability(), *estimate.places()[0].point, sampled.probability]


@case(ranks=3)
def questions_of_an_sde(_):
    parts = {"initial": [0, 0], "drift": lambda x: [x[1], -x[0] - x[1]], "sigma": [[0], [1]], "times": grid(60, 6)}
    family = ldt.estimate(problems.brownian(lambda x: x[0] ** 2 + x[1] ** 2, steps=2), 1, symmetry=True, starts=1)
    any_time = ldt.estimate(ldt.SDE(**parts, observable=ldt.MaxInTime(lambda x: x[0])), 1, starts=1)
    stationary = ldt.crossing_rate(ldt.SDE(**parts, observable=lambda x: x[0]), 1, starts=1)
    return [family.probability(0.04), any_time.probability(0.1), stationary.frequency(0.1)]


@case(ranks=4, slow=[8])
def points_and_missed_instantons(_):
    u = fd.Function(fd.FunctionSpace(fd.UnitIcosahedralSphereMesh(1), "CG", 1))
    located = ldt.PointValue(u, [0.6, 0.8, 0])
    fast = ldt.estimate(problems.brownian(lambda x: (x[0] * x[1]) ** 2, steps=2), 100, starts=1)
    with pytest.warns(ldt.AccuracyWarning, match="more instanton"):
        found = fast.check(1, samples=100).estimate
    height = fd.SpatialCoordinate(located.mesh)[1] * located.weight * located.measure
    return [fd.assemble(height), found.probability(1)]
