"""Extreme strain in the randomly forced Navier-Stokes equations in a periodic box.

The example of Schorlepp, Tong, Grafke and Stadler (arXiv:2303.11919), with viscosity 1: how likely
is d u_3 / d x_3 <= z at the origin at t = 1? Spectral codes find I = 109.13, 380.96 and 1900.7 for
z = -5, -10 and -25. Run it again with the same --out to go on after an interruption.
"""

import firedrake as fd
import numpy as np
from common import finish, parser, say

import fenics_ldt as ldt
from fenics_ldt import plot

GRADING = 3.0  # Cells shrink towards the origin, as sinh(GRADING s) for evenly spaced s.


def navier_stokes(cells: int, degree: int, steps: int) -> ldt.SPDE:
    mesh = fd.PeriodicBoxMesh(cells, cells, cells, *[2 * np.pi] * 3, hexahedral=True)
    corners = mesh.coordinates.dat.data_with_halos
    corners[:] = np.pi * np.sinh(GRADING * (corners / np.pi - 1)) / np.sinh(GRADING)
    space = fd.VectorFunctionSpace(mesh, "Q", degree) * fd.FunctionSpace(mesh, "Q", degree - 1)
    w = fd.Function(space)
    (u, p) = fd.split(w)
    (v, q) = fd.TestFunctions(space)
    dx = fd.dx(degree=2 * degree + 1)
    # Three step sizes, so three factorisations of the Stokes operator.
    knots = np.array([0, 3, 8, 16]) * steps // 16
    return ldt.SPDE(
        w,
        mass=fd.inner(u, v) * dx,
        stiff=(-fd.inner(fd.grad(u), fd.grad(v)) + p * fd.div(v) + q * fd.div(u)) * dx,
        drift=-fd.inner(fd.dot(fd.grad(u), u), v) * dx,
        noise=ldt.FourierNoise(
            space.sub(0), lambda k: (2 * np.pi) ** -1.5 * k**2 * np.exp(-(k**2) / 2) / 2, cutoff=6, solenoidal=True
        ),
        observable=ldt.PointValue(u[2].dx(2), [0, 0, 0]),
        times=np.interp(np.arange(steps + 1), knots, [0, 0.5, 0.8, 1]),
        nullspace=fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)]),
        solver_parameters={"ksp_type": "preonly", "pc_type": "cholesky"},
    )


def main() -> None:
    arguments = parser("navier_stokes", __doc__, paraview=True)
    arguments.add_argument("--z", type=float, nargs="+", default=[-5, -10, -25])
    arguments.add_argument("--cells", type=int, default=6, help="along each axis")
    arguments.add_argument("--degree", type=int, default=3, help="of the velocity")
    arguments.add_argument("--steps", type=int, default=32)
    arguments.add_argument("--actions", type=int, help="also find the prefactor, with about this many Hessian actions")
    options, _ = arguments.parse_known_args()
    if options.coarse:
        options.z = [-5]
        options.cells = 4
        options.degree = 2
        options.steps = 8
    model = navier_stokes(options.cells, options.degree, options.steps)

    summary = {}
    result = None
    for z in options.z:
        # The rate's error is the square of this tolerance.
        settings = {"guess": result, "tolerance": 3e-3, "output": options.out}
        if options.actions:
            result = ldt.estimate(model, z, max_actions=options.actions, **settings)
            result.save(options.out / f"z={z:g}.h5")
            say(result, "\nAll eigenvalues:", result.eigenvalues.round(4))
        else:
            result = ldt.find_instanton(model, z, **settings)
        summary[f"rate at z = {z:g}"] = result.rate
        say(f"z = {z:g}: I = {result.rate:.6g}, lambda = {result.multiplier:.5g}")
        result.write_paraview(options.out / f"z={z:g}.pvd", times=[0.5, 0.8, 1])
    ax = plot.instanton(result, component=lambda w: w[2].dx(2), view=(20, -70), cut=[0, 0, 0])
    ax.set_title(rf"$\partial u_3 / \partial x_3$ at z = {z:g}, cut through the origin")
    finish(options.out, summary, ax.figure)


if __name__ == "__main__":
    main()
