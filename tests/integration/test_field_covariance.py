"""MaternNoise and a whole KernelNoise have the stated covariance on any geometry, element and size."""

import tracemalloc
from functools import cache
from itertools import product

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt.fem.nodes import node_positions
from fenics_ldt.fem.parameters import differenced
from fenics_ldt.inputs.noise.tables import matern_table
from tests.support import problems
from tests.support.approx import approx
from tests.support.fields import assert_covariance, matern
from tests.support.processes import ROOT

MESHES = {
    "bracket": lambda: ldt.read_mesh(ROOT / "meshes" / "bracket.msh"),
    "plate": lambda: fd.BoxMesh(36, 36, 2, 1, 1, 0.02),
    "cube": lambda: fd.UnitCubeMesh(16, 16, 16),
    "square": lambda: fd.UnitSquareMesh(70, 70),
    "sphere": lambda: fd.UnitIcosahedralSphereMesh(4),
    "torus": lambda: fd.PeriodicUnitSquareMesh(56, 56),
    "line": lambda: fd.UnitIntervalMesh(9000),
}


@cache
def mesh(name):
    return MESHES[name]()


def space_on(name, family="CG", degree=1):
    return fd.FunctionSpace(mesh(name), family, degree)


def distance(x, y):
    return np.linalg.norm(x - y, axis=-1)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1, 2.5, 7.3])
def test_matern_s_function(nu):
    x = np.geomspace(1e-6, 30, 300)[:, None]
    table = matern_table(np.array([0.7]), nu)
    assert table(np.zeros((1, 1)), x)[0] == approx(matern(0.7, nu)(0, x), abs=1e-12)
    assert table(x, x).diagonal() == approx(1, abs=1e-12)


def test_the_smoothest_matern_is_nearly_gaussian():
    x = np.linspace(0, 5, 50)[:, None]
    assert matern_table(np.ones(1), 100)(x[:1], x)[0] == approx(np.exp(-(x[:, 0] ** 2) / 2), abs=3e-3)


@pytest.mark.parametrize(
    ("name", "element", "lengths", "nu", "on"),
    [
        ("bracket", ("CG", 2), 0.05, 0.5, fd.dx),
        ("bracket", ("DG", 0), 0.02, 0.5, fd.dx),
        ("bracket", ("CG", 2), 0.02, 2.5, fd.ds),
        ("plate", ("CG", 1), 0.3, 0.5, fd.dx),
        ("cube", ("CG", 1), 0.08, 0.5, fd.dx),
        ("cube", ("CG", 1), (2, 1, 0.1), 1.5, fd.dx),
        ("square", ("CG", 1), 0.03, 1, fd.dx),
        ("sphere", ("CG", 1), 0.2, 1, fd.dx),
    ],
    ids=str,
)
def test_matern_covariance(name, element, lengths, nu, on):
    noise = ldt.MaternNoise(space_on(name, *element), lengths, smoothness=nu, on=on)
    assert_covariance(noise.generator(), matern(lengths, nu), on)


KERNELS = {
    "Gaussian": ("square", lambda x, y: np.exp(-((distance(x, y) / 0.06) ** 2))),
    "separable": ("square", lambda x, y: np.exp(-np.abs((x - y) / [0.5, 0.1]).sum(axis=-1))),
    "dipping layers": ("square", lambda x, y: np.exp(-distance((x - y) @ [[0.8, -20], [0.6, 26.7]], 0))),
    "oscillating": ("square", lambda x, y: np.exp(-distance(x, y) / 0.3) * np.cos(30 * (x[..., 0] - y[..., 0]))),
    "Brownian sheet": ("square", lambda x, y: np.minimum(x, y).prod(axis=-1)),
    "of rank 2": ("square", lambda x, y: 1 + x[..., 0] * y[..., 0]),
    "periodic": ("torus", lambda x, y: np.exp(-distance(np.sin(np.pi * (x - y)), 0) / 0.3)),
}


@pytest.mark.parametrize("kind", KERNELS)
def test_a_whole_kernel(kind):
    name, kernel = KERNELS[kind]
    noise = ldt.KernelNoise(space_on(name), kernel, rank=None)
    assert_covariance(noise.generator(), kernel)
    assert noise.variance_captured == 1


