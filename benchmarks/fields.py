"""Random fields: their set-up, memory and product as the mesh grows, and on two ranks.

With arguments, it runs one case, so that each has a process of its own.
"""

import json
import subprocess
import sys

from .launching import launch

CASES = {
    "square, smoothness 1": ("UnitSquareMesh", (100, 316), 0.1, 1),
    "cube, exponential": ("UnitCubeMesh", (21, 46), 0.2, 0.5),
    "cube, smoothness 2.5": ("UnitCubeMesh", (21, 46), 0.1, 2.5),
    "cube, a whole KernelNoise": ("UnitCubeMesh", (21, 46), 0.2, None),
}


def measure(name: str, cells: int) -> None:
    import resource

    import firedrake as fd
    import numpy as np
    from mpi4py import MPI

    import fenics_ldt as ldt

    from .tools import timed

    kind, _, length, smoothness = CASES[name]

    def space_of(count):
        return fd.FunctionSpace(getattr(fd, kind)(*[count] * (2 if "Square" in kind else 3)), "CG", 1)

    def kernel(x, y):
        return np.exp(-np.sqrt(sum((x[axis] - y[axis]) ** 2 for axis in range(3))) / length)

    def generator(space):
        if smoothness is None:
            return ldt.KernelNoise(space, kernel, rank=None).generator()
        return ldt.MaternNoise(space, length, smoothness=smoothness).generator()

    def resident():
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * resource.getpagesize()

    generator(space_of(12))
    space = space_of(cells)
    trial = fd.TrialFunction(space)
    test = fd.TestFunction(space)

    def solve():
        form = (fd.inner(fd.grad(trial), fd.grad(test)) + trial * test) * fd.dx
        fd.solve(form == test * fd.dx, fd.Function(space), solver_parameters={"ksp_type": "cg", "pc_type": "gamg"})

    plain = timed(solve, 2)[0]
    before = resident()
    set_up, field = timed(lambda: generator(space))
    memory = resident() - before
    product = timed(lambda: field.field(np.ones(len(field.keys))), 5)[0]
    numbers = [space.comm.allreduce(each, op=MPI.MAX) for each in (space.dim(), set_up, plain, memory, product)]
    if space.comm.rank == 0:
        print(json.dumps(numbers))


def report(name: str, cells: int, ranks: int) -> None:
    output = launch(ranks, "-m", "benchmarks.fields", name, str(cells), stdout=subprocess.PIPE)
    nodes, set_up, plain, memory, product = json.loads(output.splitlines()[-1])
    print(
        f"{name}, {nodes} nodes, {ranks} rank(s): set-up {set_up:.2f} s, which is {set_up / plain:.1f} Poisson solves; "
        f"{memory / 1e6:.0f} MB on a rank; a field {1e3 * product:.1f} ms",
        flush=True,
    )


if sys.argv[1:]:
    measure(sys.argv[1], int(sys.argv[2]))
else:
    for name, (_, sizes, *_) in CASES.items():
        for cells in sizes:
            report(name, cells, 1)
    report("cube, exponential", 46, 2)
