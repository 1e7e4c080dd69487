"""Coarse models whose continuous problem has a known probability. Each returns the model, z and that probability."""

import firedrake as fd
import numpy as np
from scipy import stats

import fenics_ldt as ldt

LOAD = stats.gumbel_r(1, 0.1)
ODD = np.pi * np.arange(1, 400, 2)
TORSION = (64 / np.outer(ODD, ODD) ** 2 / np.add.outer(ODD**2, ODD**2)).sum()
"""The integral of u, for -Laplacian u = 1 on the unit square with u = 0 around it."""


def poisson(space, **options):
    u = fd.Function(space)
    v = fd.TestFunction(space)
    load = fd.Constant(1.0)
    residual = (fd.inner(fd.grad(u), fd.grad(v)) - load * v) * fd.dx
    options = {"bcs": fd.DirichletBC(space, 0, (1, 2, 3, 4)), **options}
    return ldt.RandomPDE(u, residual=residual, random={load: LOAD}, observable=u * fd.dx, **options)


def membrane(cells=6, comm=fd.COMM_WORLD, quadrilateral=False, **options):
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=quadrilateral, comm=comm)
    return poisson(fd.FunctionSpace(mesh, "CG", 1), **options), 0.08, LOAD.sf(0.08 / TORSION)


def graded_membrane():
    """The user has moved the vertices, which the DMPlex does not know."""
    mesh = fd.UnitSquareMesh(6, 6, quadrilateral=True)
    mesh = fd.Mesh(fd.Function(mesh.coordinates.function_space()).interpolate(2 * fd.SpatialCoordinate(mesh)))
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro**1.5 / 2**0.5
    return poisson(fd.FunctionSpace(mesh, "CG", 1)), 16 * 0.08, LOAD.sf(0.08 / TORSION)


def prism(comm=fd.COMM_WORLD):
    """The membrane's problem in 3D, with two free faces."""
    return poisson(fd.FunctionSpace(fd.UnitCubeMesh(4, 4, 1, comm=comm), "CG", 1)), 0.08, LOAD.sf(0.08 / TORSION)


def extruded_prism():
    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(4, 4), 1)
    return poisson(fd.FunctionSpace(mesh, "CG", 1)), 0.08, LOAD.sf(0.08 / TORSION)


def rough_bar(cells=8, family="DG", comm=fd.COMM_WORLD):
    """The end of a bar under a unit force, whose compliance is lognormal with an exponential correlation.

    It moves by the mean compliance, which is sampled on 400 points, around the instanton of its logarithm.
    """
    mesh = fd.UnitIntervalMesh(cells, comm=comm)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    stiffness = fd.Function(fd.FunctionSpace(mesh, family, int(family == "CG")))
    noise = ldt.MaternNoise(stiffness.function_space(), 0.2, smoothness=0.5)
    model = ldt.RandomPDE(
        u,
        residual=stiffness * u.dx(0) * v.dx(0) * fd.dx - v * fd.ds(2),
        bcs=fd.DirichletBC(space, 0, 1),
        random={stiffness: ldt.RandomField(noise, stats.lognorm(0.4))},
        observable=ldt.PointValue(u, [1.0]),
    )
    x = (np.arange(400) + 0.5) / 400
    factor = np.linalg.cholesky(np.exp(-np.abs(x[:, None] - x) / 0.2))
    shift = factor.sum(axis=0)
    shift *= 4 / np.linalg.norm(shift)
    noises = np.random.default_rng(0).standard_normal((40_000, len(x))) + shift
    hits = np.exp(0.4 * noises @ factor.T).mean(axis=1) >= 2.6
    return model, 2.6, (hits * np.exp(shift @ shift / 2 - noises @ shift)).mean()


def pipe(is_curved=True):
    """The peak hoop stress in a quarter of a thick pipe under pressure, which is Lame's."""
    square = fd.RectangleMesh(3, 8, 1.5, np.pi / 2, originX=1.0)
    radius, angle = fd.SpatialCoordinate(square)
    place = radius * fd.as_vector([fd.cos(angle), fd.sin(angle)])
    mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(square, "CG", 1 + is_curved)).interpolate(place))
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    pressure = fd.Constant(1.0)
    stress = fd.sym(fd.grad(u)) + fd.div(u) * fd.Identity(2)
    hoop = fd.perp(fd.SpatialCoordinate(mesh))
    model = ldt.RandomPDE(
        u,
        residual=fd.inner(stress, fd.grad(v)) * fd.dx(degree=4)
        + pressure * fd.dot(fd.FacetNormal(mesh), v) * fd.ds(1, degree=4),
        bcs=[fd.DirichletBC(space.sub(1), 0, 3), fd.DirichletBC(space.sub(0), 0, 4)],
        random={pressure: LOAD},
        observable=ldt.MaxInSpace(fd.dot(hoop, stress * hoop) / fd.dot(hoop, hoop), fd.ds(1)),
    )
    return model, 6, LOAD.sf(6 / 2.6)


def string_frequency():
    """Its least eigenvalue is pi^2 times a lognormal tension."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    u = fd.Function(space)
    w = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    tension = fd.Constant(1.0)
    ends = fd.DirichletBC(space, 0, "on_boundary")
    eigenvalue = ldt.Eigenvalue(tension * w.dx(0) * v.dx(0) * fd.dx, w * v * fd.dx, bcs=ends)
    law = stats.lognorm(0.1)
    return (
        ldt.RandomPDE(u, residual=u * v * fd.dx, random={tension: law}, observable=eigenvalue),
        6,
        law.cdf(6 / np.pi**2),
    )


def ring():
    """A screened Poisson equation on a periodic interval, whose load has one Fourier mode of variance 2."""
    space = fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(8), "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    load = fd.Function(space)
    noise = ldt.FourierNoise(space, lambda k: float(k > 0), 7)
    residual = (0.02 * u.dx(0) * v.dx(0) + (u - load) * v) * fd.dx
    model = ldt.RandomPDE(u, residual=residual, random={load: noise}, observable=ldt.PointValue(u, [0.5]))
    return model, 3.5, stats.norm.sf(3.5 * (1 + 0.08 * np.pi**2) / 2**0.5)


def heated_rod(comm=fd.COMM_WORLD):
    """The heat in a rod under white noise, on a coarse grid. Each mode is an Ornstein-Uhlenbeck process."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(10, comm=comm), "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    model = ldt.SPDE(
        u,
        drift=-u.dx(0) * v.dx(0) * fd.dx,
        noise=ldt.WhiteNoise(space),
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        observable=u * fd.dx,
        times=np.linspace(0, 0.3, 7),
        scheme="sdirk2",
    )
    return model, 0.9, stats.norm.sf(0.9 / (4 * -np.expm1(-0.6 * ODD**2) / ODD**4).sum() ** 0.5)


def relaxation():
    """By ten steps of Euler's scheme."""
    times = np.linspace(0, 1, 11)
    model = ldt.SDE(
        initial=[0], drift=lambda x: [-3 * x[0]], sigma=[[1]], observable=lambda x: x[0], times=times, scheme="euler"
    )
    return model, 2, stats.norm.sf(2 / (-np.expm1(-6) / 6) ** 0.5)


def brownian_peak():
    """By the reflection principle."""
    peak = ldt.MaxInTime(lambda x: x[0])
    model = ldt.SDE(initial=[0], drift=lambda x: [0 * x[0]], sigma=[[1]], observable=peak, times=np.linspace(0, 1, 41))
    return model, 4, 2 * stats.norm.sf(4)
