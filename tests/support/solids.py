"""Elastic bodies and rods, with what plain Firedrake and SciPy say of them."""

import firedrake as fd
import numpy as np
import scipy.linalg
from scipy import stats

import fenics_ldt as ldt
from fenics_ldt.fem.halving import Halving
from tests.support.processes import ROOT

STIFFNESS = fd.Constant(1.0)
"""The random factor of each pencil below."""


def stress(u, modulus=1.0, poisson=0.3):
    return (
        modulus / (1 + poisson) * (fd.sym(fd.grad(u)) + poisson / (1 - 2 * poisson) * fd.div(u) * fd.Identity(len(u)))
    )


def von_mises(sigma):
    return fd.sqrt(1.5 * fd.inner(fd.dev(sigma), fd.dev(sigma)))


def rod(cells, length=1.0, modulus=1.0, density=1.0):
    """Its stiffness and its mass, with linear elements."""
    space = fd.FunctionSpace(fd.IntervalMesh(cells, length), "CG", 1)
    w = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    return STIFFNESS * fd.Constant(modulus) * w.dx(0) * v.dx(0) * fd.dx, fd.Constant(density) * w * v * fd.dx


def free_rod_eigenvalue(cells, index):
    cosine = np.cos(np.pi * index / cells)
    return 6 * cells**2 * (1 - cosine) / (2 + cosine)


def steel(mesh):
    """Its stiffness and its mass, in millimetres and tonnes."""
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    w = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    return STIFFNESS * fd.inner(stress(w, 2e5), fd.grad(v)) * fd.dx, 7.8e-9 * fd.inner(w, v) * fd.dx


def eigenvalue_model(a, m, **options):
    observable = ldt.Eigenvalue(a, m, **options)
    u = fd.Function(observable.space)
    residual = fd.inner(u, fd.TestFunction(observable.space)) * fd.dx
    return ldt.RandomPDE(u, residual=residual, random={STIFFNESS: stats.lognorm(0.1)}, observable=observable)


def rate_of_a_fall(model):
    """It is 8 for an eigenvalue that is proportional to STIFFNESS."""
    return ldt.estimate(model, model.noise_free_value() * np.exp(-0.4), starts=1).rate


def dense_eigenvalues(a, m, fixed=()):
    """The finite ones, by the QZ algorithm on one rank."""
    free = np.setdiff1d(np.arange(a.arguments()[0].function_space().dim()), fixed)
    values = scipy.linalg.eigvals(*(fd.assemble(form).M.values[np.ix_(free, free)] for form in (a, m)))
    return np.sort(values[np.isfinite(values)].real)


class Bar:
    """Without lateral contraction, its von Mises stress is `load` up to x = `loaded`, and zero beyond."""

    def __init__(self, loaded=1.0):
        box = fd.UnitCubeMesh(2, 1, 1)
        far = fd.Function(fd.FunctionSpace(box, "DG", 0))
        far.interpolate(fd.conditional(fd.SpatialCoordinate(box)[0] > 0.5, 1, 0))
        self.mesh = fd.RelabeledMesh(box, [far], [7])
        self.u = fd.Function(fd.VectorFunctionSpace(self.mesh, "CG", 2))
        self.load = fd.Constant(0.0)
        x = fd.SpatialCoordinate(self.mesh)[0]
        cells = fd.FunctionSpace(self.mesh, "DG", 0)
        is_loaded = fd.Function(cells).interpolate(fd.conditional(x < fd.Constant(loaded), 1, 0))
        modulus = fd.Function(cells).interpolate(fd.conditional(x < 0.5, 2e11, 7e10))
        self.stress = stress(self.u, modulus, poisson=0.0)
        self.von_mises = von_mises(self.stress)
        v = fd.TestFunction(self.u.function_space())
        self._residual = (fd.inner(self.stress, fd.grad(v)) - self.load * is_loaded * v[0].dx(0)) * fd.dx

    def model(self, observable, law):
        clamped = fd.DirichletBC(self.u.function_space(), 0, 1)
        return ldt.RandomPDE(
            self.u, residual=self._residual, bcs=clamped, random={self.load: law}, observable=observable
        )


