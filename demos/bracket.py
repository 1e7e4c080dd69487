"""A cast bracket whose modulus varies from place to place, under a load with a Gumbel law.

How likely are a large deflection of its tip, a high stress at a gauge near its corner, and a low first natural
frequency? Each answer is checked by importance sampling. All units are SI.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import MESHES, compare_with_sampling, finish, parser, say
from scipy import stats

import fenics_ldt as ldt
from fenics_ldt import plot

options, _ = parser("bracket", __doc__, paraview=True).parse_known_args()
poisson = 0.3
density = 7800.0
tip = [0.1, 0.03, 0.0]
gauge = [0.03, 0.03, 0.02]

mesh = ldt.read_mesh(MESHES / "bracket.msh")
space = fd.VectorFunctionSpace(mesh, "CG", 1 if options.coarse else 2)
nodes = fd.FunctionSpace(mesh, "CG", 1)
u = fd.Function(space, name="displacement")
trial = fd.TrialFunction(space)
v = fd.TestFunction(space)
modulus = fd.Function(nodes, name="modulus")
load = fd.Constant(0.0, name="load")
clamped = fd.DirichletBC(space, 0, mesh.boundaries["mount"])
block = fd.dx(mesh.regions["heater"], domain=mesh)


def stress(displacement):
    strain = fd.sym(fd.grad(displacement))
    return modulus / (1 + poisson) * (strain + poisson / (1 - 2 * poisson) * fd.tr(strain) * fd.Identity(3))


def stiffness(displacement):
    return fd.inner(stress(displacement), fd.grad(v)) * fd.dx


def bracket(observable) -> ldt.RandomPDE:
    casting = ldt.MaternNoise(nodes, length_scale=0.05, smoothness=2.5)
    return ldt.RandomPDE(
        u,
        residual=stiffness(u) + load / fd.assemble(1 * block) * v[2] * block,
        bcs=clamped,
        random={
            load: stats.gumbel_r(4000, 500),
            modulus: ldt.RandomField(casting, marginal=stats.lognorm(0.1, scale=2e11)),
        },
        observable=observable,
    )


squared_frequency = ldt.Eigenvalue(stiffness(trial), density * fd.inner(trial, v) * fd.dx, bcs=clamped)
# Each observable, and its level as a multiple of the value at the medians.
questions = {
    "deflection": (-ldt.PointValue(u[2], tip), 2.5),
    "stress": (ldt.PointValue(fd.sqrt(1.5 * fd.inner(fd.dev(stress(u)), fd.dev(stress(u)))), gauge), 2.5),
    "frequency": (squared_frequency**0.5 / (2 * np.pi), 0.82),
}
summary = {}
(figure, axes) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for ax, (name, (observable, factor)) in zip(axes, questions.items(), strict=True):
    model = bracket(observable)
    say(f"\nThe {name} is {model.noise_free_value():.4g} at the medians. Beyond {factor} times that:")
    estimate = ldt.estimate(model, z=factor * model.noise_free_value(), starts=1)
    summary[name] = compare_with_sampling(estimate, ldt.importance_sampling(estimate, samples=200))
    estimate.write_paraview(options.out / f"{name}.pvd")
    plot.field(estimate.design_point[modulus], ax=ax).set_title(f"The likeliest casting: {name}")
finish(options.out, summary, figure)
