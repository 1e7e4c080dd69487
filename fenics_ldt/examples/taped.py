"""An ordinary Firedrake script as the model: flow through a lognormal medium. Put your own between the two calls.

fenics-ldt estimate taped.py --z 3 --out results/taped --paraview
"""

import firedrake as fd
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

import fenics_ldt as ldt

V = fd.FunctionSpace(fd.UnitSquareMesh(16, 16), "CG", 1)
log_permeability = fd.Function(V, name="log_permeability")

continue_annotation()
pressure = fd.Function(V)
v = fd.TestFunction(V)
flux = -fd.exp(log_permeability) * fd.grad(pressure)
fd.solve(-fd.inner(flux, fd.grad(v)) * fd.dx == 0, pressure, bcs=[fd.DirichletBC(V, 1, 1), fd.DirichletBC(V, 0, 2)])
outflow = ReducedFunctional(fd.assemble(flux[0] * fd.dx), Control(log_permeability))
pause_annotation()

model = ldt.TapedModel(outflow, covariance=ldt.MaternNoise(V, length_scale=0.3, sigma=0.5, smoothness=3))
