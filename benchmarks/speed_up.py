"""Two ranks against one, at 100,000 unknowns and for sampling.

Two independent serial runs at once show the most that the machine's cores and memory allow.
"""

import json
import sys

from tests import processes

REPEATS = 3
KRYLOV = {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc"}


def child(independent: bool) -> None:
    import firedrake as fd

    import fenics_ldt as ldt
    from tests import problems

    from .tools import fresh_noises, reaction_diffusion, timed

    world = fd.COMM_WORLD
    comm = fd.COMM_SELF if independent else world

    def together(work):
        world.barrier()
        return timed(lambda: (work(), world.barrier()), REPEATS)[0]

    def sweeps(steps, **options):
        model = reaction_diffusion(100_000, steps, comm=comm, **options)
        noises = fresh_noises(model)
        return together(lambda: (model.value(next(noises)), model.hessian_action(next(noises))))

    ensemble = fd.Ensemble(comm, 1)
    sde, kdv = problems.model_sde(comm=comm), problems.kdv(64, 125, comm=ensemble.comm)
    seconds = {
        "100,000 unknowns, midpoint, MUMPS": sweeps(3),
        "100,000 unknowns, IMEX, MUMPS": sweeps(5, imex=True),
        "100,000 unknowns, IMEX, CG and block ICC": sweeps(2, imex=True, solver_parameters=KRYLOV),
        "sampling the SDE": together(lambda: ldt.monte_carlo(sde, 1, samples=200_000)),
        "sampling KdV with an Ensemble": together(lambda: ldt.monte_carlo(kdv, 1, samples=200, ensemble=ensemble)),
    }
    if world.rank == 0:
        print(json.dumps(seconds))


def run(way: str, ranks: int) -> dict[str, float]:
    return json.loads(processes.python("-m", "benchmarks.speed_up", way, ranks=ranks).stdout)


if len(sys.argv) > 1:
    child(sys.argv[1] == "independent")
else:
    one, two, pair = run("shared", 1), run("shared", 2), run("independent", 2)
    for name in one:
        print(
            f"{name}: {one[name]:.3g} s on one rank, {two[name]:.3g} s on two, speed-up {one[name] / two[name]:.2f}; "
            f"two independent runs {2 * one[name] / pair[name]:.2f}"
        )