class ElasticBracket:
    """P2 elasticity with a lognormal modulus field and a Gumbel load, on a mesh that is halved so often.

    It observes the tip's deflection or, on the curved bracket that `has_fillet`, the peak von Mises stress.
    """

    def __init__(self, halvings, has_fillet=False, comm=fd.COMM_WORLD):
        mesh = ldt.read_mesh(ROOT / "meshes" / ("fillet.msh" if has_fillet else "bracket.msh"), comm=comm)
        for _ in range(halvings):
            mesh = Halving(mesh).mesh
        self.space = fd.VectorFunctionSpace(mesh, "CG", 2)
        self.u = u = fd.Function(self.space)
        v = fd.TestFunction(self.space)
        self.modulus = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(2e11)
        self.load = fd.Constant(4000)
        strain = fd.sym(fd.grad(u))
        stress = self.modulus / 1.3 * (strain + 0.75 * fd.tr(strain) * fd.Identity(3))
        loaded = (
            fd.ds(mesh.boundaries["tip"], domain=mesh, degree=2)
            if has_fillet
            else fd.dx(mesh.regions["heater"], domain=mesh)
        )
        cells = fd.dx(degree=4) if has_fillet else fd.dx
        self.residual = fd.inner(stress, fd.grad(v)) * cells + self.load / fd.assemble(1 * loaded) * v[2] * loaded
        self.clamp = fd.DirichletBC(self.space, 0, mesh.boundaries["mount"])
        von_mises = fd.sqrt(1.5 * fd.inner(fd.dev(stress), fd.dev(stress)))
        if has_fillet:
            self.observable = lambda: ldt.MaxInSpace(von_mises, fd.ds(mesh.boundaries["fillet"]))
        else:
            self.observable = lambda: -ldt.PointValue(u[2], [0.1, 0.03, 0.0])

    def solve(self, parameters):
        """By Firedrake alone."""
        u = fd.Function(self.space)
        linear = {**parameters, "snes_type": "ksponly"}
        fd.solve(fd.replace(self.residual, {self.u: u}) == 0, u, self.clamp, solver_parameters=linear)
        return u

    def model(self, **options):
        casting = ldt.MaternNoise(self.modulus.function_space(), length_scale=0.05, smoothness=2.5)
        laws = {
            self.load: stats.gumbel_r(4000, 500),
            self.modulus: ldt.RandomField(casting, stats.lognorm(0.1, scale=2e11)),
        }
        return ldt.RandomPDE(
            self.u, residual=self.residual, bcs=self.clamp, random=laws, observable=self.observable(), **options
        )


def block(degree=2, comm=fd.COMM_WORLD, **options):
    """An elastic cantilever that is just large enough for multigrid."""
    mesh = fd.BoxMesh(*(np.array([20, 7, 7]) * (2 // degree)).tolist(), 3, 1, 1, comm=comm)
    space = fd.VectorFunctionSpace(mesh, "CG", degree)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    load = fd.Constant(1.0)
    modulus = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    casting = ldt.RandomField(ldt.MaternNoise(modulus.function_space(), 1.0, smoothness=2.5), stats.lognorm(0.1))
    return ldt.RandomPDE(
        u,
        residual=(fd.inner(stress(u, modulus), fd.grad(v)) - load * v[2]) * fd.dx,
        bcs=fd.DirichletBC(space, 0, 1),
        random={load: stats.gumbel_r(1, 0.1), modulus: casting},
        observable=u[2] * fd.ds(2),
        **options,
    )


def cube(term=None, comm=fd.COMM_WORLD, **options):
    """Diffusion with a further `term`, likewise."""
    mesh = fd.UnitCubeMesh(14, 14, 14, comm=comm)
    space = fd.FunctionSpace(mesh, "CG", 2)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    slopes = fd.Constant([0.0] * 3)
    x = fd.SpatialCoordinate(mesh)
    flux = (2 + fd.dot(slopes, x)) * fd.grad(u)
    residual = (fd.inner(flux, fd.grad(v)) + ((term(u) if term else 0) - 30 * (x[0] - 0.5 + x[1] ** 2)) * v) * fd.dx
    options = {"bcs": fd.DirichletBC(space, 0, "on_boundary"), **options}
    return ldt.RandomPDE(u, residual=residual, random={slopes: stats.norm(0, 0.2)}, observable=u**2 * fd.dx, **options)
