"""Two ranks against one: a Hessian action and a gradient at 100,000 unknowns, and sampling."""

import json
import sys

from tests import processes

KRYLOV = {"ksp_type": "cg", "pc_type": "jacobi"}


def child() -> None:
    import firedrake as fd

    import fenics_ldt as ldt
    from tests import problems

    from .tools import fresh_noises, reaction_diffusion, timed

    def sweeps(model):
        noises = fresh_noises(model)
        return timed(lambda: (model.value(next(noises)), [model.hessian_action(next(noises)) for _ in range(2)]), 2)[0]

    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    sde, kdv = problems.model_sde(), problems.kdv(64, 125, comm=ensemble.comm)
    seconds = {
        "100,000 unknowns, default direct solver": sweeps(reaction_diffusion(100_000, 5)),
        "100,000 unknowns, IMEX, default direct solver": sweeps(reaction_diffusion(100_000, 5, True)),
        "100,000 unknowns, IMEX, CG and Jacobi": sweeps(reaction_diffusion(100_000, 5, True, solver_parameters=KRYLOV)),
        "sampling the SDE": timed(lambda: ldt.monte_carlo(sde, 1, samples=300_000), 2)[0],
        "sampling KdV with an Ensemble": timed(lambda: ldt.monte_carlo(kdv, 1, samples=200, ensemble=ensemble), 2)[0],
    }
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(seconds))


if len(sys.argv) > 1:
    child()
else:
    one, two = (json.loads(processes.python("-m", "benchmarks.speed_up", "child", ranks=n).stdout) for n in (1, 2))
    for name in one:
        print(f"{name}: {one[name]:.3g} s on one rank, {two[name]:.3g} s on two, speed-up {one[name] / two[name]:.2f}")
