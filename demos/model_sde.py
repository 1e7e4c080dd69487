"""The two-dimensional SDE of Schorlepp, Tong, Grafke and Stadler (arXiv:2303.11919).

dX = (-X - XY) dt + sqrt(eps) dB,   dY = (-4Y + X^2) dt + sqrt(eps) dW / 2.
How likely is X + 2Y >= 3 at t = 1, for eps = 0.5?
"""

import matplotlib.pyplot as plt
import numpy as np
from common import compare_with_sampling, finish, parser, say

import fenics_ldt as ldt
from fenics_ldt import plot

options, _ = parser("model_sde", __doc__).parse_known_args()
model = ldt.SDE(
    initial=[0, 0],
    drift=lambda x: [-x[0] - x[0] * x[1], -4 * x[1] + x[0] ** 2],
    sigma=np.diag([1, 0.5]),
    observable=lambda x: x[0] + 2 * x[1],
    times=np.linspace(0, 1, 101 if options.coarse else 501),
)
estimate = ldt.estimate(model, z=3, eigenvalues=60)
sampled = ldt.importance_sampling(estimate, eps=0.5, samples=50_000, paths=5)
summary = compare_with_sampling(estimate, sampled)
say(f"The paper's formula:  P = {estimate.probability(0.5):.4g}")
say(f"The Riccati equation: C = {ldt.riccati(estimate).prefactor:.6g}")
say(estimate.check(eps=0.5))

figure, ((tail, spectrum), (plane, tube)) = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
with ldt.quiet():
    curve = ldt.sweep(model, np.linspace(1, 3.5, 11))
    for eps in (0.25, 0.5, 1):
        direct = ldt.monte_carlo(model, curve.z, eps, samples=20_000 if options.coarse else 500_000)
        plot.tail(curve, eps, [each for each in direct if each.hits], ax=tail)
plot.spectrum(estimate, ax=spectrum)
plot.tube(estimate, eps=0.5, ax=tube)
for path in sampled.paths:
    plane.plot(*path.T, color="C1", alpha=0.4, linewidth=0.8)
plane.plot(*estimate.path().T, "--", label="instanton, with five sampled paths")
plane.fill_between([0.5, 2.6], [1.25, 0.2], 1.25, color="C3", alpha=0.2, label="event")
plane.set(xlabel="$X$", ylabel="$Y$")
plane.legend(loc="upper left")
finish(options.out, summary, figure)
