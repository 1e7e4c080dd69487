"""Extreme lift on a cylinder in a channel, when random eddies are stirred up ahead of it.

The flow starts from the steady state of Schäfer and Turek's benchmark at Re = 20, whose drag
coefficient is 5.58. The observable is the lift coefficient, averaged over time with a weight that
rises towards the end: under white noise, the pressure at one instant has no finite variance.
"""

import firedrake as fd
import numpy as np
from common import MESHES, compare_with_sampling, finish, parser, say

import fenics_ldt as ldt
from fenics_ldt import plot

options, _ = parser("cylinder", __doc__, paraview=True).parse_known_args()
viscosity = 1e-3
mean_speed = 0.2
diameter = 0.1
end = 0.5 if options.coarse else 1.0

mesh = ldt.read_mesh(MESHES / "cylinder.msh")
parts = mesh.boundaries
space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
w = fd.Function(space)
(u, p) = fd.split(w)
(v, q) = fd.TestFunctions(space)
x, y = fd.SpatialCoordinate(mesh)
bcs = [
    fd.DirichletBC(space.sub(0), fd.as_vector([6 * mean_speed * y * (0.41 - y) / 0.41**2, 0]), parts["inlet"]),
    fd.DirichletBC(space.sub(0), 0, (parts["walls"], parts["cylinder"])),
]
stokes = (-viscosity * fd.inner(fd.grad(u), fd.grad(v)) + p * fd.div(v) + q * fd.div(u)) * fd.dx
convection = -fd.inner(fd.dot(fd.grad(u), u), v) * fd.dx
fd.solve(stokes + convection == 0, w, bcs=bcs)

normal = fd.FacetNormal(mesh)
surface = fd.ds(parts["cylinder"])
force = (p * normal - viscosity * fd.dot(fd.grad(u), normal)) * 2 / (mean_speed**2 * diameter)
drag = fd.assemble(force[0] * surface)
say(f"Steady drag coefficient: {drag:.3f}")


def eddy(centre: float):
    stream = 1e-3 * fd.exp(-((x - 0.1) ** 2 + (y - fd.Constant(centre)) ** 2) / 0.05**2)
    return (stream.dx(1) * v[0] - stream.dx(0) * v[1]) * fd.dx(degree=6)


t = fd.Constant(0.0)
model = ldt.SPDE(
    w,
    stiff=stokes,
    drift=convection,
    mass=fd.inner(u, v) * fd.dx,
    bcs=bcs,
    noise=ldt.ModalNoise([eddy(centre) for centre in (0.1, 0.15, 0.2, 0.25, 0.3)]),
    running=3 * t**2 / end**3 * force[1] * surface,
    time=t,
    times=np.linspace(0, end, 26 if options.coarse else 101),
)
estimate = ldt.estimate(model, z=1.0, eigenvalues=8 if options.coarse else None)
sampled = ldt.importance_sampling(estimate, eps=1, samples=150 if options.coarse else 600)
estimate.write_paraview(options.out / "instanton.pvd")
ax = plot.instanton(estimate, component=lambda w: fd.sqrt(w[0] ** 2 + w[1] ** 2))
ax.set_title("The speed at the end of the likeliest way")
ax.figure.set_size_inches(9, 3.2)
finish(options.out, {"drag": drag, **compare_with_sampling(estimate, sampled)}, ax.figure)
