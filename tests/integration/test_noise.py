"""Each kind of noise against its exact covariance."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt.fem.nodes import node_positions
from tests.support import fields, problems
from tests.support.approx import approx


def load_matrix(noise, space):
    """N, column by column, after a check of its transpose."""
    forcing = noise.bind(space)
    out = space.dof_dset.layout_vec.duplicate()
    columns = []
    for unit in np.eye(len(forcing.keys)):
        out.zeroEntries()
        forcing.add_load(unit, 1.0, out)
        columns.append(out.array_r.copy())
    matrix = np.array(columns).T
    back = np.empty(len(columns))
    out.setArray(np.random.default_rng(0).random(out.size))
    forcing.transpose(out, 2.0, back)
    assert back == approx(2 * out.array_r @ matrix, abs=1e-10 * np.abs(back).max())
    assert len(set(forcing.keys.tolist())) == len(columns)
    return matrix


def mass(space, measure=fd.dx):
    return fd.assemble(fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * measure, mat_type="aij").petscmat[
        :, :
    ]


def nodal_covariance(noise, space):
    field = np.linalg.solve(mass(space), load_matrix(noise, space))
    return field @ field.T


def distances(space):
    points = node_positions(space)
    return np.linalg.norm(points[:, None] - points, axis=-1)


def matern(r, length, nu):
    return fields.matern(length, nu)(r[..., None], 0)


@pytest.mark.parametrize(("dimension", "nu"), [(1, 0.5), (1, 1.5), (1, 2.2), (2, 1), (2, 1.5), (2, 3)])
def test_matern_covariance_up_to_the_boundary(dimension, nu):
    mesh = fd.UnitIntervalMesh(200) if dimension == 1 else fd.UnitSquareMesh(32, 32)
    space = fd.FunctionSpace(mesh, "CG", 1)
    covariance = nodal_covariance(ldt.MaternNoise(space, length_scale=0.25, sigma=2, smoothness=nu), space) / 4
    assert covariance == approx(matern(distances(space), 0.25, nu), abs=1e-7)
    assert covariance.diagonal() == approx(1, abs=1e-9)


@pytest.mark.parametrize(("length", "nu"), [(0.25, 1), (0.1, 3)])
def test_the_pde_s_variance_between_landmarks(length, nu):
    space = fd.FunctionSpace(fd.UnitSquareMesh(48, 48), "CG", 1)
    generator = ldt.MaternNoise(space, length_scale=length, smoothness=nu, construction="pde").generator()
    assert sum(generator.field(unit) ** 2 for unit in np.eye(space.dim())) == approx(1, abs=0.07)


@pytest.mark.parametrize(("dimension", "nu"), [(1, 0.5), (1, 1.5), (1, 2.2), (2, 1), (2, 1.5), (2, 3)])
def test_the_pde_s_covariance_from_the_centre(dimension, nu):
    mesh = fd.UnitIntervalMesh(200) if dimension == 1 else fd.UnitSquareMesh(32, 32)
    space = fd.FunctionSpace(mesh, "CG", 1)
    noise = ldt.MaternNoise(space, length_scale=0.25, sigma=2, smoothness=nu, construction="pde")
    covariance = nodal_covariance(noise, space) / 4
    centre = np.linalg.norm(node_positions(space) - 0.5, axis=1).argmin()
    errors = np.abs(covariance[centre] - matern(distances(space)[centre], 0.25, nu))
    assert errors[distances(space)[centre] <= 0.25].max() < 0.02
    assert errors.max() < 0.065  # The boundary's own effect, which no mesh removes.
    assert covariance.diagonal() == approx(1, abs=1e-9)


def test_matern_warns_of_a_length_that_the_mesh_cannot_hold():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(10), "CG", 1)
    with pytest.warns(ldt.AccuracyWarning, match="refine the mesh"):
        ldt.MaternNoise(space, length_scale=0.01).bind(space)


@pytest.mark.parametrize("element", [("CG", 2), ("DG", 1), ("Hermite", 3)], ids=str)
def test_white_noise_has_the_mass_matrix_as_covariance(element):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(5), *element)
    matrix = load_matrix(ldt.WhiteNoise(space, sigma=3), space)
    assert matrix @ matrix.T == approx(9 * mass(space), abs=1e-11)


def test_white_noise_on_a_boundary_warns_in_2d():
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    with pytest.warns(ldt.AccuracyWarning, match="2D or 3D"):
        noise = ldt.WhiteNoise(space, on=fd.ds(2))
    matrix = load_matrix(noise, space)
    assert matrix.shape[1] == 8
    assert matrix @ matrix.T == approx(mass(space, fd.ds(2)), abs=1e-12)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, y: np.exp(-np.sum((x - y) ** 2, axis=-1)),
        lambda x, y: np.exp(-((x[0] - y[0]) ** 2) - (x[1] - y[1]) ** 2),
        lambda x, y: np.exp(-(np.linalg.norm(x - y) ** 2)),
    ],
    ids=["coordinates last", "coordinates first", "point by point"],
)
def test_kernel_covariance(kernel):
    space = fd.FunctionSpace(fd.UnitSquareMesh(10, 10), "CG", 1)
    noise = ldt.KernelNoise(space, kernel, rank=25)
    assert noise.variance_captured == approx(1, abs=1e-5)
    assert nodal_covariance(noise, space) == approx(np.exp(-(distances(space) ** 2)), abs=1e-4)


def test_kernel_noise_reports_the_variance_captured():
    """Brownian motion has the eigenvalues 1 / ((k - 1/2) pi)^2, which sum to 1/2."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(200), "CG", 1)
    with pytest.warns(ldt.AccuracyWarning, match="81%"):
        ldt.KernelNoise(space, np.minimum, rank=1)
    noise = ldt.KernelNoise(space, np.minimum, rank=3)
    exact = 1 / ((np.arange(3) + 0.5) * np.pi) ** 2
    assert noise.eigenvalues == approx(exact, rel=1e-3)
    assert noise.variance_captured == approx(2 * exact.sum(), rel=1e-4)
    with pytest.raises(ldt.ModelError, match="negative eigenvalue"):
        ldt.KernelNoise(space, lambda x, y: 1 + abs(x[0] - y[0]))


