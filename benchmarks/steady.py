"""Darcy flow as a RandomPDE: against the same model on a tape, and against a factorisation as the mesh grows."""

import sys
from functools import partial
from pathlib import Path

import firedrake as fd

import fenics_ldt as ldt

from .tools import timed, use_one_core

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from darcy import darcy


def whole(cells: int, taped: bool = False) -> ldt.Estimate:
    return ldt.estimate(darcy(cells, taped), z=3, eigenvalues=30)


def factorisation(model: ldt.RandomPDE) -> float:
    trial, test = fd.TrialFunction(model.space), fd.TestFunction(model.space)
    matrix = fd.assemble((fd.inner(fd.grad(trial), fd.grad(test)) + trial * test) * fd.dx).petscmat

    def factorise() -> None:
        solver = fd.PETSc.PC().create(matrix.comm)
        solver.setType("lu")
        solver.setOperators(matrix)
        solver.setUp()

    return timed(factorise, 3)[0]


use_one_core()
whole(8), whole(8, taped=True)
(seconds, own), (on_tape, taped) = timed(partial(whole, 32), 3), timed(partial(whole, 32, taped=True))
print(
    f"With set-up: {seconds:.2f} s, and {on_tape:.1f} s on a tape, ratio {on_tape / seconds:.1f}; "
    f"I = {own.rate:.8g} and {taped.rate:.8g}, C = {own.prefactor:.6g} and {taped.prefactor:.6g}",
    flush=True,
)
for cells in (32, 99, 315):
    set_up, model = timed(partial(darcy, cells))
    seconds, estimate = timed(partial(ldt.estimate, model, z=3, eigenvalues=30))
    once = factorisation(model)
    print(
        f"{model.space.dim()} unknowns: set-up {set_up:.2f} s, estimate {seconds:.2f} s, which is {seconds / once:.0f} "
        f"LU factorisations of {once:.3g} s; {estimate.counts}",
        flush=True,
    )
