"""Estimates, and what is computed from them."""

import firedrake as fd

import fenics_ldt as ldt
from fenics_ldt.prefactor.low_rank import low_rank_sweep
from tests.support import problems
from tests.support.problems import grid
from tests.support.ranks import WORLD, case
from tests.support.summaries import numbers


@case(ranks=4, slow=[8])
def model_sde(_):
    estimate = ldt.estimate(problems.model_sde(100, initial_noise=[[0.1], [0.2]]), 3)
    sampled = ldt.importance_sampling(estimate, 0.5, samples=5000, paths=2)
    direct = ldt.monte_carlo(estimate.model, 1, samples=5000)
    tube = estimate.covariance(0.5, 1).ravel()
    return [*numbers(estimate), sampled.probability, sampled.paths.sum(), direct.probability, *tube]


@case(ranks=3)
def modal_with_revolve(_):
    estimate = ldt.estimate(problems.reaction(steps=5, snapshots=2), 1.5, starts=1)
    functional = estimate.model.reduced_functional()
    slope = fd.norm(functional.derivative(apply_riesz=True))
    field = estimate.sensitivity(estimate.model.u).riesz_representation()
    return [*numbers(estimate), slope, fd.norm(estimate.variance(0.5)), fd.norm(field)]


@case(ranks=8, slow=[4])
def more_ranks_than_modes(folder):
    """The run on 2 ranks leaves its folder, and all others go on from it."""
    model = problems.model_sde(50)
    estimate = ldt.estimate(model, 3, eigenvalues=50, output=folder / "shared")
    estimate.save(folder / "shared" / f"on-{WORLD.size}.h5")
    assert WORLD.size == 2 or estimate.counts["Hessian actions"] < 20
    return [estimate.prefactor, *ldt.load(folder / "shared" / "on-2.h5", model).variance(0.5)]


@case(ranks=4, slow=[8])
def convergence(_):
    """The noise is carried between meshes that leave some ranks empty."""
    result = ldt.converge(
        lambda n: problems.noisy_bar(n, lambda space: ldt.MaternNoise(space, 0.6)), 0.5, [2, 3], starts=1
    )
    return [result.rate, result.prefactor, result.error(0.01), result.estimates[1].iterations]


@case(ranks=8, slow=[4])
def low_rank_riccati(_):
    """Both the state and the noise are cut, by choices that must not depend on the partition."""
    model = problems.noisy_bar(5, lambda space: ldt.MaternNoise(space, 0.6))
    instanton = ldt.find_instanton(model, 0.5)
    with instanton.at_instanton("test") as point:
        return list(low_rank_sweep(point, instanton.multiplier, 2, 0)[:2])


@case(ranks=4, slow=[8])
def blocks(_):
    """Samples, probes and paths in blocks, some of whose ranks have no rows."""
    u, v, x = problems.interval(3)
    model = ldt.SPDE(
        u,
        stiff=-0.1 * u.dx(0) * v.dx(0) * fd.dx,
        drift=-(u**3) * v * fd.dx,
        noise=ldt.ModalNoise([x * v * fd.dx]) + ldt.MaternNoise(u.function_space(), 0.6),
        observable=u * fd.dx,
        bcs=fd.DirichletBC(u.function_space(), 0.1, 1),
        times=grid(12),
    )
    estimate = ldt.estimate(model, 1, starts=1)
    paths = [fd.norm(path[0]) for path in estimate.draw_paths(count=2, times=[0.5])]
    return [estimate.prefactor, *paths, ldt.importance_sampling(estimate, 0.1, samples=100).probability]


@case(ranks=3)
def design_and_transition(_):
    model, area = problems.tapered_bar(2)
    slope = ldt.estimate(model, 1, starts=1).log_probability_derivative(area)
    best = ldt.design(model, 1, 1e-6, cost=area * fd.dx, variables={area: (0.5, 5)}, samples=200, starts=1)
    u, v, _ = problems.interval(3)
    drift = (-u.dx(0) * v.dx(0) + (u - u**3) * v) * fd.dx
    noise = ldt.WhiteNoise(u.function_space())
    switch = ldt.transition(ldt.SPDE(u.assign(-1), drift=drift, noise=noise, observable=u * fd.dx, times=[0, 1]), 1)
    return [fd.norm(slope.riesz_representation()), round(best.cost, 5), switch.rate, switch.prefactor]
