"""Samples of a maximum over time see only the model's times, and miss the crossings between them."""

from contextlib import suppress
from math import exp, log, sqrt

import numpy as np
from mpi4py import MPI
from scipy.special import ndtri_exp

from ..errors import ModelError, SolveFailure, warn_accuracy
from ..events.screen import Places
from ..models.base import Model
from ..models.dynamic import DynamicModel
from ..observables.pieces import Pin
from ..support import streams

_OVERSHOOT = 0.5826  # Of a random walk, in deviations of its step (Siegmund, 1979).
_NOTABLE = log(1.5)
_TIMES = 64


def _shift(model: DynamicModel, number: int, z: float, eps: float) -> float:
    """The overshoot of one piece, as a share of its distance from z."""
    model.aim(Pin.of(number))
    places = Places(model.sites())
    indices = range(max(len(model.times) - _TIMES, 0), len(model.times))
    model.aim(Pin.of(number)._replace(site=places.best(np.zeros(len(places.keys)))[0]))
    model.noise_free_value()
    origins = model.profiles(indices)
    model.value(model.layout.vector(sqrt(eps) * model.layout.normal(streams.OVERSHOOT)))
    # Second differences leave out what is smooth.
    variances = (np.diff(model.profiles(indices) - origins, 2, axis=0) ** 2).mean(axis=0) / 2
    gaps = np.abs(z - origins)
    is_near = gaps.min(axis=0) <= 1.5 * places.comm.allreduce(gaps.min(initial=np.inf), op=MPI.MIN)
    return _OVERSHOOT * places.largest(np.where(is_near, np.sqrt(variances) / gaps.mean(axis=0), 0.0))


def warn_of_missed_crossings(model: Model, z: float, eps: float, log_probability: float) -> None:
    if not (model.has_extremes and isinstance(model, DynamicModel) and len(model.times) > 3):
        return
    if not -np.inf < log_probability < log(0.2):
        return
    shifts = [0.0]
    with suppress(SolveFailure, ModelError), model.pinned(None):
        shifts += [_shift(model, number, z, eps) for number, each in enumerate(model.pieces().all) if each.in_time]
    if (loss := max(shifts) * float(ndtri_exp(log_probability)) ** 2) > _NOTABLE:
        warn_accuracy(
            f"The observable is rough, and the samples miss its crossings between `times`. In continuous time the "
            f"probability is higher, by a factor of about {exp(min(loss, 50)):.2g}: take more `times`, or use "
            "ldt.estimate."
        )
