"""An event at any time or anywhere, against the same model's estimate at one point and the final time."""

import firedrake as fd
import numpy as np

import fenics_ldt as ldt

from .tools import timed, use_one_core

EVENTS = {
    "at the end": lambda u, point: point,
    "at any time": lambda u, point: ldt.MaxInTime(point),
    "anywhere": lambda u, point: ldt.MaxInSpace(u),
    "both": lambda u, point: ldt.MaxInTime(ldt.MaxInSpace(u)),
}


def plate(event, cells: int) -> ldt.SPDE:
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    (x, y) = fd.SpatialCoordinate(space.mesh())
    return ldt.SPDE(
        u,
        stiff=-0.1 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx,
        drift=-(u**3) * v * fd.dx,
        noise=ldt.ModalNoise([mode * v * fd.dx for mode in (1, x - 0.5, y - 0.5, x * y)]),
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        observable=event(u, ldt.PointValue(u, [0.5, 0.5])),
        times=np.linspace(0, 2, 81),
    )


def oscillator(is_any_time: bool) -> ldt.SDE:
    return ldt.SDE(
        initial=[0, 1],
        drift=lambda x: [x[1], -x[0] - x[0] ** 3 - x[1]],
        sigma=[[0], [1]],
        observable=ldt.MaxInTime(lambda x: x[0]) if is_any_time else lambda x: x[0],
        times=np.linspace(0, 6, 1001),
    )


def compare(title: str, models: dict) -> None:
    seconds = {name: timed(lambda model=model: ldt.estimate(model, 1), 2)[0] for name, model in models.items()}
    ratios = ", ".join(f"{name} {each / seconds['at the end']:.1f}" for name, each in seconds.items())
    print(f"{title}: {seconds['at the end']:.2f} s at the end; ratios: {ratios}", flush=True)


use_one_core()
compare("Duffing oscillator", {"at the end": oscillator(False), "at any time": oscillator(True)})
compare("Plate with 1,089 unknowns", {name: plate(event, 32) for name, event in EVENTS.items()})
