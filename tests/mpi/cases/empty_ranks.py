"""Cases of parallel_cases.py in which ranks own nothing, solves fail, or ensemble groups differ."""

import contextlib
import warnings

import firedrake as fd
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import fenics_ldt as ldt
from fenics_ldt import plot
from fenics_ldt.laplace.determinant.low_rank import low_rank_sweep
from fenics_ldt.linalg import spectrum

from . import problems
from .problems import grid

WORLD = fd.COMM_WORLD
MUMPS = {"pc_factor_mat_solver_type": "mumps"}
KRYLOV = {"ksp_type": "gmres", "pc_type": "bjacobi"}


def every_feature(folder, parameters):
    """Three cells, two modes and one point: on 4 and 8 ranks, some own none of them."""
    u, v, x = problems.interval(3)
    cooling = fd.Constant(1.0)
    model = ldt.SPDE(
        u,
        drift=(-0.1 * u.dx(0) * v.dx(0) - cooling * u**3 * v) * fd.dx,
        noise=ldt.ModalNoise([v * fd.dx, x * v * fd.dx]),
        observable=ldt.PointValue(u, [0.9]),
        bcs=fd.DirichletBC(u.function_space(), 0, 1),
        times=grid(2),
        solver_parameters=parameters,
    )
    own = folder / f"{parameters.get('pc_type', 'lu')}-{WORLD.size}"
    assert ldt.verify(model)
    first = ldt.estimate(model, 1, starts=1, output=own)
    first.save(own / "estimate.h5")
    resumed, loaded = ldt.estimate(model, 1, starts=1, output=own), ldt.load(own / "estimate.h5", model)
    assert resumed.counts["Hessian actions"] < first.counts["Hessian actions"]
    assert (resumed.prefactor, loaded.extend(3).prefactor) == approx((first.prefactor,) * 2, rel=1e-9)
    curve = ldt.sweep(model, [0.8, -1], starts=1, output=own)
    curve.to_csv(own / "curve.csv", eps=0.1)
    loaded.write_paraview(own / "tube.pvd", [1], variance=True)
    with warnings.catch_warnings(action="ignore"):
        findings = loaded.check(0.1, samples=10).findings
        sampled = ldt.importance_sampling(loaded, 0.1, samples=10, paths=1, times=[1], output=own)
    fields = [loaded.state(0.6), loaded.variance(0.5), loaded.fluctuation(0, 1), loaded.modes(0.5, 1)[1][0]]
    fields += [loaded.draw_paths(times=[0.5])[0][0], sampled.paths[0][0], loaded.covariance(0.5, 1).apply(v * fd.dx)]
    return [
        *curve.prefactors,
        *map(fd.norm, fields),
        *(float(each.passed) for each in findings.values()),
        sampled.probability,
        loaded.sensitivity(cooling),
        ldt.riccati(loaded).prefactor,
        ldt.threshold(model, 1e-6, 0.1, starts=1).z,
        ldt.moment_generating_function(model, 0.5).value(),
        ldt.monte_carlo(model, 0.1, samples=10, output=own).probability,
        ldt.find_instanton(model.with_times(grid(3)), 1, guess=loaded).rate,
        fd.norm(model.reduced_functional().derivative(apply_riesz=True)),
        float(plot.instanton(loaded).collections[0].get_array().sum()),
    ]


def every_feature_under_mumps(folder):
    return every_feature(folder, MUMPS)


def every_feature_under_gmres(folder):
    return every_feature(folder, KRYLOV)


def every_noise_with_empty_ranks(folder):
    u, v, x = problems.interval(3)
    space, found = u.function_space(), []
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


def more_ranks_than_modes(folder):
    """The run on 2 ranks leaves its folder, and all others go on from it."""
    model = problems.model_sde(50)
    estimate = ldt.estimate(model, 3, eigenvalues=50, output=folder / "shared")
    estimate.save(folder / "shared" / f"on-{WORLD.size}.h5")
    assert WORLD.size == 2 or estimate.counts["Hessian actions"] < 20
    return [estimate.prefactor, *ldt.load(folder / "shared" / "on-2.h5", model).variance(0.5)]


def random_inputs(folder):
    """Steady and in time, with fewer cells and numbers than ranks."""
    parts, fixed = problems.random_bar_parts(3)
    u, (k, (load, _), _) = parts["u"], parts["random"]
    trial, v = fd.TrialFunction(u.function_space()), fd.TestFunction(u.function_space())
    mode = ldt.Eigenvalue(k * trial.dx(0) * v.dx(0) * fd.dx, trial * v * fd.dx, bcs=parts["bcs"])
    steady = ldt.RandomPDE(**{**parts, "observable": parts["observable"] - mode / 20})
    solution, found = ldt.find_instanton(steady, 2, output=folder / f"steady-{WORLD.size}"), []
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


