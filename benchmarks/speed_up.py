"""Two ranks against one, at 100,000 unknowns and for sampling. Arguments choose cases by a part of their name.

A shared machine's speed drifts, so the ways of running take turns, and their total times are compared.
Two independent serial runs at once show the most that the cores and memory allow.
"""

import subprocess
import sys
import time
from functools import partial

import numpy as np

ROUNDS = 4
UNKNOWNS = 100_000
KRYLOV = {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"}

if sys.argv[1:2] != ["launched"]:
    launcher = ["timeout", "--foreground", "-k", "10", "7200", "mpiexec", "-n", "2"]
    sys.exit(subprocess.call([*launcher, sys.executable, "-m", "benchmarks.speed_up", "launched", *sys.argv[1:]]))

import firedrake as fd  # noqa: E402

import fenics_ldt as ldt  # noqa: E402
from tests.support import problems  # noqa: E402

from .tools import fresh_noises, reaction_diffusion, timed  # noqa: E402

WORLD = fd.COMM_WORLD


def sweeps(comm, steps, **options):
    model = reaction_diffusion(UNKNOWNS, steps, comm=comm, **options)
    noises = fresh_noises(model)
    return lambda: (model.value(next(noises)), model.hessian_action(next(noises)))


def riccati_columns(comm):
    ensemble = fd.Ensemble(comm, 1)
    estimate = ldt.estimate(reaction_diffusion(10_000, 20, imex=True, comm=ensemble.comm), 1.5, starts=1)
    return partial(ldt.riccati, estimate, rank=32, ensemble=ensemble)


def sde_samples(comm):
    return partial(ldt.monte_carlo, problems.model_sde(comm=comm), 1, samples=200_000)


def kdv_samples(comm):
    ensemble = fd.Ensemble(comm, 1)
    return partial(ldt.monte_carlo, problems.kdv(64, 125, comm=ensemble.comm), 1, samples=200, ensemble=ensemble)


CASES = {
    "2D, midpoint, sweeps": partial(sweeps, steps=3),
    "2D, IMEX, sweeps": partial(sweeps, steps=5, imex=True),
    "2D, IMEX, sweeps by CG and block ICC": partial(sweeps, steps=2, imex=True, solver_parameters=KRYLOV),
    "3D, IMEX, sweeps by MUMPS": partial(sweeps, steps=2, imex=True, dimension=3),
    "Riccati at rank 32 with an Ensemble": riccati_columns,
    "sampling the SDE": sde_samples,
    "sampling KdV with an Ensemble": kdv_samples,
}


def seconds_on(ranks, work):
    """The mean time that these ranks take. The others sleep, since waiting in MPI would keep a core busy."""
    WORLD.barrier()
    seconds = timed(work)[0] if WORLD.rank in ranks else 0.0
    request = WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.01)
    return WORLD.allreduce(seconds) / len(ranks)


for name, case in CASES.items():
    if sys.argv[2:] and not any(part in name for part in sys.argv[2:]):
        continue
    serial = case(fd.COMM_SELF)
    parallel = case(WORLD)
    serial(), parallel()
    together = partial(seconds_on, [0, 1], lambda work=parallel: (work(), WORLD.barrier()))
    rounds = np.array([[seconds_on([n % 2], serial), together(), seconds_on([0, 1], serial)] for n in range(ROUNDS)])
    (one, two, pair) = rounds.mean(axis=0)
    ratios = rounds[:, 0] / rounds[:, 1]
    if WORLD.rank == 0:
        print(
            f"{name}: {one:.3g} s on one rank, {two:.3g} s on two, speed-up {one / two:.2f} "
            f"({ratios.min():.2f} to {ratios.max():.2f}); independent runs {2 * one / pair:.2f}",
            flush=True,
        )
    del serial, parallel, together
