"""Timing, and the models that several benchmarks use."""

import os
import time
from collections.abc import Callable

import firedrake as fd
import numpy as np

import fenics_ldt as ldt


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def timed(work: Callable[[], object], repeats: int = 1):
    """The shortest processor time, which other jobs disturb less than the clock's, and the last result.

    A rank spins while it waits for others, so that counts too.
    """
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        seconds.append(time.process_time() - began)
    return min(seconds), result


def fresh_noises(model):
    """Noises far enough apart that no solve starts from the last trajectory."""
    for stream in range(10**6):
        yield model.layout.vector(model.layout.normal(stream))


def reaction_diffusion(unknowns, steps, imex=False, comm=fd.COMM_WORLD, dimension=2, **options) -> ldt.SPDE:
    """u_t = 0.01 Laplacian u + u - u^3 on the unit square or cube, with P1 elements and four noise modes."""
    cells = [round(unknowns ** (1 / dimension)) - 1] * dimension
    mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*cells, comm=comm)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    x, y, *_ = fd.SpatialCoordinate(mesh)
    diffusion = -0.01 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    reaction = (u - u**3) * v * fd.dx
    return ldt.SPDE(
        u,
        drift=reaction if imex else diffusion + reaction,
        stiff=diffusion if imex else None,
        noise=ldt.ModalNoise([mode * v * fd.dx for mode in (x, y, x * y, 1 - x**2)]),
        observable=ldt.PointValue(u, [0.5] * dimension),
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        times=np.linspace(0, 1, steps + 1),
        **options,
    )
