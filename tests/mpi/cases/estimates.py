"""Run by test_parallel.py under mpiexec. Prints numbers that must not depend on the number of ranks."""

import json
import sys
import time
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.adjoint import Control, ReducedFunctional

import fenics_ldt as ldt
from fenics_ldt.files.journal import Journal
from fenics_ldt.sampling.batches import Tally, run_batches

from . import cluster_cases, matrix_cases, problems
from .problems import grid
from .processes import ROOT

WORLD = fd.COMM_WORLD


def numbers(estimate):
    return [estimate.rate, estimate.multiplier, estimate.prefactor, *estimate.eigenvalues[:3]]


def derivatives(model):
    value = model.value(model.layout.vector(model.layout.normal(1)))
    return [value, model.gradient().norm(), model.hessian_action(model.layout.vector(model.layout.normal(2))).norm()]


def sde(_):
    estimate = ldt.estimate(problems.model_sde(100, initial_noise=[[0.1], [0.2]]), 3)
    sampled = ldt.importance_sampling(estimate, 0.5, samples=5000, paths=2)
    direct = ldt.monte_carlo(estimate.model, 1, samples=5000)
    tube = estimate.covariance(0.5, 1).ravel()
    return [*numbers(estimate), sampled.probability, sampled.paths.sum(), direct.probability, *tube]


def modal_with_revolve(_):
    estimate = ldt.estimate(problems.reaction(steps=5, snapshots=2), 1.5, starts=1)
    functional = estimate.model.reduced_functional()
    slope = fd.norm(functional.derivative(apply_riesz=True))
    field = estimate.sensitivity(estimate.model.u).riesz_representation()
    return [*numbers(estimate), slope, fd.norm(estimate.variance(0.5)), fd.norm(field)]


def matern_field(folder):
    estimate = ldt.estimate(problems.field_model(), 2, eigenvalues=4, starts=1, output=folder / f"restart-{WORLD.size}")
    estimate.save(folder / f"on-{WORLD.size}.h5")
    estimate.write_paraview(folder / f"on-{WORLD.size}.pvd", [1])
    loaded = ldt.load(folder / "on-2.h5", estimate.model)
    sampled = ldt.monte_carlo(estimate.model, 0.5, samples=20, seed=5).probability
    return [*numbers(estimate), sampled, fd.norm(loaded.state(0.5)), fd.norm(loaded.fluctuation(0, 1))]


def other_noises(_):
    mesh = fd.PeriodicUnitIntervalMesh(12)
    space = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.Function(space), fd.TestFunction(space)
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
    return [each for noise in noises for each in derivatives(ldt.SPDE(u, noise=noise, **parts))]


def flow(_):
    return derivatives(ldt.SPDE(**problems.stokes_parts(fd.UnitSquareMesh(3, 3), imex=True)))


def stale_halos(_):
    """A coefficient is a component of a vector field that is written before and after the model is made."""
    mesh = fd.UnitSquareMesh(4, 4)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v, wind = fd.Function(space), fd.TestFunction(space), fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    wind.dat.data[:] = 2
    noise = ldt.ModalNoise([v * fd.dx])
    model = ldt.SPDE(u, drift=wind.sub(1) * v * fd.dx, noise=noise, observable=u * fd.dx, times=[0, 1])
    means = [model.value(model.layout.vector())]
    wind.dat.data[:] = 3
    means.append(model.value(model.layout.vector()))
    assert np.allclose(means, [2, 3], rtol=1e-12)
    return means


def matrices(_):
    matrix_cases.check_kernels()
    matrix_cases.check_kernels(cells=1)
    return []


def pivoting(_):
    """The mass matrix has a tiny diagonal, so the factorisation must pivot."""
    space = fd.VectorFunctionSpace(fd.UnitIntervalMesh(6), "CG", 1, dim=2)
    u, v = fd.Function(space), fd.TestFunction(space)
    model = ldt.SPDE(
        u,
        mass=(u[0] * v[1] + u[1] * v[0] + 1e-13 * fd.inner(u, v)) * fd.dx,
        drift=-u[0] * v[1] * fd.dx,
        noise=ldt.ModalNoise(v[1] * fd.dx),
        observable=u[0] * fd.dx,
        times=grid(2),
        solver_parameters={"pc_factor_mat_solver_type": "mumps"} if WORLD.size == 1 else None,
    )
    return derivatives(model)