def failed_factorisations(_):
    """Some samples leave the square root's domain, and the model must outlive them."""
    u, v, x = problems.interval(6)
    found = []
    python = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
    for parameters in (MUMPS, KRYLOV, {**python, "assembled": {"pc_type": "lu", **MUMPS}}):
        model = ldt.SPDE(
            u,
            drift=(-0.02 * u.dx(0) * v.dx(0) + fd.sqrt(1 + u) * v - v) * fd.dx,
            noise=ldt.ModalNoise([x * v * fd.dx]),
            observable=u * fd.dx,
            times=grid(2),
            solver_parameters=parameters,
        )
        before = model.value(model.layout.vector(0.3))
        with pytest.raises(ldt.ConvergenceError):
            model.value(model.layout.vector(-5.0))
        assert model.value(model.layout.vector(0.3)) == approx(before, rel=1e-10)
        found += [before, model.gradient().norm()]
    model = ldt.SPDE(u, drift=u**2 * v * fd.dx, noise=ldt.ModalNoise(v * fd.dx), observable=u * fd.dx, times=[0, 1])
    state = model.sweeps.equation.workspace.vector()
    for value in (1.0, 0.5):  # The stage's matrix is (1 - u) M.
        state.set(value)
        with model.session(), contextlib.suppress(ldt.ConvergenceError):
            model.sweeps.equation.implicit.shared(state, 0.0, 0.5)
    return [*found, model.value(model.layout.vector(0.25))]


def groups_that_differ(folder):
    """Groups of up to two ranks number their meshes in two ways, and all save to one path."""
    ensemble = fd.Ensemble(WORLD, 2 if WORLD.size > 2 else 1)
    odd = ensemble.ensemble_comm.rank % 2
    space = fd.FunctionSpace(fd.UnitSquareMesh(3, 3, comm=ensemble.comm, reorder=bool(odd)), "CG", 1)
    u, v, amplitude = fd.Function(space), fd.TestFunction(space), fd.Constant(1.0)
    model = ldt.SPDE(
        u,
        drift=-0.1 * u**3 * v * fd.dx,
        noise=ldt.MaternNoise(space, length_scale=0.5, sigma=amplitude),
        observable=ldt.PointValue(u, [0, 1 / 3]),
        times=[0, 1],
    )
    own, found = folder / f"groups-{WORLD.size}", []
    for each in [
        *ldt.sweep(model, [2, 1.5], starts=1, ensemble=ensemble),
        ldt.estimate(model, 1, starts=4, ensemble=ensemble),
    ]:
        for _ in range(3):
            WORLD.barrier()
            each.save(own / "estimate.h5")
        WORLD.barrier()
        found += [each.rate, fd.assemble(ldt.load(own / "estimate.h5", model).state(1) * fd.dx)]
    each.write_paraview(own / "state.pvd", [1])
    found.append(ldt.importance_sampling(each, samples=60, ensemble=ensemble).probability)
    WORLD.barrier()
    assert not list(own.glob(".*"))
    if WORLD.size > 1:
        with pytest.raises(ldt.ModelError, match="different arguments"):
            ldt.sweep(model, [2, 3 + odd], ensemble=ensemble)
        amplitude.assign(1 + odd)
        with pytest.raises(ldt.ModelError, match="different models"):
            ldt.monte_carlo(model, 1, ensemble=ensemble)
    assert all(other == approx(found, rel=1e-9) for other in WORLD.allgather(found))
    return found


def one_rank_fails_in_the_eigensolver(_):
    layout = problems.model_sde(100).layout

    def operator(x, out):
        x.copy(out)
        if WORLD.rank == WORLD.size - 1:
            raise MemoryError("none left")

    with pytest.raises(MemoryError, match="none left"):
        spectrum.Spectrum(layout, operator, [], 0, 1e-7, "", np.finfo(float).max).grow(3)
    return []


def each_rank_is_charged_for_its_own_factor(_):
    model = problems.reaction(100, 1, solver_parameters=MUMPS)
    solver = model.sweeps.equation.implicit.shared(model.sweeps.final, 0.0, 0.5, may_lag=True)
    total = solver.ksp.pc.getFactorMatrix().getMumpsInfog(29)
    assert WORLD.allreduce(solver.factor_entries()) == approx(total, rel=0.02)
    return []


