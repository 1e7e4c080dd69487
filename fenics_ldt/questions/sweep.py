"""Estimates over a range of thresholds."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import islice
from typing import Unpack

import firedrake as fd
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..errors import ConvergenceError, DegenerateInstantonError, Error, warn_accuracy
from ..laplace.by_input import summarise
from ..laplace.event import Tail, tail_sign
from ..laplace.exchange import Packed, pack
from ..laplace.settings import EstimateOptions, Settings
from ..prefactor.routes import require_room
from ..results.estimate import Estimate
from ..results.sweep import Sweep
from ..seam.earlier_fields import resuming_earlier_fields
from ..seam.ensemble import across_groups, groups_of
from ..seam.model import Model, require_model
from ..support import checks, limits
from ..support.checks import FilePath
from ..support.failures import collective_errors, portable
from ..support.parallel import share
from ..support.progress import report
from .estimate import run_estimate, settings_from

_Sent = tuple[list[Packed], dict[str, int]] | BaseException


@resuming_earlier_fields
def sweep(
    model: Model,
    zs: Iterable[float] | ArrayLike,
    *,
    tail: Tail | None = None,
    output: FilePath | None = None,
    ensemble: fd.Ensemble | None = None,
    **options: Unpack[EstimateOptions],
) -> Sweep:
    """The tail as a curve: P(F beyond z) ~ sqrt(eps / 2 pi) C(z) exp(-I(z) / eps) for several z.

    Each estimate starts from its neighbour nearer the noise-free value. A threshold that fails gives a
    warning, and does not lose the others.

    Parameters
    ----------
    model : Model
        The equation, its noise and its observable: an `SPDE`, a `RandomPDE` or any other.
    zs : array_like
        The thresholds, in any order and in either tail.
    tail : {"upper", "lower"}, optional
        One side for all thresholds. The default is, for each, the side without the noise-free value.
    output : path, optional
        A folder in which the work is saved as it goes. The same call goes on from it after a kill,
        on any number of ranks.
    ensemble : firedrake.Ensemble, optional
        Its groups share out the work, and each gets the whole result. Build the model on `ensemble.comm`.
    **options
        Those of `estimate`, such as `eigenvalues` and `starts`.

    Returns
    -------
    Sweep
        The estimates, in the order of `zs`.

    Raises
    ------
    ModelError
        If an argument is wrong, or the noise cannot move F.
    """
    require_model(model)
    levels = checks.finite_vector(
        "zs", list(islice(zs, limits.LEVELS + 1)) if isinstance(zs, Iterator) else zs, limits.LEVELS
    )
    settings = settings_from({"tail": tail, **options}, model)
    with collective_errors(groups_of(ensemble)):
        require_room(model, settings)
    with model.session():
        groups = across_groups(ensemble, model, levels, asdict(settings))
        origin = groups.bcast(model.at_zero().value)
        order = sorted(set(levels.tolist()), key=lambda z: (z < origin, abs(z - origin)))
        with collective_errors(groups):
            outcomes = _in_turn(model, order[share(groups, len(order))], origin, settings, output)
        for z, parcel in _from_other_groups(outcomes, model, groups):
            if isinstance(parcel, Error):
                outcomes[z] = parcel
            elif isinstance(parcel, tuple):
                minima = [each.unpack(model) for each in parcel[0]]
                summarise(model, minima)
                outcomes[z] = Estimate(z, origin, minima, settings, parcel[1], model.parameters)
    table = Sweep(levels, outcomes, model.comm if ensemble is None else ensemble.global_comm)
    for z, failure in sorted(table.failures.items()):
        warn_accuracy(f"The sweep has no estimate for z = {z:g}. {failure}")
    return table


def _in_turn(
    model: Model, levels: list[float], origin: float, settings: Settings, output: FilePath | None
) -> dict[float, Estimate | Error]:
    outcomes: dict[float, Estimate | Error] = {}
    guesses: dict[float, list] = {1.0: [], -1.0: []}
    for z in levels:
        report(f"threshold z = {z:g}")
        try:
            sign = tail_sign(z, origin)
        except Error as error:
            outcomes[z] = error
            continue
        try:
            outcomes[z] = result = run_estimate(model, z, origin, settings, guesses[sign], output, MPI.COMM_SELF)
            guesses[sign] = result.noises
        except (ConvergenceError, DegenerateInstantonError) as error:
            outcomes[z] = error
    return outcomes


def _from_other_groups(
    outcomes: dict[float, Estimate | Error], model: Model, groups: MPI.Comm
) -> list[tuple[float, _Sent]]:
    def packed(outcome: Estimate | Error) -> _Sent:
        if isinstance(outcome, Estimate):
            return pack(outcome.minima, model), outcome.counts
        return portable(outcome)

    if groups.size == 1:
        return []
    parcels = groups.allgather([(z, packed(outcome)) for z, outcome in outcomes.items()])
    return [pair for rank, pairs in enumerate(parcels) if rank != groups.rank for pair in pairs]
