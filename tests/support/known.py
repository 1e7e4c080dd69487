"""Models whose probability is known without this package. Each function returns the model, z and that probability."""

from functools import cache

import firedrake as fd
import numpy as np
from scipy import integrate, signal, stats

import fenics_ldt as ldt
from tests.support import problems
from tests.support.problems import grid

NORMAL = stats.norm()


@cache
def sum_of_exponentials(count=6, z=27):
    return (
        ldt.LimitState(lambda x: sum(x[i] for i in range(count)), [stats.expon()] * count),
        z,
        stats.gamma(count).sf(z),
    )


@cache
def band():
    """A thin event: a product of lognormal numbers within 0.01 of 2.5."""
    model = ldt.LimitState(lambda x: abs(x[0] * x[1] - 2.5), [stats.lognorm(0.2), stats.lognorm(0.1)])
    product = stats.lognorm(np.hypot(0.2, 0.1))
    return model, 0.01, product.cdf(2.51) - product.cdf(2.49)


@cache
def four_branches():
    """Two planes and two parabolas, which turn away from the origin."""

    def utilisation(x):
        return ldt.MaxOf(x[0] - 0.2 * x[1] ** 2, -x[0] - 0.2 * x[1] ** 2, x[1], -x[1])

    inner = integrate.quad(lambda y: 2 * NORMAL.sf(4 + 0.2 * y**2) * NORMAL.pdf(y), -4, 4, epsabs=0)[0]
    return ldt.LimitState(utilisation, [NORMAL] * 2), 4, inner + 2 * NORMAL.sf(4)


@cache
def paraboloid(size=20, bend=0.06, z=6):
    model = ldt.LimitState(lambda x: x[0] + bend * sum(x[i] ** 2 for i in range(1, size + 1)), [NORMAL] * (size + 1))
    return model, z, integrate.quad(lambda s: NORMAL.sf(z - bend * s) * stats.chi2(size).pdf(s), 0, 400, epsabs=0)[0]


@cache
def random_walk(steps=20, z=4):
    """Its maximum over the steps. The density of the walks that are still below z is carried on by quadrature."""
    width = 2e-3
    x = z - width * (np.arange(6000) + 0.5)
    step = stats.norm(0, steps**-0.5)
    density = step.pdf(x)
    crossed = step.sf(z)
    for _ in range(steps - 1):
        crossed += width * density @ step.sf(z - x)
        density = np.convolve(density, width * step.pdf(width * np.arange(-1000, 1001)), "same")
    return problems.brownian(ldt.MaxInTime(lambda x: x[0]), 1, steps), z, crossed


@cache
def both_at_once(z=2.1):
    """A nesting that has no estimate."""
    model = problems.brownian(ldt.MaxInTime(ldt.MinOf(lambda x: x[0], lambda x: x[1])), steps=1)
    return model, z, NORMAL.sf(z) ** 2


@cache
def two_bars():
    """Weak noise makes the bar under the Gumbel load look the safer."""
    mesh = fd.IntervalMesh(8, 2.0)
    space = fd.FunctionSpace(mesh, "DG", 0)
    stress = fd.Function(space)
    normal = fd.Constant(1.0)
    gumbel = fd.Constant(1.0)
    laws = {normal: stats.norm(1, 0.2), gumbel: stats.gumbel_r(1, 0.075)}
    load = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 1, normal, gumbel)
    residual = (stress - load) * fd.TestFunction(space) * fd.dx
    model = ldt.RandomPDE(stress, residual=residual, random=laws, observable=ldt.MaxInSpace(stress))
    return model, 2.1, 1 - np.prod([law.cdf(2.1) for law in laws.values()])


@cache
def chain(links=60):
    """Independent links, more than there are anchors."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(links), "DG", 0)
    strain = fd.Function(space)
    strength = fd.Function(space)
    law = stats.weibull_min(15)
    field = ldt.RandomField(ldt.WhiteNoise(space), law)
    residual = (strength * strain - 1) * fd.TestFunction(space) * fd.dx
    model = ldt.RandomPDE(strain, residual=residual, random={strength: field}, observable=ldt.MaxInSpace(strain))
    return model, 2.8, -np.expm1(links * law.logsf(1 / 2.8))


@cache
def ignition():
    """Bratu's problem has no solution beyond 3.5138, where its peak is 1.19."""
    u, v, _ = problems.interval(20, 2)
    rate = fd.Constant(1.0)
    law = stats.gumbel_r(1.5, 0.2)
    residual = (u.dx(0) * v.dx(0) - rate * fd.exp(u) * v) * fd.dx
    bcs = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    model = ldt.RandomPDE(u, residual=residual, bcs=bcs, random={rate: law}, observable=ldt.PointValue(u, [0.5]))
    return model, 2, law.sf(3.5138)


@cache
def sudden_load():
    """Every swing scales with the one load, and the first is the highest."""
    load = fd.Constant(1.0)
    law = stats.lognorm(0.2)
    model = ldt.SDE(
        initial=[0, 0],
        drift=lambda x: [x[1], load - x[0] - 0.02 * x[1]],
        random={load: law},
        observable=ldt.MaxInTime(lambda x: abs(x[0])),
        times=grid(500, 8 * np.pi),
    )
    return model, law.isf(1e-6) * (1 + np.exp(-0.01 * np.pi)), 1e-6


def exceedance(rows, z, draws=40_000):
    """P(max of rows @ x >= z), from a mixture of the rows' own events (Owen, Maximov and Chertkov, 2019)."""
    rng = np.random.default_rng(1)
    sizes = np.linalg.norm(rows, axis=1).clip(1e-12)
    singles = stats.norm.sf(z / sizes)
    chosen = rng.choice(len(rows), draws, p=singles / singles.sum())
    units = (rows / sizes[:, None])[chosen]
    x = rng.normal(size=(draws, rows.shape[1]))
    x += units * (stats.norm.isf(rng.random(draws) * singles[chosen]) - (units * x).sum(axis=1))[:, None]
    return singles.sum() * np.mean(1 / (x @ rows.T >= z * (1 - 1e-12)).sum(axis=1))


def responses(matrix, force, steps, end):
    """The first component of x' = matrix x + force noise by the trapezoidal rule: a row for each step's end."""
    h = end / steps
    implicit = np.eye(len(force)) - h / 2 * np.array(matrix)
    transition = np.linalg.solve(implicit, 2 * np.eye(len(force)) - implicit)
    load = np.linalg.solve(implicit, h**0.5 * np.array(force, dtype=float))[:, None]
    impulse = signal.dimpulse((transition, load, np.eye(1, len(force)), 0, 1), n=steps + 1)[1][0][1:, 0]
    return np.tril(impulse[np.subtract.outer(np.arange(steps), np.arange(steps))])


@cache
def light_damping(steps=400, end=40, z=4):
    """Either barrier, under 1 % damping."""
    model = ldt.SDE(
        initial=[0, 0],
        drift=lambda x: [x[1], -x[0] - 0.02 * x[1]],
        sigma=[[0], [0.25]],
        observable=ldt.MaxInTime(lambda x: abs(x[0])),
        times=grid(steps, end),
    )
    rows = responses([[0, 1], [-1, -0.02]], [0, 0.25], steps, end)
    return model, z, exceedance(np.vstack([rows, -rows]), z)
