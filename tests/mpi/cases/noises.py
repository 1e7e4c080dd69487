"""Noises and random inputs."""

import firedrake as fd
import numpy as np
from scipy import stats

import fenics_ldt as ldt
from tests.support import problems
from tests.support.problems import grid
from tests.support.ranks import WORLD, case
from tests.support.summaries import derivative_norms, numbers


@case(ranks=3)
def matern_field(folder):
    estimate = ldt.estimate(problems.field_model(), 2, eigenvalues=4, starts=1, output=folder / f"restart-{WORLD.size}")
    estimate.save(folder / f"on-{WORLD.size}.h5")
    estimate.write_paraview(folder / f"on-{WORLD.size}.pvd", [1])
    loaded = ldt.load(folder / "on-2.h5", estimate.model)
    sampled = ldt.monte_carlo(estimate.model, 0.5, samples=20, seed=5).probability
    return [*numbers(estimate), sampled, fd.norm(loaded.state(0.5)), fd.norm(loaded.fluctuation(0, 1))]


@case(ranks=4, slow=[8])
def other_noises(_):
    mesh = fd.PeriodicUnitIntervalMesh(12)
    space = fd.FunctionSpace(mesh, "CG", 2)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    parts = {
        "drift": (-0.1 * u.dx(0) * v.dx(0) - u**3 * v) * fd.dx,
        "observable": ldt.PointValue(u.dx(0), 0),
        "times": grid(3),
    }
    noises = [
        ldt.WhiteNoise(space),
        ldt.FourierNoise(space, lambda k: 1 / (1 + k), cutoff=13),
        ldt.KernelNoise(space, lambda x, y: np.exp(np.cos(2 * np.pi * (x[0] - y[0]))), rank=4),
        ldt.ModalNoise(fd.cos(u + 6 * fd.SpatialCoordinate(mesh)[0]) * v * fd.dx),
    ]
    return [each for noise in noises for each in derivative_norms(ldt.SPDE(u, noise=noise, **parts))]


@case(ranks=4, slow=[8])
def every_noise_with_empty_ranks(folder):
    u, v, x = problems.interval(3)
    space = u.function_space()
    found = []
    noise = ldt.MaternNoise(space, 0.5) + ldt.WhiteNoise(space, on=fd.dx) + ldt.FourierNoise(space, lambda k: 1, 7)
    start = ldt.KernelNoise(space, lambda x, y: 1 + x[0] * y[0], rank=2)
    modal = {"noise": ldt.ModalNoise((1 + x * u) * v * fd.dx), "snapshots": 1}
    for options in ({"noise": noise, "initial_noise": start}, modal):
        drift = (-0.1 * u.dx(0) * v.dx(0) - u**3 * v) * fd.dx
        model = ldt.SPDE(u, drift=drift, observable=ldt.PointValue(u, [0.9]), times=grid(2), **options)
        ldt.estimate(model, 0.5, starts=1).save(folder / f"noises-{WORLD.size}.h5")
        loaded = ldt.load(folder / f"noises-{WORLD.size}.h5", model)
        found += [
            loaded.rate,
            loaded.prefactor,
            fd.norm(loaded.state(1)),
            fd.norm(loaded.sensitivity(u).riesz_representation()),
        ]
    return found


@case(ranks=4, slow=[8])
def random_inputs(folder):
    """Steady and in time, with fewer cells and numbers than ranks."""
    parts, fixed = problems.random_bar_parts(3)
    u = parts["u"]
    (k, (load, _), _) = parts["random"]
    trial = fd.TrialFunction(u.function_space())
    v = fd.TestFunction(u.function_space())
    mode = ldt.Eigenvalue(k * trial.dx(0) * v.dx(0) * fd.dx, trial * v * fd.dx, bcs=parts["bcs"])
    steady = ldt.RandomPDE(**{**parts, "observable": parts["observable"] - mode / 20})
    solution = ldt.find_instanton(steady, 2, output=folder / f"steady-{WORLD.size}")
    found = []
    found += [*solution.importance().values(), solution.design_point[load], solution.sensitivity(fixed["length"])]
    noise = ldt.Coloured(ldt.MaternNoise(u.function_space(), 0.5, sigma=load), spectrum=lambda w: 1, cutoff=3)
    common = {name: parts[name] for name in ("bcs", "random")}
    moving = ldt.SPDE(
        u, drift=-parts["residual"], noise=noise, observable=ldt.At(u * fd.dx, 0.7), times=grid(2), **common
    )
    point = moving.layout.vector(moving.layout.normal(1))
    found += [moving.value(point), moving.gradient().norm(), moving.hessian_action(point).norm()]
    rate = fd.Constant(0.0)
    sigma = ldt.Coloured([[1]], correlation_time=0.5) + ldt.Coloured([[1]], spectrum=lambda w: 0.1, cutoff=3)
    for model in (
        problems.model_sde(
            5, initial=[rate], drift=None, sigma=sigma, observable=lambda x: x[0], random={rate: stats.expon()}
        ),
        ldt.LimitState(lambda x: x[0] + x[1], ldt.Correlated([stats.gamma(3), stats.norm()], 0.3)),
    ):
        ldt.estimate(model, 12, starts=1).save(folder / f"laws-{WORLD.size}.h5")
        loaded = ldt.load(folder / f"laws-{WORLD.size}.h5", model)
        found += [loaded.prefactor, *loaded.controls, ldt.importance_sampling(loaded, samples=500).probability]
    return found
