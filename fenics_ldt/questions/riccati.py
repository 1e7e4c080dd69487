"""An estimate's whole determinant, by the Riccati recursion alone."""

from functools import partial
from math import exp, expm1, inf, log

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import ModelError, warn_accuracy
from ..files.journal import Journal
from ..laplace.settings import DEFAULT_PREFACTOR_TOLERANCE
from ..models.dynamic import DynamicModel
from ..models.ensemble import across_groups, numbered_alike
from ..models.field_model import FieldModel
from ..prefactor import riccati as dense
from ..prefactor import truncation
from ..prefactor.low_rank import LowRankSweep
from ..results.estimate import Estimate, require_estimate
from ..results.riccati import RiccatiResult
from ..support import checks
from ..support.memory import memory_per_rank, require_memory
from ..support.parallel import joined

_LARGEST_DENSE_STATE = 2500
_WORTH_A_WARNING = 0.02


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
    model: DynamicModel = estimate.model_for("riccati", DynamicModel)
    truncation.require_markov(model)
    if estimate.minima[0].curvature.excluded:
        raise ModelError(
            "The Riccati recursion does not serve a family, or branches that fail at once: use the estimate."
        )
    rank = None if rank is None else checks.whole_number("rank", rank)
    tolerance = estimate.settings.prefactor_tolerance or DEFAULT_PREFACTOR_TOLERANCE
    if prefactor_tolerance is not None:
        tolerance = checks.fraction("prefactor_tolerance", prefactor_tolerance)
    is_small = model.state_size <= _LARGEST_DENSE_STATE and dense.fits(model)
    is_dense = not isinstance(model, FieldModel) or (is_small and rank is None and prefactor_tolerance is None)
    (dense.require_room if is_dense else truncation.require_suitable)(model)
    with estimate.at_instanton("riccati"):
        groups = numbered_alike(model, across_groups(ensemble, model, estimate.z, rank, tolerance))
    with estimate.at_instanton("riccati"):
        if is_dense:
            whole = dense.dense_sweep(model, estimate.multiplier, estimate.noise)
            value = whole.log_determinant
            error = 0.0
            rank = None
            times = whole[2]
            covariance = whole.covariance.copy
        else:
            assert isinstance(model, FieldModel)
            sweep, rank = _at_low_rank(estimate, model, rank, tolerance, groups)
            value = sweep.log_determinant
            error = expm1(min(sweep.error / 2, 700))
            times = sweep.singularities
            covariance = partial(_whole_covariance, sweep, model.comm)
        bridge = estimate.multiplier * model.bridge_trace()
    return RiccatiResult(exp((bridge - log(2 * estimate.rate) - value) / 2), exp(value), error, rank, times, covariance)


def _at_low_rank(
    estimate: Estimate, model: FieldModel, rank: int | None, tolerance: float, groups: MPI.Comm
) -> tuple[LowRankSweep, int]:
    ladder = truncation.RankAdaptation(model, estimate.multiplier, estimate.noise, estimate.settings.seed, groups)
    if rank:
        truncation.require_room(model, rank)
        ladder.sweep(rank)
    else:
        list(ladder.rising(tolerance, inf, Journal(None, model.layout), ""))
    assert ladder.last is not None
    if ladder.last.error == inf and ladder.rank >= model.state_size:
        raise dense.true_singularity()
    if (error := expm1(min(ladder.last.error / 2, 700))) > (_WORTH_A_WARNING if rank else tolerance):
        size = f"by {error:.2%}" if error < 10 else "without bound"
        limit = "`rank`" if rank else "the model's `memory`"
        warn_accuracy(f"At rank {ladder.rank} the prefactor is uncertain {size}: raise {limit}.")
    return ladder.last, ladder.rank
