"""2D reaction-diffusion: the share of time in compiled code, and a Hessian action against a forward solve."""

from time import perf_counter

from firedrake.petsc import PETSc

import fenics_ldt as ldt
from fenics_ldt.fem import internals

from .tools import fresh_noises, reaction_diffusion, timed, use_one_core

STEPS = 20
# PETSc's events that do not nest in one another. Whatever is not listed counts as Python.
EVENTS = "MatSolve MatSolveTranspos PCSetUp MatMultAdd MatMultTranspose MatScale MatCopy VecAXPY VecMAXPY VecNorm"
kernel_seconds = 0.0


def with_stopwatch(make_assembler):
    def make(form, tensor):
        assemble = make_assembler(form, tensor)

        def run():
            global kernel_seconds
            began = perf_counter()
            assemble()
            kernel_seconds += perf_counter() - began

        return run

    return make


def compiled_seconds():
    return kernel_seconds + sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in EVENTS.split())


def costs(model):
    noises = fresh_noises(model)
    forward, _ = timed(lambda: model.value(next(noises)), 2)
    action, _ = timed(lambda: model.hessian_action(next(noises)), 3)
    return f"{model.storage.way}: forward {forward:.3g} s, Hessian action {action / forward:.2f} forward solves"


use_one_core()
PETSc.Log.begin()
internals.assembler = with_stopwatch(internals.assembler)
for unknowns in (10_000, 100_000):
    for imex in (False, True):
        model = reaction_diffusion(unknowns, STEPS, imex)
        print(f"{model.state_size} unknowns, {'IMEX' if imex else 'implicit'}, {costs(model)}", flush=True)
        before = compiled_seconds()
        seconds, _ = timed(lambda model=model: ldt.estimate(model, 1.5, starts=1, determinant="eigenvalues"))
        print(f"  estimate {seconds:.3g} s, {(compiled_seconds() - before) / seconds:.0%} in kernels and solvers")
        if not imex:
            budget = model.storage.size / 4
            del model
            print(f"  with a quarter of the memory, {costs(reaction_diffusion(unknowns, STEPS, memory=budget))}")
