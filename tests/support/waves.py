"""Irksome's steps on mixed and vector spaces, with Dirichlet values that move."""

import firedrake as fd
import irksome

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.problems import grid

STEPS = 3


def wave(method, layout="mixed", **options):
    """u' = speed, speed' = u_xx + force. The layouts hold the two as fields, components, or components of a field."""
    mesh = fd.UnitIntervalMesh(4)
    scalars = fd.FunctionSpace(mesh, "CG", 1)
    pairs = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    space = {"mixed": scalars * scalars, "vector": pairs, "nested": pairs * scalars}[layout]
    w = fd.Function(space)
    test = fd.TestFunction(space)
    force = fd.Function(scalars)
    t = fd.Constant(0.0)
    dt = fd.Constant(1 / STEPS)
    form = fd.inner(irksome.Dt(w), test) * fd.dx
    form += (w[0].dx(0) * test[1].dx(0) - w[1] * test[0] - force * test[1]) * fd.dx
    if layout == "nested":
        form += (w[2] - w[0]) * test[2] * fd.dx
    held = space.sub(0).sub(0) if layout == "nested" else space.sub(0)
    bcs = fd.DirichletBC(held, 1 + t**2, 1)
    w.sub(0).assign(1.0)
    stepper = irksome.TimeStepper(form, method, t, dt, w, bcs=bcs, solver_parameters={"mat_type": "aij"}, **options)
    return stepper, {"u": w, "force": force, "time": t, "dt": dt, "observable": w[0] * fd.dx}


def assert_steps_as_irksome(method, layout="mixed", **options):
    """F is affine in the forces, so Irksome's own responses to each of them give the exact rate."""
    stepper, parts = wave(method, layout, **options)
    start = parts["u"].copy(deepcopy=True)

    def end(pushed):
        for index in range(STEPS):
            parts["time"].assign(index / STEPS)
            parts["force"].assign(STEPS**0.5 * (index == pushed))
            stepper.advance()
        value = fd.assemble(parts["observable"])
        parts["u"].assign(start)
        return value

    mean = end(None)
    deviation = sum((end(index) - mean) ** 2 for index in range(STEPS)) ** 0.5
    noise = ldt.ModalNoise(fd.TestFunction(parts["force"].function_space()) * fd.dx)
    model = ldt.TapedSPDE(step=stepper.advance, noise=noise, times=grid(STEPS), **parts)
    assert ldt.find_instanton(model, mean + 4 * deviation).rate == approx(8)