def subset_simulation(folder):
    """Chains are shared out over ranks and over groups, and all but the first run go on from its folder."""
    ensemble, bar = fd.Ensemble(WORLD, 1), problems.cracked_bar()
    grouped = problems.cracked_bar(ensemble.comm, reorder=bool(WORLD.rank % 2))
    with warnings.catch_warnings(action="ignore"):
        results = [
            ldt.subset_simulation(problems.model_sde(1000), 2, samples=2000),
            ldt.subset_simulation(grouped, 3, samples=100, ensemble=ensemble, output=folder / "subset"),
            ldt.subset_simulation(bar, 3, samples=100, output=folder / "subset"),
        ]
    assert results[1].probability == approx(results[2].probability)
    return [number for each in results for number in (each.probability, *each.interval)]


def points_and_missed_instantons(_):
    u = fd.Function(fd.FunctionSpace(fd.UnitIcosahedralSphereMesh(1), "CG", 1))
    located = ldt.PointValue(u, [0.6, 0.8, 0])
    fast = ldt.estimate(problems.brownian(lambda x: (x[0] * x[1]) ** 2, steps=2), 100, starts=1)
    with pytest.warns(ldt.AccuracyWarning, match="more instanton"):
        found = fast.check(1, samples=100).estimate
    height = fd.SpatialCoordinate(located.mesh)[1] * located.weight * located.measure
    return [fd.assemble(height), found.probability(1)]


def convergence(_):
    """The noise is carried between meshes that leave some ranks empty."""
    result = ldt.converge(
        lambda n: problems.noisy_bar(n, lambda space: ldt.MaternNoise(space, 0.6)), 0.5, [2, 3], starts=1
    )
    return [result.rate, result.prefactor, result.error(0.01), result.estimates[1].iterations]


def low_rank_riccati(_):
    """Both the state and the noise are cut, by choices that must not depend on the partition."""
    model = problems.noisy_bar(5, lambda space: ldt.MaternNoise(space, 0.6))
    instanton = ldt.find_instanton(model, 0.5)
    with instanton.at_instanton("test"):
        return list(low_rank_sweep(model, instanton.multiplier, instanton.noise, 2, 0)[:2])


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


def groups_share_columns(_):
    ensemble = fd.Ensemble(WORLD, 1)
    model = problems.field_model(comm=ensemble.comm)
    estimate = ldt.estimate(model, 2, starts=1, determinant="riccati", ensemble=ensemble)
    return [estimate.prefactor, ldt.riccati(estimate, rank=6, ensemble=ensemble).prefactor]


def events(folder):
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


def hot_spots_and_samples(_):
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v, source = fd.Function(space), fd.TestFunction(space), fd.Function(space)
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


def questions_of_an_sde(_):
    parts = {"initial": [0, 0], "drift": lambda x: [x[1], -x[0] - x[1]], "sigma": [[0], [1]], "times": grid(60, 6)}
    family = ldt.estimate(problems.brownian(lambda x: x[0] ** 2 + x[1] ** 2, steps=2), 1, symmetry=True, starts=1)
    any_time = ldt.estimate(ldt.SDE(**parts, observable=ldt.MaxInTime(lambda x: x[0])), 1, starts=1)
    stationary = ldt.crossing_rate(ldt.SDE(**parts, observable=lambda x: x[0]), 1, starts=1)
    return [round(family.probability(0.04), 9), any_time.probability(0.1), stationary.frequency(0.1)]


def decisions(folder):
    model, area = problems.tapered_bar(2)
    slope = ldt.estimate(model, 1, starts=1).log_probability_derivative(area)
    best = ldt.design(model, 1, 1e-6, cost=area * fd.dx, variables={area: (0.5, 5)}, samples=200, starts=1)
    u, v, _ = problems.interval(3)
    drift = (-u.dx(0) * v.dx(0) + (u - u**3) * v) * fd.dx
    noise = ldt.WhiteNoise(u.function_space())
    switch = ldt.transition(ldt.SPDE(u.assign(-1), drift=drift, noise=noise, observable=u * fd.dx, times=[0, 1]), 1)
    return [fd.norm(slope.riesz_representation()), round(best.cost, 5), switch.rate, switch.prefactor]


CASES = [every_feature_under_mumps, every_feature_under_gmres, every_noise_with_empty_ranks, more_ranks_than_modes]
CASES += [failed_factorisations, groups_that_differ, one_rank_fails_in_the_eigensolver]
CASES += [each_rank_is_charged_for_its_own_factor, subset_simulation, points_and_missed_instantons]
CASES += [convergence, low_rank_riccati, blocks, groups_share_columns]
CASES += [random_inputs, events, hot_spots_and_samples, questions_of_an_sde, decisions]
