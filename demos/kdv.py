"""A high wave in the randomly forced Korteweg-de Vries equation.

u_t + u u_x - 0.04 u_xx + 0.04 u_xxx = sqrt(eps / pi) (sin(x) dB/dt + cos(x) dW/dt).
How likely is u(0, 1) >= 8.39125? Schorlepp, Tong, Grafke and Stadler (arXiv:2303.11919) find
I = 34.696 and C = 1.0793e-2 with a spectral code.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import finish, parser, say

import fenics_ldt as ldt
from fenics_ldt import plot


def kdv(cells: int, steps: int) -> ldt.SPDE:
    mesh = fd.PeriodicIntervalMesh(cells, 2 * np.pi)
    space = fd.FunctionSpace(mesh, "Hermite", 3)  # Continuous slopes make the third derivative conforming.
    u = fd.Function(space)
    v = fd.TestFunction(space)
    (x,) = fd.SpatialCoordinate(mesh)
    return ldt.SPDE(
        u,
        drift=(-u * u.dx(0) * v - 0.04 * u.dx(0) * v.dx(0) + 0.04 * u.dx(0).dx(0) * v.dx(0)) * fd.dx,
        noise=ldt.ModalNoise([wave(x) / fd.sqrt(np.pi) * v * fd.dx for wave in (fd.sin, fd.cos)]),
        observable=ldt.PointValue(u, [0.0]),
        times=np.linspace(0, 1, steps + 1),
    )


options, _ = parser("kdv", __doc__).parse_known_args()
coarse = kdv(64, 125)
estimate = ldt.estimate(coarse if options.coarse else kdv(128, 500), z=8.39125, determinant="eigenvalues", starts=1)
say(f"{estimate}\nP = {estimate.probability(eps=1):.4g} at eps = 1. The paper has I = 34.696 and C = 0.010793.")
estimate.save(options.out / "estimate.h5")

say("Drawing the figure, with a sweep and direct sampling on a coarser mesh")
figure, ((instanton, tail), (tube, spectrum)) = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
with ldt.quiet():
    curve = ldt.sweep(coarse, np.linspace(1, 8, 3 if options.coarse else 15), eigenvalues=12, starts=1)
    for eps in (1, 3, 10):
        direct = ldt.monte_carlo(coarse, curve.z, eps, samples=60 if options.coarse else 600)
        plot.tail(curve, eps, [each for each in direct if each.hits], method="hohenbichler", ax=tail)
    plot.instanton(estimate, ax=instanton)
    plot.spectrum(estimate, ax=spectrum)
    for t in (0.5, 0.8, 1):
        plot.tube(estimate, eps=1, t=t, ax=tube)
finish(options.out, {"rate": estimate.rate, "prefactor": estimate.prefactor}, figure)
