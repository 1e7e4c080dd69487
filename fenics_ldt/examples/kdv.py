"""A high wave in the randomly forced Korteweg-de Vries equation.

fenics-ldt estimate kdv.py --z 8.39125 --eps 1 --out results/kdv
"""

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    PeriodicIntervalMesh,
    SpatialCoordinate,
    TestFunction,
    cos,
    dx,
    pi,
    sin,
    sqrt,
)

import fenics_ldt as ldt

mesh = PeriodicIntervalMesh(128, 2 * pi)
V = FunctionSpace(mesh, "Hermite", 3)
u = Function(V)
v = TestFunction(V)
(x,) = SpatialCoordinate(mesh)

model = ldt.SPDE(
    u,
    drift=(-u * u.dx(0) * v - 0.04 * u.dx(0) * v.dx(0) + 0.04 * u.dx(0).dx(0) * v.dx(0)) * dx,
    noise=ldt.ModalNoise([sin(x) / sqrt(pi) * v * dx, cos(x) / sqrt(pi) * v * dx]),
    observable=ldt.PointValue(u, [0.0]),
    times=np.linspace(0, 1, 501),
)
