"""How long does a bistable bar keep its phase?

u_t = u_xx + u - u^3 + white noise, with insulated ends. A bar shorter than pi switches as a whole, at a frequency that
is known exactly (Berglund and Gentz, arXiv:1202.0990). In a longer one, a front enters from either end.
"""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from common import finish, parser, say

import fenics_ldt as ldt
from fenics_ldt import plot

options, _ = parser("switching", __doc__).parse_known_args()


def bar(length: float) -> ldt.SPDE:
    space = fd.FunctionSpace(fd.IntervalMesh(32 if options.coarse else 128, length), "CG", 1)
    u = fd.Function(space).assign(-1)
    v = fd.TestFunction(space)
    drift = (-u.dx(0) * v.dx(0) + (u - u**3) * v) * fd.dx
    return ldt.SPDE(u, drift=drift, noise=ldt.WhiteNoise(space), observable=u * fd.dx, times=[0, 1])


figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
results = [ldt.transition(bar(length), towards=1) for length in (1, 5)]
for ax, length, result in zip(axes, (1, 5), results, strict=True):
    say(f"Length {length}:\n{result}\nThe mean time at eps = 0.01 is {result.mean_time(0.01):.4g}\n")
    plot.transition(result, ax=ax).set_title(f"length {length}")
exact = np.sqrt(np.sqrt(2) * np.sinh(np.sqrt(2)) / np.sin(1)) / (2 * np.pi)
say(f"For length 1, the exact values are I = 0.5 and k0 = {exact:.6f}")
finish(options.out, {"rate": results[0].rate, "prefactor": results[0].prefactor, "exact": exact}, figure)
