"""A tiny model of each kind, with a Constant `strength` in it. All on a mesh share their forms."""

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.adjoint import Control, ReducedFunctional
from scipy import stats

import fenics_ldt as ldt
from tests.support.own_models import Paraboloid

TIMES = np.linspace(0, 1, 21)
Z = 0.3
"""Short of the saddle of the double well u' = 4 (u - 1/2) - 16 (u - 1/2)^3, whose lower rest is 0."""


def _well(u, strength):
    return strength * (2 * (u - 0.5) - 8 * (u - 0.5) ** 3)


def _fields():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    return fd.Function(space), fd.TestFunction(space)


def _noise(v):
    (x,) = fd.SpatialCoordinate(v.function_space().mesh())
    return ldt.ModalNoise([0.2 * v * fd.dx, 0.3 * (x - 0.3) * v * fd.dx])


def _observable(event, u):
    """`event` takes two values and a field."""
    first, second = (ldt.PointValue(u, [x]) for x in (0.0, 1.0))
    return first if event is None else event(first, second, u)


def _law(constant):
    return {constant: stats.lognorm(0.05)}


def sde(strength, event=None, has_law=False):
    factor = fd.Constant(1.0)
    first = ldt.Combined(lambda value: value, lambda x: x[0])
    return ldt.SDE(
        initial=[0],
        drift=lambda x: [factor * _well(x[0], strength)],
        sigma=[[0.2]],
        observable=first if event is None else event(first, first / 2, _fields()[0]),
        times=TIMES,
        random=_law(factor) if has_law else None,
    )


def spde(strength, event=None, has_law=False):
    u, v = _fields()
    factor = fd.Constant(1.0)
    return ldt.SPDE(
        u,
        drift=(factor * _well(u, strength) * v - u.dx(0) * v.dx(0)) * fd.dx,
        noise=_noise(v),
        observable=_observable(event, u),
        times=TIMES,
        random=_law(factor) if has_law else None,
    )


def random_pde(strength, event=None, has_law=True):
    u, v = _fields()
    load = fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(u.function_space().mesh())
    residual = (u.dx(0) * v.dx(0) + strength * (u + u**3) * v - load * (2 - x) * v) * fd.dx
    return ldt.RandomPDE(u, residual=residual, random={load: stats.gumbel_r(0, 0.02)}, observable=_observable(event, u))


def limit_state(strength, event=None, has_law=True):
    first = ldt.Combined(lambda value: value / strength, lambda x: x[0] + x[1])
    observable = first if event is None else event(first, first / 2, _fields()[0])
    return ldt.LimitState(observable, [stats.gumbel_r(0, 0.02), stats.norm(0, 0.03)])


def taped_spde(strength, event=None, has_law=False):
    u, v = _fields()
    force, new = (fd.Function(u.function_space()) for _ in range(2))
    factor = fd.Constant(1.0)
    dt = fd.Constant(1.0)
    middle = (u + new) / 2
    residual = ((new - u) / dt * v - (factor * _well(middle, strength) + force) * v + middle.dx(0) * v.dx(0)) * fd.dx

    def step():
        new.assign(u)
        fd.solve(residual == 0, new)
        u.assign(new)

    options = {"random": _law(factor)} if has_law else {}
    observable = _observable(event, u)
    return ldt.TapedSPDE(
        u, step=step, force=force, noise=_noise(v), observable=observable, times=TIMES, dt=dt, **options
    )


def taped_model(strength, event=None, has_law=False):
    u, _ = _fields()
    load = fd.Function(fd.FunctionSpace(u.function_space().mesh(), "R", 0))
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        control = Control(load)
        functional = ReducedFunctional(fd.assemble((load + load**3) / strength * fd.dx), control, tape=tape)
        pyadjoint.pause_annotation()
    options = {"random": {load: stats.gumbel_r(0, 0.02)}} if has_law else {"covariance": 0.005}
    return ldt.TapedModel(functional, **options)


class Scaled(Paraboloid):
    def __init__(self):
        super().__init__([0, -0.002, 0.002])
        self.slopes /= 15


KINDS = {
    "SDE": sde,
    "SPDE": spde,
    "SPDE with `random`": lambda strength: spde(strength, has_law=True),
    "RandomPDE": random_pde,
    "LimitState": limit_state,
    "TapedSPDE": taped_spde,
    "TapedModel": taped_model,
    "Your own": lambda strength: Scaled(),
}