def test_a_whole_kernel_holds_no_table():
    """That of these nodes would take 650 MB."""
    space = space_on("line")
    tracemalloc.start()
    try:
        noise = ldt.KernelNoise(space, np.minimum, rank=None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
    assert_covariance(noise.generator(), lambda x, y: np.minimum(x, y)[..., 0], variance=1e-5, correlation=1e-5)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (lambda x, y: 1 + abs(x[0] - y[0]), "negative eigenvalue"),
        (lambda x, y: -np.exp(-abs(x[0] - y[0])), "negative eigenvalue"),
        (lambda x, y: 0 * x[0] * y[0], "no variance"),
        (lambda x, y: x[0] + 0 * y[0], "symmetric"),
    ],
)
def test_a_whole_kernel_must_be_a_covariance(kernel, cause):
    with pytest.raises(ldt.ModelError, match=cause):
        ldt.KernelNoise(fd.FunctionSpace(fd.UnitIntervalMesh(9), "CG", 1), kernel, rank=None)


def test_a_covariance_that_is_missed_warns():
    """Each node is tied to a far one, where no neighbour is sought."""

    def kernel(x, y):
        return np.exp(-1000 * abs(x[0] % 0.5 - y[0] % 0.5))

    with pytest.warns(ldt.AccuracyWarning, match="misses its covariance"):
        ldt.KernelNoise(fd.FunctionSpace(fd.UnitIntervalMesh(2601), "CG", 1), kernel, rank=None)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"length_scale": (1, 2, 3)}, "each of the 2 axes"),
        ({"length_scale": (1, -2)}, "positive"),
        ({"length_scale": "0.3"}, "one real number"),
        ({"length_scale": 1, "construction": "spectral"}, "choose one of"),
        ({"length_scale": 1, "construction": "covariance"}, "seam"),
    ],
)
def test_bad_matern_arguments(options, cause):
    with pytest.raises(ldt.ModelError, match=cause):
        ldt.MaternNoise(space_on("torus"), **options)


def test_a_length_that_one_axis_does_not_resolve_warns():
    with pytest.warns(ldt.AccuracyWarning, match="refine the mesh"):
        ldt.MaternNoise(fd.FunctionSpace(fd.UnitSquareMesh(10, 10), "CG", 1), (10, 0.05)).generator()


def test_correlation_crosses_a_crack():
    space = problems.cracked_bar().space
    generator = ldt.MaternNoise(space, 0.6).generator()
    assert len(generator.keys) == space.dim() - 1
    assert_covariance(generator, matern(0.6, 1.5), variance=1e-9, correlation=1e-9)


def test_components_are_independent():
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    generator = ldt.MaternNoise(space, 0.5).generator()
    root = np.column_stack([generator.field(unit) for unit in np.eye(len(generator.keys))])
    points = node_positions(space)
    assert root @ root.T == approx(np.kron(matern(0.5, 1)(points[:, None], points), np.eye(2)), abs=1e-9)


def test_the_field_is_smooth_in_its_length_scales():
    """The variance of a mean has the slope of the exact covariance's."""
    space = space_on("square")
    length = fd.Constant(0.1)
    noise = ldt.MaternNoise(space, (0.4, length), smoothness=0.5)
    points = node_positions(space)
    loads = 1.0 * (np.arange(len(points)) % 9 == 0)
    entries = noise.generator().transpose(loads)
    found = differenced(length, lambda: 2 * loads @ noise.generator().field(entries))
    exact = differenced(length, lambda: matern((0.4, float(length)), 0.5)(points[::9, None], points[::9]).sum())
    assert found == approx(exact, rel=0.015)


