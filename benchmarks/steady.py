"""Darcy flow as a RandomPDE, against a factorisation as the mesh grows."""

import sys
from functools import partial
from pathlib import Path

import firedrake as fd

import fenics_ldt as ldt

from .tools import timed, use_one_core

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from darcy import darcy


def factorisation(model: ldt.RandomPDE) -> float:
    trial = fd.TrialFunction(model.space)
    test = fd.TestFunction(model.space)
    matrix = fd.assemble((fd.inner(fd.grad(trial), fd.grad(test)) + trial * test) * fd.dx).petscmat

    def factorise() -> None:
        solver = fd.PETSc.PC().create(matrix.comm)
        solver.setType("lu")
        solver.setOperators(matrix)
        solver.setUp()

    return timed(factorise, 3)[0]


use_one_core()
ldt.estimate(darcy(8), z=3)
for cells in (32, 99, 315):
    set_up, model = timed(partial(darcy, cells))
    seconds, estimate = timed(partial(ldt.estimate, model, z=3, eigenvalues=30))
    once = factorisation(model)
    print(
        f"{model.space.dim()} unknowns: set-up {set_up:.2f} s, estimate {seconds:.2f} s, which is {seconds / once:.0f} "
        f"LU factorisations of {once:.3g} s; {estimate.counts}",
        flush=True,
    )
