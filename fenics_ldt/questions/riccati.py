"""An estimate's whole determinant, by the Riccati recursion alone."""

from collections.abc import Callable
from functools import partial
from math import exp, expm1, inf, log

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import ConvergenceError, ModelError, warn_accuracy
from ..files.journal import Journal
from ..laplace.settings import DEFAULT_PREFACTOR_TOLERANCE
from ..prefactor.determinant import WORTH_A_WARNING
from ..prefactor.eigenvalues import bounds_the_rest, is_rest_below, scaled_hessian
from ..prefactor.low_rank import LowRankSweep, low_rank_steps
from ..prefactor.riccati import dense_sweep, true_singularity
from ..prefactor.routes import Route, require_room_for, riccati_route
from ..prefactor.truncation import RankAdaptation
from ..results.estimate import Estimate, require_estimate
from ..results.riccati import RiccatiResult
from ..seam.defaults import bridge_trace_at
from ..seam.ensemble import Teamwork, across_groups, groups_of
from ..seam.model import Point
from ..support import checks
from ..support.failures import collective_errors
from ..support.memory import memory_per_rank, require_memory
from ..support.parallel import joined


def _whole_covariance(sweep: LowRankSweep, comm: MPI.Comm) -> np.ndarray:
    size = comm.allreduce(len(sweep.columns))
    remedy = "use the estimate's own `covariance`, which forms no dense matrix"
    require_memory(16 * size**2, memory_per_rank(comm), f"The covariance of {size} unknowns", remedy)
    columns = joined(comm, sweep.columns)
    return (columns * sweep.weights) @ columns.T


def riccati(
    estimate: Estimate,
    *,
    rank: int | None = None,
    prefactor_tolerance: float | None = None,
    ensemble: fd.Ensemble | None = None,
) -> RiccatiResult:
    """The dominant instanton's whole determinant, by a route that needs no eigenvalues.

    With S the covariance of a step's state and noise, and W its curvature::

        S <- (Id - lambda S W)^(-1) S,    det(Id - A) = product of det(Id - lambda S W) over the steps.

    An SDE takes dense matrices, and so by default does an SPDE of up to 2,500 unknowns. Otherwise S is cut to
    its leading modes after each step.

    Parameters
    ----------
    estimate : Estimate
        Of an SDE or an SPDE.
    rank : int, optional
        How many modes an SPDE keeps.
    prefactor_tolerance : float, optional
        Without `rank`, it rises until the error of C is below this, or memory runs out. The default is the
        estimate's. A miss warns.
    ensemble : firedrake.Ensemble, optional
        Its groups share out the modes, and each gets the whole result. Build the model on `ensemble.comm`.

    Returns
    -------
    RiccatiResult
        With `prefactor`, `prefactor_error`, `determinant`, the final state's `covariance`, and the times of
        removable `singularities`.

    Raises
    ------
    ModelError
        If the model has no time, or the recursion does not fit in memory.
    ConvergenceError
        If the determinant is not positive, so that the instanton is no minimum.
    """
    require_estimate(estimate)
    model = estimate.model_for("riccati")
    route = riccati_route(model, "riccati", prefers_dense=rank is None and prefactor_tolerance is None)
    if estimate.minima[0].curvature.excluded:
        raise ModelError(
            "The Riccati recursion does not serve a family, or branches that fail at once: use the estimate."
        )
    rank = None if rank is None else checks.whole_number("rank", rank)
    tolerance = estimate.settings.prefactor_tolerance or DEFAULT_PREFACTOR_TOLERANCE
    if prefactor_tolerance is not None:
        tolerance = checks.fraction("prefactor_tolerance", prefactor_tolerance)
    with collective_errors(groups_of(ensemble)):
        require_room_for(model, route, rank)
    with estimate.at_instanton("riccati") as point:
        teamwork = Teamwork(model, across_groups(ensemble, model, estimate.z, rank, tolerance))
        with teamwork.block():
            _require_minimum(estimate, point)
            if route is Route.DENSE_RICCATI:
                whole = dense_sweep(point, estimate.multiplier)
                value = whole.log_determinant
                error = 0.0
                rank = None
                times = whole.singularities
                covariance: Callable[[], np.ndarray] = whole.covariance.copy
            else:
                sweep, rank = _at_low_rank(estimate, point, rank, tolerance, teamwork)
                value = sweep.log_determinant
                error = expm1(min(sweep.error / 2, 700))
                times = sweep.singularities
                covariance = partial(_whole_covariance, sweep, model.comm)
        bridge = estimate.multiplier * bridge_trace_at(point)
    return RiccatiResult(exp((bridge - log(2 * estimate.rate) - value) / 2), exp(value), error, rank, times, covariance)


def _require_minimum(estimate: Estimate, point: Point) -> None:
    """An estimate from a file may lack the proof, and a positive determinant is none."""
    spectrum = scaled_hessian(point, estimate.multiplier, estimate.settings.seed)
    spectrum.values = estimate.minima[0].curvature.values
    spectrum.vectors = estimate.minima[0].curvature.vectors
    if not bounds_the_rest(spectrum, 1.0) and is_rest_below(spectrum, 1.0) is False:
        raise ConvergenceError("An eigenvalue is above 1, so this is a saddle: run ldt.estimate again.")


def _at_low_rank(
    estimate: Estimate, point: Point, rank: int | None, tolerance: float, teamwork: Teamwork
) -> tuple[LowRankSweep, int]:
    ladder = RankAdaptation(point, estimate.multiplier, estimate.settings.seed, teamwork)
    journal = Journal(None, point.model.layout)
    if rank:
        ladder.at_rank(rank, journal, "")
    else:
        list(ladder.rising(tolerance, inf, journal, ""))
    assert ladder.last is not None
    if ladder.last.error == inf and ladder.rank >= low_rank_steps(point.model).state_size:
        raise true_singularity()
    if (error := expm1(min(ladder.last.error / 2, 700))) > (WORTH_A_WARNING if rank else tolerance):
        size = f"by {error:.2%}" if error < 10 else "without bound"
        limit = "`rank`" if rank else "the model's `memory`"
        warn_accuracy(f"At rank {ladder.rank} the prefactor is uncertain {size}: raise {limit}.")
    return ladder.last, ladder.rank
