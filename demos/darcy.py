"""Steady Darcy flow through a lognormal medium: how likely is three times the nominal outflow?

The problem is a RandomPDE. With --taped, an ordinary taped Firedrake script is the model instead, and gives the
same numbers.
"""

import firedrake as fd
from common import compare_with_sampling, finish, parser
from firedrake.adjoint import Control, ReducedFunctional, Tape, continue_annotation, pause_annotation, set_working_tape

import fenics_ldt as ldt
from fenics_ldt import plot


def darcy(cells: int, taped: bool = False, **callbacks) -> ldt.RandomPDE | ldt.TapedModel:
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    log_permeability = fd.Function(space, name="log_permeability")
    pressure = fd.Function(space, name="pressure")
    v = fd.TestFunction(space)
    dx = fd.dx(degree=2)
    flux = -fd.exp(log_permeability) * fd.grad(pressure)
    residual = -fd.inner(flux, fd.grad(v)) * dx
    outflow = flux[0] * dx
    bcs = [fd.DirichletBC(space, 1, 1), fd.DirichletBC(space, 0, 2)]
    medium = ldt.MaternNoise(space, length_scale=0.3, sigma=0.5, smoothness=3)
    if not taped:
        return ldt.RandomPDE(
            pressure, residual=residual, bcs=bcs, random={log_permeability: medium}, observable=outflow
        )
    set_working_tape(Tape())
    continue_annotation()
    fd.solve(residual == 0, pressure, bcs=bcs)
    functional = ReducedFunctional(fd.assemble(outflow), Control(log_permeability), **callbacks)
    pause_annotation()
    return ldt.TapedModel(functional, covariance=medium)


def main() -> None:
    arguments = parser("darcy", __doc__, paraview=True)
    arguments.add_argument("--taped", action="store_true", help="take a pyadjoint tape as the model")
    options, _ = arguments.parse_known_args()
    model = darcy(12 if options.coarse else 32, options.taped)
    estimate = ldt.estimate(model, z=3, eigenvalues=16 if options.coarse else 30)
    sampled = ldt.importance_sampling(estimate, eps=1, samples=150 if options.coarse else 2000)
    estimate.write_paraview(options.out / "instanton.pvd")
    finish(options.out, compare_with_sampling(estimate, sampled), plot.field(estimate.controls[0]).figure)


if __name__ == "__main__":
    main()
