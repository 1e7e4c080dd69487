"""KdV on 128 cells with 500 steps: one block against one taped solve per step."""

import firedrake as fd
import numpy as np
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

import fenics_ldt as ldt
from tests.support import problems

from .tools import timed, use_one_core

STEPS = 500


def per_step_tape(model):
    space = model.space
    step = 1 / STEPS
    old = fd.Function(space)
    new = fd.Function(space)
    v = fd.TestFunction(space)
    real = fd.FunctionSpace(space.mesh(), "R", 0)
    a = fd.Function(real)
    b = fd.Function(real)
    (x,) = fd.SpatialCoordinate(space.mesh())
    u = (old + new) / 2
    drift = -u * u.dx(0) * v - 0.04 * u.dx(0) * v.dx(0) + 0.04 * u.dx(0).dx(0) * v.dx(0)
    residual = ((new - old) * v - step * drift - np.sqrt(step / np.pi) * (a * fd.sin(x) + b * fd.cos(x)) * v) * fd.dx
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(residual, new))
    point = ldt.PointValue(old, [0.0])
    continue_annotation()
    noises = [fd.Function(real) for _ in range(2 * STEPS)]
    for first, second in zip(noises[::2], noises[1::2], strict=True):
        a.assign(first), b.assign(second)
        solver.solve()
        old.assign(new)
    functional = ReducedFunctional(fd.assemble(old * point.weight * point.measure), [Control(each) for each in noises])
    pause_annotation()
    return functional, lambda values: [fd.Function(real, val=value) for value in values]


use_one_core()
model = problems.kdv(128, STEPS)
point, direction = np.random.default_rng(0).standard_normal((2, 2 * STEPS))
tape, controls = per_step_tape(model)
arguments = controls(point), controls(direction)
tape.derivative()  # Compiles the adjoint's kernels.
slow_gradient, (_, gradient) = timed(lambda: (tape(arguments[0]), tape.derivative()))
slow_action, action = timed(lambda: tape.hessian(arguments[1]))


def fresh_gradient():
    model.noise_free_value()
    return timed(lambda: (model.value(model.layout.vector(point)), model.gradient()))[0]


fast_gradient = min(fresh_gradient() for _ in range(5))
first_action, _ = timed(lambda: model.hessian_action(model.layout.vector(direction)))
fast_action, own_action = timed(lambda: model.hessian_action(model.layout.vector(direction)), 20)
for name, slow, fast, theirs, own in (
    ("value and gradient", slow_gradient, fast_gradient, gradient, model.gradient()),
    ("Hessian action", slow_action, fast_action, action, own_action),
):
    difference = np.linalg.norm([each.dat.data_ro[0] for each in theirs] - own.array_r) / own.norm()
    print(f"{name}: tape {slow:.3g} s, block {fast:.3g} s, ratio {slow / fast:.0f}, difference {difference:.0e}")
print(f"first Hessian action, which compiles and assembles its matrices: {first_action:.3g} s")
