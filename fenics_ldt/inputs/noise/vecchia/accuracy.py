"""How far a factor's correlation L L^T is from the kernel's, measured in whole columns."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ....support.failures import collective_errors
from ....support.parallel import summed
from .factor import Factor
from .kriging import Correlations
from .points import Points

_PROBES = 20
# A third of what is promised, as probes see only some of the columns.
_VARIANCE_AIM = 0.005
_CORRELATION_AIM = 0.05 / 3
_MEAN_AIM = 0.005


@dataclass(frozen=True)
class Errors:
    """The largest of a variance and of a correlation, and the average relative one of a column's integral.

    The variance of a mean is a sum of such integrals.
    """

    variance: float = 0.0
    correlation: float = 0.0
    mean: float = 0.0

    @property
    def excess(self) -> float:
        """It is 1 at the aim, and 3 at the promise."""
        return max(self.variance / _VARIANCE_AIM, self.correlation / _CORRELATION_AIM, self.mean / _MEAN_AIM)

    def __str__(self) -> str:
        return (
            f"{self.variance:.2%} in a node's variance, {self.mean:.2%} in the variance of a mean "
            f"and {self.correlation:.3f} in a correlation"
        )


def measured_errors(
    comm: MPI.Comm, factor: Factor, points: Points, correlations: Correlations, suspects: list[np.ndarray]
) -> Errors:
    """Each list of `suspects` gets half as many probes as the next, and the last gets most."""
    probes = np.empty(0, dtype=int)
    for age, each in enumerate(reversed(suspects)):
        varying = each[correlations.deviations[each] > 0]
        probes = np.concatenate([probes, varying[:: 1 + len(varying) // max(_PROBES >> age, 2)]])
    if not len(probes):
        return Errors()
    own = points.find(factor.positions)
    weights = points.weights[own]
    largest = np.zeros(2)
    integrals = np.zeros((2, len(probes)))
    for number, probe in enumerate(probes):
        with collective_errors(comm):
            exact = correlations.between(own, probe[None])[:, 0] if len(own) else np.empty(0)
        column = factor.multiply(factor.multiply_transposed(1.0 * (own == probe)))
        error = (column - exact) * (correlations.deviations[own] > 0)
        largest = np.maximum(largest, [np.abs(error[own == probe]).sum(), np.abs(error).max(initial=0.0)])
        integrals[:, number] = weights @ error, weights @ np.abs(exact)
    comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
    wrong, whole = summed(comm, integrals)
    return Errors(float(largest[0]), float(largest[1]), float(np.mean(np.abs(wrong) / whole)))
