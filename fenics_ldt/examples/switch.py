"""A particle in a double well. How often does it climb half-way up, and how often does it change sides?

fenics-ldt crossings switch.py --z -0.5 --eps 0.05
fenics-ldt transition switch.py --eps 0.05
"""

import numpy as np

import fenics_ldt as ldt

model = ldt.SDE(
    initial=[-1],
    drift=lambda x: [x[0] - x[0] ** 3],
    sigma=[[1]],
    observable=lambda x: x[0],
    times=np.linspace(0, 2, 101),
)

towards = [1]  # Only `transition` reads this.