def unequal_workers(_):
    """Rank 0 falls behind, and the order of the sum must not show it."""

    def batch(number, size):
        time.sleep(0.3 * (WORLD.rank == 0 and WORLD.size > 1))
        return Tally(number, first_hits=[[number]])

    sampler = problems.model_sde(5).sampler()
    tally = run_batches(sampler, 14 * sampler.batch_size, batch, fd.COMM_SELF, Journal(None, sampler.layout), keep=14)
    assert tally.first_hits == [[number] for number in range(14)]
    return [int(tally.hits)]


def taped(_):
    field, _, x = problems.interval(8)
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        scalar = fd.Function(fd.FunctionSpace(field.function_space().mesh(), "R", 0))
        functional = ReducedFunctional(
            fd.assemble((x * field + 1) ** 2 * fd.dx + scalar * x * fd.dx), [Control(field), Control(scalar)]
        )
        pyadjoint.pause_annotation()
    return numbers(ldt.estimate(ldt.TapedModel(functional), 4, starts=1))


def taped_step(_):
    """Firedrake makes no periodic mesh with fewer cells than ranks."""
    return derivatives(problems.taped_burgers(16, 2, snapshots=1)[0])


def ensemble_groups(_):
    ensemble = fd.Ensemble(WORLD, 1)
    model = problems.brownian(lambda x: x[0] + fd.max_value(x[1], 0) ** 6 / 100, comm=ensemble.comm)
    several = ldt.estimate(model, 5, starts=12, ensemble=ensemble)
    sampled = ldt.importance_sampling(several, samples=20_000, ensemble=ensemble)
    results = ldt.sweep(problems.reaction(steps=5, comm=ensemble.comm), [1.5, 1, 2, -0.1], starts=1, ensemble=ensemble)
    states = [fd.norm(each.state(1)) for each in results]
    return [*(each.rate for each in several.instantons), sampled.probability, *results.rates, *states]


def errors_reach_every_rank(folder):
    parts = problems.heat_parts()
    with pytest.raises(ldt.ModelError, match="outside"):
        ldt.PointValue(parts["u"], 2)
    with pytest.raises(ldt.ModelError, match="Cannot read"):
        ldt.read_mesh(folder / "absent.msh")
    with pytest.raises(ldt.StorageError):
        ldt.estimate(problems.model_sde(5), 1).save(folder / "on-2.h5" / "below a file.h5")
    parts["u"].dat.data[:1] = np.nan if WORLD.rank == WORLD.size - 1 else 0
    with pytest.raises(ldt.ModelError, match="NaN"):
        ldt.SPDE(**parts)
    u, v, x = problems.interval(6)
    one_end = ldt.SPDE(
        u,
        drift=40 * x**4 * (1 + u**2) * v * fd.dx,
        noise=ldt.ModalNoise(v * fd.dx),
        observable=u * fd.dx,
        times=grid(10),
    )
    with pytest.raises(ldt.ConvergenceError, match="without noise"):
        ldt.estimate(one_end, 1)
    mesh = ldt.read_mesh(ROOT / "meshes" / "cylinder.msh")
    return [fd.assemble(1 * fd.ds(mesh.boundaries["cylinder"], domain=mesh))]


CASES = [sde, modal_with_revolve, matern_field, other_noises, flow, taped, ensemble_groups, errors_reach_every_rank]
CASES += [taped_step, stale_halos, matrices, pivoting, unequal_workers, *cluster_cases.CASES]

if __name__ == "__main__":
    ldt.set_progress("quiet")
    warnings.simplefilter("error", ldt.AccuracyWarning)
    results = {}
    for case in CASES:
        if case.__name__ in sys.argv[2:] or not sys.argv[2:]:
            began = time.monotonic()
            results[case.__name__] = case(Path(sys.argv[1]))
            fd.PETSc.Sys.Print(f"{case.__name__}: {time.monotonic() - began:.1f} s")
    if WORLD.rank == 0:
        print(json.dumps(results))
