"""The stationary frequency of crossings."""

from typing import Unpack

import numpy as np

from ..errors import (
    DegenerateInstantonError,
    ModelError,
)
from ..events.finder import Finder
from ..events.passage import first_passage, is_bunched
from ..events.screen import Screen
from ..events.track import RELEVANT
from ..files.journal import Journal
from ..laplace.settings import EstimateOptions
from ..prefactor.routes import require_room
from ..results.crossing_rate import CrossingRate
from ..seam.earlier_fields import resuming_earlier_fields
from ..seam.model import Model, require_model
from ..support import checks
from ..support.checks import FilePath
from .estimate import settings_from
from .settling import BEYOND_SADDLE, process_of, settled

# Changes by a doubling. Relaxation leaves about their squares.
# The least eigenvalue of A is about minus the square of the radians by which the amplitude shifts the swing's phase.


@resuming_earlier_fields
def crossing_rate(
    model: Model, z: float, *, output: FilePath | None = None, **options: Unpack[EstimateOptions]
) -> CrossingRate:
    """How often the observable crosses z once the process is stationary, and the mean time to failure::

        nu = lambda^2 a P_0 / (2 eps)    or    nu = lambda sqrt(S / (2 pi eps)) P_0.

    It is Rice's (1944) formula. P_0 is the probability of being beyond z at one time.
    The first form is for an observable that the noise drives
    directly, with the variance a per time. The second is for a smooth one, whose speed has the variance S.
    The model's `times` give the step. They are lengthened until the result settles. For a lightly damped, nonlinear
    oscillator the instantons are followed from a low level to z, and others are looked for only if `starts` is given.

    Parameters
    ----------
    model : SPDE, SDE or TapedSPDE
        It must not depend on time, and must come to rest without noise. Its observable may hold a `MaxInSpace` and a
        `MaxOf`, and needs no `MaxInTime`.
    z : float
        The level, on either side of the value at rest.
    output : path, optional
        A folder in which the work is saved as it goes.
    **options
        Those of `estimate`, such as `eigenvalues` and `starts`.

    Returns
    -------
    CrossingRate
        With the `rate` I, ``frequency(eps)`` and ``mean_time(eps)``, which counts a bunch of crossings once.

    Raises
    ------
    ModelError
        If the model has no time or depends on it, or has `running` or an `At`.
    ConvergenceError
        If the result does not settle, or z lies beyond a saddle, which `transition` serves.
    """
    require_model(model)
    z = checks.finite_number("z", z)
    settings = settings_from(options)
    process = process_of(model)
    if not process.is_autonomous:
        raise ModelError(
            "`crossing_rate` needs a stationary process, but the model holds `time`, `running` or an At: "
            "estimate a MaxInTime instead."
        )
    require_room(model, settings)
    try:
        result = settled(model, z, settings, output)
    except DegenerateInstantonError as error:
        raise DegenerateInstantonError(f"{error} {BEYOND_SADDLE}", error.rate, error.eigenvalue) from None
    _count_bunches(result)
    return result


def _count_bunches(result: CrossingRate) -> None:
    estimate = result.estimate
    model = estimate.model_for("crossing_rate")
    with model.session():
        sign = float(np.sign(estimate.multiplier))
        finder = Finder(model, estimate.z, sign, estimate.settings, Journal(None, model.layout))
        screens = {
            number: Screen(finder, number, in_time=True) for (number,) in finder.branches.pieces().cut_sets(sign)
        }
        for time_slice, (minimum, *_), _ in result.crossings:
            assert minimum.instanton.pin is not None
            own = screens[minimum.instanton.pin.piece]
            ordered = [own, *(each for each in screens.values() if each is not own)]
            rates = np.full(len(own.gaps), time_slice.rate)
            if time_slice.rate < RELEVANT * result.rate and is_bunched(ordered, minimum, time_slice, 1 / rates):
                time_slice.passage = first_passage(finder, ordered, minimum, rates)
