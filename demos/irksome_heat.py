"""A spot that ignites: how likely is a rod with an exothermic reaction to exceed a temperature at its middle?

The time step is an existing Irksome script with a third-order Radau scheme, which gains one term for the force.
"""

import firedrake as fd
import irksome
import numpy as np
from common import compare_with_sampling, finish, parser

import fenics_ldt as ldt
from fenics_ldt import plot

options, _ = parser("irksome_heat", __doc__).parse_known_args()
space = fd.FunctionSpace(fd.UnitIntervalMesh(12 if options.coarse else 48), "CG", 2)
u = fd.Function(space, name="temperature")
force = fd.Function(space)
v = fd.TestFunction(space)
t = fd.Constant(0.0)
dt = fd.Constant(0.05)

heat = (irksome.Dt(u) * v + 0.2 * u.dx(0) * v.dx(0) - 0.4 * fd.exp(u / (1 + 0.02 * u**2)) * v - force * v) * fd.dx
stepper = irksome.TimeStepper(heat, irksome.RadauIIA(2), t, dt, u, bcs=fd.DirichletBC(space, 0, "on_boundary"))

model = ldt.TapedSPDE(
    u,
    step=stepper.advance,
    force=force,
    noise=ldt.KernelNoise(space, lambda x, y: np.exp(-8 * (x[0] - y[0]) ** 2), rank=5, sigma=0.6),
    observable=ldt.PointValue(u, [0.5]),
    times=np.linspace(0, 1, 11 if options.coarse else 41),
    time=t,
    dt=dt,
)
estimate = ldt.estimate(model, z=2, starts=1)
sampled = ldt.importance_sampling(estimate, samples=200 if options.coarse else 1000)
finish(options.out, compare_with_sampling(estimate, sampled), plot.instanton(estimate).figure)
