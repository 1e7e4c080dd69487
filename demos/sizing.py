"""The lightest steel plate whose tip moves by more than 2 mm with a probability of at most 1e-6.

The plate is a cantilever in plane stress, and its thickness may differ in every cell. Its end carries a weight with a
Gumbel law and a normal pull, and its modulus is a lognormal field. All units are SI.
"""

import firedrake as fd
from common import compare_with_sampling, finish, parser, say
from scipy import stats

import fenics_ldt as ldt
from fenics_ldt import plot

options, _ = parser("sizing", __doc__).parse_known_args()
length = 1.0
height = 0.25
poisson = 0.3
density = 7800.0
limit = 1e-6

mesh = fd.RectangleMesh(*((8, 4) if options.coarse else (32, 8)), length, height, quadrilateral=True)
space = fd.VectorFunctionSpace(mesh, "CG", 2)
nodes = fd.FunctionSpace(mesh, "CG", 1)
u = fd.Function(space, name="displacement")
v = fd.TestFunction(space)
modulus = fd.Function(nodes, name="modulus")
thickness = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="thickness").assign(0.02)
weight = fd.Constant(0.0, name="weight")
pull = fd.Constant(0.0, name="pull")
strain = fd.sym(fd.grad(u))
stress = modulus / (1 + poisson) * (strain + poisson / (1 - poisson) * fd.tr(strain) * fd.Identity(2))

model = ldt.RandomPDE(
    u,
    residual=thickness * fd.inner(stress, fd.grad(v)) * fd.dx - (pull * v[0] - weight * v[1]) / height * fd.ds(2),
    bcs=fd.DirichletBC(space, 0, 1),
    random={
        weight: stats.gumbel_r(8e3, 800),
        pull: stats.norm(0, 2e4),
        modulus: ldt.RandomField(ldt.MaternNoise(nodes, 0.4, smoothness=3), stats.lognorm(0.1, scale=2e11)),
    },
    observable=-u[1] / height * fd.ds(2),
)
mass = density * thickness * fd.dx
best = ldt.design(model, 2e-3, limit, cost=mass, variables={thickness: (0.002, 0.04)}, output=options.out)
say(f"{best}\n")
summary = compare_with_sampling(best.estimate, ldt.importance_sampling(best.estimate, samples=1000, seed=1))

# The deflection goes as 1 / thickness, so one level sizes the plate of even thickness.
even = fd.assemble(mass) * ldt.threshold(model, limit).z / 2e-3
say(f"The best plate has {best.cost:.2f} kg, and one of even thickness needs {even:.2f} kg")
ax = plot.field(best.values[thickness])
ax.figure.set_size_inches(8, 3.4)
finish(options.out, {**summary, "mass": best.cost, "even": even}, ax.figure)
