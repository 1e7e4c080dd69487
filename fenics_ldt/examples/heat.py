"""A hot spot in a plate with a random heat source. For your own mesh, use ldt.read_mesh("part.msh").

fenics-ldt estimate heat.py --z 1 --eps 0.1 --out results/heat --paraview
"""

import numpy as np
from firedrake import DirichletBC, Function, FunctionSpace, TestFunction, UnitSquareMesh, dx, grad, inner

import fenics_ldt as ldt

mesh = UnitSquareMesh(24, 24)
V = FunctionSpace(mesh, "CG", 1)
u = Function(V)
v = TestFunction(V)

model = ldt.SPDE(
    u,
    stiff=-0.1 * inner(grad(u), grad(v)) * dx,
    drift=-(u**3) * v * dx,
    noise=ldt.MaternNoise(V, length_scale=0.3, sigma=1.0, smoothness=3),
    bcs=DirichletBC(V, 0, "on_boundary"),
    observable=ldt.PointValue(u, [0.5, 0.5]),
    times=np.linspace(0, 1, 41),
)