def test_noise_on_a_subdomain_of_one_field_of_a_mixed_space():
    base = fd.UnitSquareMesh(4, 4)
    left = fd.Function(fd.FunctionSpace(base, "DG", 0)).interpolate(
        fd.conditional(fd.SpatialCoordinate(base)[0] < 0.5, 1, 0)
    )
    mesh = fd.RelabeledMesh(base, [left], [7])
    vectors = fd.VectorFunctionSpace(mesh, "CG", 1)
    space = fd.FunctionSpace(mesh, "CG", 1) * vectors
    matrix = load_matrix(ldt.KernelNoise(space.sub(1), lambda x, y: 1 + x[0] * y[0], rank=5, on=fd.dx(7)), space)
    x = node_positions(vectors)[:, 0]
    weights = mass(vectors, fd.dx(7))
    assert not matrix[:25].any()
    assert matrix[25:] @ matrix[25:].T == approx(weights @ np.kron(1 + np.outer(x, x), np.eye(2)) @ weights, abs=1e-12)


@pytest.mark.parametrize(("dimension", "solenoidal"), [(1, False), (2, False), (2, True), (3, True)])
def test_fourier_covariance(dimension, solenoidal):
    lengths = np.array([2 * np.pi, 5, 7])[:dimension]
    build = (fd.PeriodicIntervalMesh, fd.PeriodicRectangleMesh, fd.PeriodicBoxMesh)[dimension - 1]
    space = fd.VectorFunctionSpace(build(*[4] * dimension, *lengths), "CG", 1)
    points = node_positions(space)
    expected = 0
    for integers in np.ndindex((7,) * dimension):
        k = 2 * np.pi * (np.array(integers) - 3) / lengths
        if k @ k <= 4 and (k.any() or not solenoidal):
            projection = np.eye(dimension) - (np.outer(k, k) / (k @ k) if solenoidal else 0)
            expected = expected + np.kron(np.cos((points[:, None] - points) @ k), projection) / (1 + k @ k)
    noise = ldt.FourierNoise(space, lambda k: 1 / (1 + k**2), cutoff=2, solenoidal=solenoidal)
    assert nodal_covariance(noise, space) == approx(expected, abs=1e-10)


def test_noises_add():
    parts = problems.heat_parts()
    space = parts["u"].function_space()
    first = load_matrix(parts["noise"], space)
    both = load_matrix(parts["noise"] + ldt.WhiteNoise(space), space)
    assert both @ both.T == approx(first @ first.T + mass(space))


def test_heat_equation_with_white_noise():
    parts = problems.heat_parts(64, 2)
    parts.update(noise=ldt.WhiteNoise(parts["u"].function_space()), times=problems.grid(200))
    k = np.arange(1, 20_000, 2)
    variance = ((1 - np.exp(-2 * k**2)) / k**2).sum()
    assert ldt.estimate(ldt.SPDE(**parts), 3).rate == approx(9 / (2 * variance), rel=0.03)
