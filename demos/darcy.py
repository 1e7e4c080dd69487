"""Steady Darcy flow through a lognormal medium: how likely is three times the nominal outflow?

An ordinary taped Firedrake script becomes a model without being rewritten.
"""

import firedrake as fd
from common import compare_with_sampling, finish, parser
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

import fenics_ldt as ldt

options, _ = parser("darcy", __doc__).parse_known_args()
cells = 12 if options.coarse else 32
space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
log_permeability, pressure, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)

continue_annotation()
flux = -fd.exp(log_permeability) * fd.grad(pressure)
dx = fd.dx(degree=2)
fd.solve(fd.inner(flux, fd.grad(v)) * dx == 0, pressure, bcs=[fd.DirichletBC(space, 1, 1), fd.DirichletBC(space, 0, 2)])
outflow = ReducedFunctional(fd.assemble(flux[0] * dx), Control(log_permeability))
pause_annotation()

model = ldt.TapedModel(outflow, covariance=ldt.MaternNoise(space, length_scale=0.3, sigma=0.5, smoothness=3))
estimate = ldt.estimate(model, z=3, eigenvalues=16 if options.coarse else 30)
sampled = ldt.importance_sampling(estimate, eps=1, samples=150 if options.coarse else 2000)
estimate.write_paraview(options.out / "log_permeability.pvd")
finish(options.out, compare_with_sampling(estimate, sampled))