@pytest.mark.parametrize(("cells", "degree"), [(40, 2), (67, 1)], ids=["a higher degree", "another mesh"])
def test_a_finer_level_extends_a_coarser_one(cells, degree):
    coarse = ldt.MaternNoise(fd.FunctionSpace(fd.UnitSquareMesh(40, 40), "CG", 1), 0.1)
    fine = coarse.extended_to(fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", degree))
    before = coarse.generator()
    after = fine.generator()
    assert after.keys[: len(before.keys)].tolist() == before.keys.tolist()
    assert_covariance(after, matern(0.1, 1))
    entries = np.random.default_rng(0).standard_normal(len(after.keys))
    values = dict(zip(map(tuple, node_positions(after.space).round(9)), after.field(entries), strict=True))
    pairs = zip(
        map(tuple, node_positions(before.space).round(9)), before.field(entries[: len(before.keys)]), strict=True
    )
    shared = [(values[point], value) for point, value in pairs if point in values]
    assert len(shared) == (41**2 if degree == 2 else 4)
    assert [pair[0] for pair in shared] == approx([pair[1] for pair in shared], rel=1e-12)


def test_what_cannot_be_extended_is_refused():
    space = space_on("square")
    with pytest.raises(ldt.ModelError, match="whole covariance"):
        ldt.MaternNoise(space, 0.3, construction="pde").extended_to(space)
    with pytest.raises(ldt.ModelError, match="another mesh"):
        ldt.MaternNoise(space, 0.3, 1 + fd.SpatialCoordinate(space.mesh())[0]).extended_to(space_on("torus"))


def test_an_instanton_carries_over_to_a_nested_level():
    """An instanton is the transpose of a load, and a load at shared nodes is the same load."""
    coarse, fine = (ldt.MaternNoise(space_on("square", "CG", degree), 0.1).generator() for degree in (1, 2))

    def instanton(generator):
        points = node_positions(generator.space)
        is_vertex = np.abs(70 * points - np.round(70 * points)).max(axis=1) < 1e-6
        return generator.transpose(is_vertex * np.sin(3 * points[:, 0]))

    assert fine.carrier(coarse)(instanton(coarse)) == approx(instanton(fine), abs=1e-6)


def periodised(kernel, dimension):
    shifts = np.array(list(product(range(-2, 3), repeat=dimension)))
    return lambda x, y: sum(kernel(x, y + shift) for shift in shifts) / kernel(0, shifts).sum()


def test_a_periodic_mesh_has_the_periodic_covariance():
    """In 2D, the PDE itself errs by 2 % in a mean at seven nodes for each length scale."""
    ring = fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(256), "CG", 1)
    assert_covariance(ldt.MaternNoise(ring, 0.02, smoothness=0.5).generator(), periodised(matern(0.02, 0.5), 1))
    torus = ldt.MaternNoise(space_on("torus"), (0.15, 0.12), smoothness=0.5)
    assert_covariance(torus.generator(), periodised(matern((0.15, 0.12), 0.5), 2), variance=0.025)


def test_the_pde_s_correlation_does_not_cross_a_gap():
    """A strip that is bent into a ring, whose ends nearly touch."""
    strip = fd.RectangleMesh(120, 2, 6.2, 0.1)
    angles, widths = strip.coordinates.dat.data_ro.T.copy()
    strip.coordinates.dat.data[:] = ((1 + widths) * [np.cos(angles), np.sin(angles)]).T
    space = fd.FunctionSpace(strip, "CG", 1)
    straight, smoothed = (ldt.MaternNoise(space, 0.5, construction=each).generator() for each in ("covariance", "pde"))

    def correlation(generator, *pair):
        nodes = [np.argmin(np.abs(angles - angle) + widths) for angle in pair]
        return np.dot(*(generator.transpose(1.0 * (np.arange(space.dim()) == node)) for node in nodes))

    assert correlation(straight, 0, 6.2) > 0.9
    assert correlation(smoothed, 0, 6.2) == approx(0, abs=1e-6)
    assert correlation(smoothed, 3, 3.5) == approx(correlation(straight, 3, 3.5), abs=0.05)


def test_a_thin_periodic_channel_warns_but_keeps_its_variance():
    space = fd.FunctionSpace(fd.PeriodicRectangleMesh(100, 2, 1, 0.02, direction="x"), "CG", 1)
    with pytest.warns(ldt.AccuracyWarning, match="thinner than"):
        generator = ldt.MaternNoise(space, 0.1).generator()
    along = np.linspace(-0.5, 0.5, 1001)[:, None]
    mean = generator.transpose(np.full(space.dim(), 1 / space.dim()))
    assert mean @ mean == approx(matern(0.1, 1)(0, along).mean(), rel=0.1)
