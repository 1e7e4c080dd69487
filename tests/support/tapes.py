"""Small pyadjoint tapes."""

import firedrake as fd
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import AdjFloat, stop_annotating
from scipy import stats

import fenics_ldt as ldt
from tests.support import problems


def taped(function, *values):
    inputs = [AdjFloat(value) for value in values]
    controls = [Control(each) for each in inputs]
    return ReducedFunctional(function(*inputs), controls)


def released_models():
    """With their levels. The releases saved tests/data/tapes from them, so they must stay as they are."""
    mesh = fd.UnitIntervalMesh(4)
    space = fd.FunctionSpace(mesh, "CG", 1)
    (x,) = fd.SpatialCoordinate(mesh)
    smooth = fd.Function(space)
    rough = fd.Function(space)
    weight = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1)
    fields = ReducedFunctional(
        fd.assemble((weight * fd.exp(smooth) + x * rough) * fd.dx), [Control(each) for each in (smooth, weight, rough)]
    )
    modes = ldt.ModalNoise([0.3 * x**power * fd.TestFunction(space) * fd.dx for power in range(2)])
    numbers = taped(lambda a, b: a * b + a, 1, 2)
    return {
        "fields": (ldt.TapedModel(fields, covariance=[modes, 0.04, None], mean=[0.1, None, None]), 4),
        "numbers": (ldt.TapedModel(numbers, covariance=[[0.04, 0.01], [0.01, 0.09]]), 7),
    }


def conduction(cells=6):
    """A rod with a lognormal conductivity and a Gumbel source, as a tape and as a RandomPDE. Call it annotating."""
    u, v, _ = problems.interval(cells)
    space = u.function_space()
    k = fd.Function(space).assign(1.0)
    source = fd.Function(fd.FunctionSpace(space.mesh(), "R", 0), val=1)
    controls = [Control(k), Control(source)]
    residual = (k * (1 + u**2 / 10) * u.dx(0) * v.dx(0) - source * v) * fd.dx
    bcs = fd.DirichletBC(space, 0, 1)
    fd.solve(residual == 0, u, bcs=bcs)
    functional = ReducedFunctional(fd.assemble(u**2 * fd.dx), controls)
    with stop_annotating():
        random = {k: ldt.RandomField(ldt.MaternNoise(space, 0.5), stats.lognorm(0.3)), source: stats.gumbel_r(2, 0.5)}
        own = ldt.RandomPDE(u, residual=residual, bcs=bcs, random=random, observable=u**2 * fd.dx)
        return ldt.TapedModel(functional, random=random), own


def random_reaction(cells=5, steps=6, **options):
    """By a hand-written midpoint step, and as an SPDE. Targets stand in the step, noise, observable and start."""
    u, v, x = problems.interval(cells)
    space = u.function_space()
    new, force, k = (fd.Function(space) for _ in range(3))
    rate, size, weight = (fd.Constant(0.0) for _ in range(3))
    dt = fd.Constant(1.0)

    def drift(w):
        return -(0.1 * k * w.dx(0) * v.dx(0) + rate * w**3 * v) * fd.dx

    residual = ((new - u) / dt - force) * v * fd.dx - drift((new + u) / 2)
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(residual, new))

    def step():
        solver.solve()
        u.assign(new)

    common = {
        "noise": ldt.ModalNoise([size**2 * x * v * fd.dx, fd.sqrt(size) * v * fd.dx]),
        "observable": weight**2 * (u + x * u**2 / 4) * fd.dx,
        "random": {
            k: ldt.RandomField(ldt.MaternNoise(space, 0.5), stats.lognorm(0.3)),
            (rate, size): ldt.Correlated([stats.lognorm(0.3, scale=0.2), stats.lognorm(0.1, scale=0.7)], 0.3),
            weight: stats.gumbel_r(1, 0.02),
            u: ldt.ModalNoise([0.3 * x * v * fd.dx]),
        },
        "times": problems.grid(steps),
    }
    return ldt.TapedSPDE(u, step=step, force=force, dt=dt, **common, **options), ldt.SPDE(u, drift=drift(u), **common)


def loosely_integrated(factor=1.0):
    """Firedrake integrates exp(g) and its derivatives by different rules. Release 0.1 saved `quadrature` from it."""
    mesh = fd.UnitSquareMesh(3, 3)
    space = fd.FunctionSpace(mesh, "CG", 1)
    g = fd.Function(space)
    functional = ReducedFunctional(fd.assemble(factor * fd.exp(g) * fd.dx), Control(g))
    return ldt.TapedModel(functional, covariance=0.5)
