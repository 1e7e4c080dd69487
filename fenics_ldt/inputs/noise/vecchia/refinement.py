"""A factor to a measured accuracy: tier by tier, the neighbours are doubled until probes find the covariance."""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ....errors import warn_accuracy
from ....support.memory import memory_per_rank, require_memory
from ....support.parallel import joined
from ....support.progress import report
from . import ordering
from .accuracy import Errors, measured_errors
from .factor import Factor
from .kriging import MOST_NEIGHBOURS, Correlations, exact_factor, staged_factor
from .points import Points

EXACT_POINTS = 2000  # Their dense factor takes 32 MB, and a product as long as a sparse one's.
_FIRST_NEIGHBOURS = {0: 8, 1: 8, 2: 16, 3: 32}  # By dimension: what the finest tier of ordinary kernels needs.
_MOST_PAIRS = 2 * 10**7  # Of a point and a neighbour. Beyond these a tier stops at the next count.
_LAST_NEIGHBOURS = 256  # So many are allowed to a tier of any size, if memory permits.
_BYTES_PER_NEIGHBOUR = 120  # Of a point: its group has up to ten times as many parents, at 12 bytes each.
# In units of the aim. A tier inherits the errors of those before it, which its own neighbours cannot mend.
_EARLY_EXCESS = 0.7
_ADDED_EXCESS = 0.3
_WARNED_EXCESS = 2.0  # Short of the documented 3, since the probes may miss the worst column.


@dataclass(frozen=True)
class Refined:
    """A factor, with its errors and the neighbours of each of its own tiers."""

    factor: Factor
    errors: Errors
    neighbours: tuple[int, ...] = ()


def refined_factor(
    comm: MPI.Comm,
    points: Points,
    places: np.ndarray,
    correlations: Correlations,
    dimension: int,
    coarser: Refined | None,
    fixed: tuple[int, ...],
) -> Refined:
    """It begins with `coarser`, or else with the coarsest points' exact factor. `fixed` are neighbours to keep."""
    known = points.find(joined(comm, coarser.factor.positions)) if coarser else np.empty(0, dtype=int)
    order = ordering.levels(places, known)
    if coarser is None:
        known, order = ordering.split(order, EXACT_POINTS)
        coarser = Refined(exact_factor(comm, points, known, correlations), Errors())
    tiers = ordering.tiers(order, len(known))
    memory = memory_per_rank(comm)
    needed = _BYTES_PER_NEIGHBOUR * _FIRST_NEIGHBOURS[dimension] * (len(points) - len(known)) / comm.size
    require_memory(needed, memory, f"A random field on {len(points)} nodes", "use fewer nodes, or more ranks")
    result = Refined(coarser.factor, coarser.errors)
    size = len(known)
    for number, tier in enumerate(tiers):
        newest = np.concatenate([level.points for level in tier])
        size += len(newest)
        neighbours = min(int(_FIRST_NEIGHBOURS[dimension] * sqrt(len(points) / size)), MOST_NEIGHBOURS)
        most = min(max(_MOST_PAIRS // size, _LAST_NEIGHBOURS), MOST_NEIGHBOURS)
        most = min(most, int(memory * comm.size / (2 * _BYTES_PER_NEIGHBOUR * size)))
        if fixed:
            neighbours = most = fixed[number]
        aim = max(1.0 if size == len(points) else _EARLY_EXCESS, result.errors.excess + _ADDED_EXCESS)
        while True:
            factor = staged_factor(comm, result.factor, tier, points, places, correlations, neighbours)
            errors = measured_errors(comm, factor, points, correlations, newest, result.errors)
            if errors.excess <= aim or 2 * neighbours > most:
                break
            del factor
            PETSc.garbage_cleanup(comm)
            neighbours *= 2
        result = Refined(factor, errors, (*result.neighbours, neighbours))
    if tiers:
        report(f"random field: {len(points)} nodes, {result.neighbours} neighbours; errors of {result.errors}")
    if not result.errors.excess <= _WARNED_EXCESS:
        warn_accuracy(
            f"The random field misses its covariance by {result.errors}, with as many neighbours of each node as time "
            "and memory allow. Use fewer nodes or, for a smooth kernel, a KernelNoise with a `rank`."
        )
    return result
