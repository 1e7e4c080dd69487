"""A two-dimensional SDE: how likely is x + 2y >= 3 at t = 1?

fenics-ldt estimate sde.py --z 3 --eps 0.5 --out results/sde
"""

import numpy as np

import fenics_ldt as ldt

model = ldt.SDE(
    initial=[0, 0],
    drift=lambda x: [-x[0] - x[0] * x[1], -4 * x[1] + x[0] ** 2],
    sigma=np.diag([1, 0.5]),
    observable=lambda x: x[0] + 2 * x[1],
    times=np.linspace(0, 1, 501),
)
