"""The hottest point of a plate, with an uncertain load and conductivity. For your own mesh, use ldt.read_mesh.

fenics-ldt estimate steady.py --z 4 --check --out results/steady --paraview
fenics-ldt design steady.py --z 4 --probability 1e-6
"""

from firedrake import Constant, DirichletBC, Function, FunctionSpace, TestFunction, UnitSquareMesh, dx, grad, inner
from scipy import stats

import fenics_ldt as ldt

mesh = UnitSquareMesh(16, 16)
V = FunctionSpace(mesh, "CG", 1)
u = Function(V, name="temperature")
v = TestFunction(V)
conductivity = Function(V, name="conductivity")
power = Constant(0.0, name="power")
thickness = Constant(1.0, name="thickness")

model = ldt.RandomPDE(
    u,
    residual=(thickness * conductivity * inner(grad(u), grad(v)) - power * v) * dx,
    bcs=DirichletBC(V, 0, "on_boundary"),
    random={
        power: stats.gumbel_r(20, 2),
        conductivity: ldt.RandomField(ldt.MaternNoise(V, length_scale=0.5, smoothness=3), stats.lognorm(0.15)),
    },
    observable=ldt.MaxInSpace(u),
)

# Only `design` reads these.
cost = thickness
variables = {thickness: (0.5, 3)}
