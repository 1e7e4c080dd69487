"""How far a factor's correlation L L^T is from the kernel's, measured in whole columns."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ....support.failures import collective_errors
from ....support.parallel import summed
from .factor import Factor
from .kriging import Correlations
from .points import Points

_PROBES = 20  # Columns that are compared. Each costs the kernel at all points, and two products with the factor.
# A third of what is promised, as probes see only some of the columns.
_VARIANCE_AIM = 0.005
_CORRELATION_AIM = 0.05 / 3
_MEAN_AIM = 0.005
_LEAST_NET = 0.25  # Of the modulus's integral. An oscillating kernel's own can be zero.


@dataclass(frozen=True)
class Errors:
    """The largest errors of a variance and of a correlation, and the mean relative error of a column's integral.

    The variance of a mean is a sum of such integrals.
    """

    variance: float = 0.0
    correlation: float = 0.0
    mean: float = 0.0

    @property
    def excess(self) -> float:
        """The worst error over its aim: 1 at the aim, and 3 at the documented bound."""
        return max(self.variance / _VARIANCE_AIM, self.correlation / _CORRELATION_AIM, self.mean / _MEAN_AIM)

    def __str__(self) -> str:
        return (
            f"{self.variance:.2%} in a node's variance, {self.mean:.2%} in the variance of a mean "
            f"and {self.correlation:.3f} in a correlation"
        )


def measured_errors(
    comm: MPI.Comm, factor: Factor, points: Points, correlations: Correlations, newest: np.ndarray, inherited: Errors
) -> Errors:
    """The probes are among the `newest` points. The others keep their `inherited` errors among themselves."""
    varying = newest[correlations.deviations[newest] > 0]
    probes = varying[:: 1 + len(varying) // _PROBES]
    if not len(probes):
        return inherited
    own = points.find(factor.positions)
    weights = points.weights[own]
    largest = np.array([inherited.variance, inherited.correlation])
    integrals = np.zeros((3, len(probes)))
    for number, probe in enumerate(probes):
        with collective_errors(comm):
            exact = correlations.between(own, probe[None])[:, 0] if len(own) else np.empty(0)
        column = factor.multiply(factor.multiply_transposed(1.0 * (own == probe)))
        error = (column - exact) * (correlations.deviations[own] > 0)
        largest = np.maximum(largest, [np.abs(error[own == probe]).sum(), np.abs(error).max(initial=0.0)])
        integrals[:, number] = weights @ error, weights @ exact, weights @ np.abs(exact)
    comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
    wrong, net, gross = summed(comm, integrals)
    whole = np.maximum(np.abs(net), _LEAST_NET * gross)
    return Errors(float(largest[0]), float(largest[1]), float(np.mean(np.abs(wrong) / whole)))
