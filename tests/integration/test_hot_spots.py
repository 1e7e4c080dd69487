"""Events anywhere in space, against exact values and sampling."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.known import exceedance
from tests.support.problems import grid
from tests.support.processes import ROOT


def expansion(space, shapes, on=fd.dx, expression=lambda u: u, mean=0.0):
    """u = mean + the sum of standard normal numbers times the shapes, whose nodal values are returned too."""
    u = fd.Function(space)
    v = fd.TestFunction(space)
    amplitudes = fd.Constant(np.zeros(len(shapes)))
    fields = [fd.Function(space).interpolate(each) for each in shapes]
    model = ldt.RandomPDE(
        u,
        residual=(u - mean - sum(amplitudes[i] * each for i, each in enumerate(fields))) * v * fd.dx,
        random={amplitudes: stats.norm()},
        observable=ldt.MaxInSpace(expression(u), on=on),
    )
    return model, np.column_stack([each.dat.data_ro for each in fields])


@pytest.mark.parametrize(("cells", "degree"), [(128, 1), (16, 2)])
def test_an_inner_peak(cells, degree):
    u, v, x = problems.interval(cells, degree)
    model = ldt.SPDE(
        u,
        drift=-0.1 * u.dx(0) * v.dx(0) * fd.dx,
        noise=ldt.ModalNoise([fd.sin(np.pi * x) * v * fd.dx, 0.5 * fd.sin(2 * np.pi * x) * v * fd.dx]),
        bcs=fd.DirichletBC(u.function_space(), 0, "on_boundary"),
        observable=ldt.MaxInSpace(u),
        times=grid(100),
    )
    estimate = ldt.estimate(model, 1, starts=1)
    assert (estimate.rate, estimate.probability(0.05)) == approx((1.14618, 7.7468e-12), rel=1e-2)
    assert estimate.probability(0.05, "breitung") == approx(7.5820e-12, rel=1e-2)
    ((point, share),) = estimate.places(0.05)
    assert (point[0], share) == approx((0.5, 1))


def bumps(x, y):
    places = [(0.25, 0.3, 1.0), (0.75, 0.7, 0.97), (1.0, 0.0, 0.96)]
    peaks = [size * fd.exp(-25 * ((x - a) ** 2 + (y - b) ** 2)) for a, b, size in places]
    return peaks + [
        4 * peak * (each - at)
        for peak, place in zip(peaks, places, strict=True)
        for each, at in zip((x, y), place, strict=False)
    ]


def test_several_hot_spots_and_a_corner():
    mesh = fd.UnitSquareMesh(20, 20)
    model, rows = expansion(fd.FunctionSpace(mesh, "CG", 1), bumps(*fd.SpatialCoordinate(mesh)))
    estimate = ldt.estimate(model, 5)
    assert estimate.probability(method="breitung") == approx(exceedance(rows, 5), rel=0.03)
    places = estimate.places()
    assert np.array([each.point for each in places]) == approx(np.array([[0.25, 0.3], [0.75, 0.7], [1, 0]]), abs=0.06)
    near = np.linalg.norm(mesh.coordinates.dat.data_ro - [0.25, 0.3], axis=1) < 0.3
    assert places[0].share == approx(exceedance(rows[near], 5) / exceedance(rows, 5), abs=0.02)
    assert ldt.importance_sampling(estimate, samples=2000).probability == approx(exceedance(rows, 5), rel=0.15)


def test_a_boundary_of_an_unstructured_mesh():
    mesh = ldt.read_mesh(ROOT / "meshes" / "cylinder.msh")
    space = fd.FunctionSpace(mesh, "CG", 1)
    (x, y) = fd.SpatialCoordinate(mesh)
    wall = mesh.boundaries["cylinder"]
    model, rows = expansion(space, [1 + x + y, 12 * (x - 0.2), 9 * (y - 0.2)], on=fd.ds(wall))
    exact = exceedance(rows[fd.DirichletBC(space, 0, wall).nodes], 8)
    assert ldt.estimate(model, 8).probability(method="breitung") == approx(exact, rel=0.03)


def test_a_homogeneous_field_has_rice_s_formula():
    mesh = fd.PeriodicIntervalMesh(48, 2 * np.pi)
    (x,) = fd.SpatialCoordinate(mesh)
    numbers = (2, 3, 5)
    waves = [wave(k * x) / np.sqrt(3) for k in numbers for wave in (fd.sin, fd.cos)]
    estimate = ldt.estimate(expansion(fd.FunctionSpace(mesh, "CG", 3), waves)[0], 5)
    assert estimate.probability() == approx(np.sqrt(np.mean(np.square(numbers))) * np.exp(-12.5), rel=1e-2)
    assert "homogeneous" in str(estimate)


@pytest.mark.parametrize("degree", [1, 2])
def test_stresses_of_a_random_plate(degree):
    mesh = fd.UnitDiskMesh(2)
    space = fd.VectorFunctionSpace(mesh, "CG", degree)
    nodes = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    modulus = fd.Function(nodes)
    load = fd.Constant([0.0, 0.0])
    stress = modulus * (fd.sym(fd.grad(u)) + 0.5 * fd.div(u) * fd.Identity(2))
    model = ldt.RandomPDE(
        u,
        residual=(fd.inner(stress, fd.grad(v)) - v[0] - fd.inner(load, v)) * fd.dx,
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        random={
            load: stats.norm(0, 0.15),
            modulus: ldt.RandomField(ldt.MaternNoise(nodes, 1.0, smoothness=3), stats.lognorm(0.2)),
        },
        observable=ldt.MaxInSpace(fd.sqrt(fd.inner(stress, stress))),
    )
    estimate = ldt.estimate(model, 1.8 * model.noise_free_value(), starts=1)
    sampled = ldt.importance_sampling(estimate, samples=1500)
    assert sampled.relative_error < 0.12
    assert estimate.probability(method="hohenbichler") == approx(sampled.probability, abs=3 * sampled.standard_error)
    assert all(abs(each.point[0]) > 0.8 for each in estimate.places() if each.share > 0.1)
    assert sum(each.share for each in estimate.places() if each.point[0] > 0) == approx(0.5, abs=0.05)


def test_mistakes():
    u, _, x = problems.interval(4)
    for arguments, text in [
        ((u * fd.dx,), "without dx"),
        ((fd.grad(u),), "scalar"),
        ((x,), "state"),
        ((u, 1), "measure"),
    ]:
        with pytest.raises(ldt.ModelError, match=text):
            ldt.MaxInSpace(*arguments)
    with pytest.raises(ldt.ModelError, match="7"):
        expansion(u.function_space(), [x], on=fd.ds(7))
    with pytest.raises(ldt.ModelError, match="negate"):
        ldt.estimate(expansion(u.function_space(), [x])[0], -1)


@pytest.mark.parametrize("seed", [0, 2])
def test_four_corners_that_a_lognormal_source_correlates(seed):
    """One corner's linearisation reaches the others, but makes them look far too safe."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(12, 12), "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    source = fd.Function(space)
    model = ldt.RandomPDE(
        u,
        residual=(fd.inner(fd.grad(u), fd.grad(v)) - 10 * fd.exp(source) * v) * fd.dx,
        bcs=fd.DirichletBC(space, 0, (1, 2)),
        random={source: ldt.MaternNoise(space, length_scale=0.4, sigma=0.3, smoothness=3)},
        observable=ldt.MaxInSpace(abs(u.dx(0)), on=fd.ds((1, 2))),
    )
    estimate = ldt.estimate(model, 15, seed=seed)
    assert [each.share for each in estimate.places()] == approx([0.25] * 4, abs=0.03)
    sampled = ldt.importance_sampling(estimate, samples=2000)
    assert estimate.probability(method="hohenbichler") == approx(sampled.probability, abs=3 * sampled.standard_error)
