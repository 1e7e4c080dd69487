"""The prefactor and the final covariance from the discrete Riccati recursion.

It is the discrete form of the Riccati equation of Schorlepp, Grafke and Grauer (2021).

Each step adds its curvature to a Gaussian integral over the noise so far. The result is the
discrete model's determinant, with no eigenvalue left out. Where the Riccati equation has a
removable singularity, a step's determinant changes sign and the recursion passes through.
"""

from math import log
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from ..errors import ConvergenceError, warn_accuracy
from ..seam.abilities import MarkovSteps, require
from ..seam.model import Model, Point
from ..support.memory import memory_per_rank, require_memory
from ..support.options import logged
from ..support.progress import Phase

_MATRICES_HELD = 26  # At once in a step, with the temporaries of building it.
_TOO_NEAR_A_POLE = 1e-9  # A step's determinant this small costs nine digits.


class DenseSweep(NamedTuple):
    log_determinant: float
    covariance: np.ndarray
    singularities: tuple[float, ...]


def _steps(model: Model) -> MarkovSteps:
    return require(model, MarkovSteps, "The Riccati recursion")


def fits(model: Model) -> bool:
    return _bytes_needed(model) <= memory_per_rank(model.comm) / 2


def _bytes_needed(model: Model) -> float:
    return _MATRICES_HELD * 8 * (_steps(model).state_size + max(model.layout.columns)) ** 2


def true_singularity() -> ConvergenceError:
    return ConvergenceError(
        "The Riccati recursion met a true singularity: its determinant is not positive, so the point "
        "is no minimum. Compute the estimate again with more `eigenvalues`."
    )


def require_room(model: Model) -> None:
    require_memory(
        _bytes_needed(model),
        memory_per_rank(model.comm) / 2,
        f"The Riccati equation for a state of {_steps(model).state_size} unknowns",
        "use the estimate's own prefactor and `covariance`, which form no dense matrix",
    )


@logged("Riccati")
def dense_sweep(point: Point, multiplier: float) -> DenseSweep:
    """The state is extended by s = e . (change of the noise), on which the event conditions: s = 0."""
    steps = _steps(point.model)
    n = steps.state_size
    unit = multiplier / point.noise.norm()
    times = steps.times_of_linear_steps(point)
    covariance = np.zeros((n + 1, n + 1))
    log_determinant = 0.0
    sign = 1.0
    singularities = []
    with Phase("Riccati") as phase:
        for index, (transition, curvature, gradient) in enumerate(steps.linear_steps(point)):
            if index == len(times) - 1:
                # Conditioning comes before the observable's curvature, which alone may be singular.
                log_determinant = log_determinant + log(abs(covariance[0, 0]))
                sign = sign * np.sign(covariance[0, 0])
                covariance -= np.outer(covariance[0], covariance[0]) / covariance[0, 0]
            joint = np.eye(len(curvature) + 1)
            joint[: n + 1, : n + 1] = covariance
            tilt = np.eye(len(joint))
            tilt[:, 1:] -= multiplier * joint[:, 1:] @ curvature
            factors, pivots = lu_factor(tilt, check_finite=False)
            step_sign = np.prod(np.sign(factors.diagonal())) * (-1) ** np.count_nonzero(pivots != np.arange(len(tilt)))
            step_log = np.log(np.abs(factors.diagonal())).sum()
            if step_sign < 0 and index < len(times) - 1:
                singularities.append(float(times[index]))
            if not step_log > log(_TOO_NEAR_A_POLE):
                warn_accuracy(
                    f"The Riccati recursion met a singularity at t = {times[index]:g}: change `times` slightly."
                )
            log_determinant = log_determinant + step_log
            sign = sign * step_sign
            extended = np.zeros((n + 1, len(joint)))
            extended[0, 0] = 1.0
            extended[0, n + 1 :] = unit * gradient
            extended[1:, 1:] = transition
            covariance = extended @ lu_solve((factors, pivots), joint @ extended.T, check_finite=False)
            covariance = (covariance + covariance.T) / 2
            phase.update((index + 1) / len(times), f"t = {times[index]:.4g}")
    if not (sign > 0 and np.isfinite(log_determinant)):
        raise true_singularity()
    return DenseSweep(float(log_determinant), covariance[1:, 1:], tuple(singularities))
