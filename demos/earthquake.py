"""A three-storey frame on shaking ground: how likely is a drift of 3 cm in its first storey, as the shaking peaks?

The ground's acceleration has Kanai and Tajimi's spectrum, under an envelope that builds up, holds and dies away. The
storeys soften as they drift, and their stiffness and the site's intensity are uncertain. All units are SI.
"""

import firedrake as fd
import numpy as np
from common import compare_with_sampling, finish, parser
from scipy import stats

import fenics_ldt as ldt
from fenics_ldt import plot

options, _ = parser("earthquake", __doc__).parse_known_args()
ground_frequency = 15.6
ground_damping = 0.6
bedrock_spectrum = 2e-3
storeys = 3
mass = 1e5
dashpot = 6e5
reach = 0.08
t = fd.Constant(0.0)
stiffness = fd.Constant(0.0, name="stiffness")
intensity = fd.Constant(0.0, name="intensity")
envelope = ldt.TimeSeries(t, [0, 2, 6, 10], [0, 1, 1, 0])


def kanai_tajimi(frequency: float) -> float:
    ratio = (frequency / ground_frequency) ** 2
    return bedrock_spectrum * (1 + 4 * ground_damping**2 * ratio) / ((1 - ratio) ** 2 + 4 * ground_damping**2 * ratio)


def motion(x):
    """x holds the floors' displacements relative to the ground, and then their velocities."""
    places = [0, *(x[i] for i in range(storeys))]
    speeds = [0, *(x[storeys + i] for i in range(storeys))]
    shears = [
        stiffness * reach * fd.tanh((places[i + 1] - places[i]) / reach) + dashpot * (speeds[i + 1] - speeds[i])
        for i in range(storeys)
    ]
    return speeds[1:] + [(above - below) / mass for below, above in zip(shears, [*shears[1:], 0], strict=True)]


model = ldt.SDE(
    initial=[0] * 2 * storeys,
    drift=motion,
    sigma=ldt.Coloured([[0]] * storeys + [[-intensity * envelope]] * storeys, spectrum=kanai_tajimi, cutoff=60),
    random={stiffness: stats.lognorm(0.08, scale=5e7), intensity: stats.lognorm(0.1)},
    observable=ldt.At(lambda x: x[0], 6),
    times=np.linspace(0, 7, 351 if options.coarse else 1401),
    time=t,
)
estimate = ldt.estimate(model, z=0.03)
sampled = ldt.importance_sampling(estimate, samples=2000 if options.coarse else 20_000)
ax = plot.instanton(estimate)
finish(options.out, compare_with_sampling(estimate, sampled), ax.figure)
