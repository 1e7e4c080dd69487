"""Whole answers on real 3D meshes, in units of the fastest plain Firedrake solve of the same problem.

Each case runs in a process of its own, so that its peak memory is its own. Run it twice if the kernel cache is empty.
"""

import resource
import sys
import time
from functools import partial

from .launching import launch

CASES = ("estimate 1", "estimate 2", "probability 1", "stress 1")
PLAIN = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-8,
    "pc_type": "python",
    "pc_python_type": "firedrake.P1PC",
    "pmg_mg_levels": {"ksp_type": "chebyshev", "pc_type": "jacobi"},
    "pmg_mg_coarse": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}
BLOCKS = {"mat_type": "baij", "pmg_mg_coarse_mat_type": "aij"}


def elapsed(work):
    """On one rank, processor time. On more, the clock's."""
    from mpi4py import MPI

    clock = time.process_time if MPI.COMM_WORLD.size == 1 else time.perf_counter
    began = clock()
    result = work()
    return clock() - began, result


def measure(case: str, halvings: int) -> None:
    import firedrake as fd

    import fenics_ldt as ldt
    from tests.support.solids import ElasticBracket

    def answer(bracket):
        model = bracket.model()
        z = 2.5 * model.noise_free_value()
        return ldt.probability(model, z) if case == "probability" else ldt.estimate(model, z)

    bracket = ElasticBracket(halvings, case == "stress")
    seconds, result = elapsed(lambda: answer(bracket))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    fd.PETSc.garbage_cleanup(fd.COMM_WORLD)
    plain, blocks = (
        min(elapsed(partial(bracket.solve, each))[0] for _ in range(2)) for each in (PLAIN, PLAIN | BLOCKS)
    )
    probability = result.probability if case == "probability" else result.probability()
    fd.PETSc.Sys.Print(
        f"{case}, {bracket.space.dim():,} unknowns, {fd.COMM_WORLD.size} rank(s): {seconds:.1f} s, which is "
        f"{seconds / plain:.1f} solves of {plain:.2f} s, or {seconds / blocks:.1f} of {blocks:.2f} s in blocks; "
        f"{peak:.1f} GB; P = {probability:.3g}; {result.counts}"
    )
    if case == "probability":
        fd.PETSc.Sys.Print(result)


if __name__ == "__main__" and len(sys.argv) > 1:
    measure(sys.argv[1], int(sys.argv[2]))
elif __name__ == "__main__":
    for each in CASES:
        launch(1, "-m", __spec__.name, *each.split())
    launch(2, "-m", __spec__.name, *CASES[0].split())
