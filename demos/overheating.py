"""Overheating of a steel bracket that carries a heater, is cooled at its mount, and radiates.

The heat source fluctuates throughout the part, with a Matern covariance in space and a memory of 100 s.
How likely is it that the bracket exceeds 750 K anywhere, at any time within ten minutes? All units are SI.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import MESHES, compare_with_sampling, finish, parser, say

import fenics_ldt as ldt
from fenics_ldt import plot

options, _ = parser("overheating", __doc__, paraview=True).parse_known_args()
heat_capacity = 3.8e6
conductivity = 20.0
radiation = 0.8 * 5.67e-8
ambient = 300.0
heating = 1e7

mesh = ldt.read_mesh(MESHES / "bracket.msh")
space = fd.FunctionSpace(mesh, "CG", 1 if options.coarse else 2)
temperature = fd.Function(space, name="temperature").assign(ambient)
v = fd.TestFunction(space)
power = fd.Constant(heating)

model = ldt.SPDE(
    temperature,
    mass=heat_capacity * temperature * v * fd.dx,
    stiff=-conductivity * fd.inner(fd.grad(temperature), fd.grad(v)) * fd.dx,
    drift=power * v * fd.dx(mesh.regions["heater"])
    - radiation * (temperature**4 - ambient**4) * v * fd.ds(mesh.boundaries["exposed"]),
    bcs=fd.DirichletBC(space, ambient, mesh.boundaries["mount"]),
    noise=ldt.Coloured(ldt.MaternNoise(space, length_scale=0.02, sigma=2.5e7, smoothness=2.5), correlation_time=100),
    observable=ldt.MaxInTime(ldt.MaxInSpace(temperature)),
    times=np.linspace(0, 600, 21 if options.coarse else 41),
)
say(f"Without noise, the hottest point reaches {model.noise_free_value():.1f} K")
estimate = ldt.estimate(model, z=750, eigenvalues=8 if options.coarse else None)
sampled = ldt.importance_sampling(estimate, eps=1, samples=300 if options.coarse else 1000)
summary = compare_with_sampling(estimate, sampled)
say(f"One per cent less power multiplies P by about {np.exp(0.01 * heating * estimate.sensitivity(power)):.2f}")
estimate.write_paraview(options.out / "instanton.pvd")
figure, (part, history) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot.instanton(estimate, ax=part)
plot.history(estimate, ax=history)
finish(options.out, summary, figure)
