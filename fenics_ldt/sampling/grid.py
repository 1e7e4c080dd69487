"""Samples of a maximum over time see only the model's times, and miss the crossings between them."""

from contextlib import suppress
from math import exp, log, sqrt

import numpy as np
from mpi4py import MPI
from scipy.special import ndtri_exp

from ..errors import ModelError, SolveFailure, warn_accuracy
from ..events.places import Places
from ..observables.pieces import Pin
from ..seam.abilities import Branches, TimeSteps, require
from ..seam.defaults import sites_of
from ..seam.model import Model
from ..seam.time_grid import TimeGrid
from ..support import streams

_OVERSHOOT = 0.5826  # Of a random walk, in deviations of its step (Siegmund, 1979).
_NOTABLE = log(1.5)  # The factor is a rough one, so a smaller one is not worth a warning.
_NEAR = 1.5  # Times the least distance from z. Sites that start further off do not count.
_TIMES = 64  # The last steps, whose second differences give the variance to a quarter.


def _shift(model: Model, grid: TimeGrid, number: int, z: float, eps: float) -> float:
    """The overshoot of one piece, as a share of its distance from z."""
    branches = require(model, Branches, "MaxInTime")
    places = Places(sites_of(model, number))
    indices = range(max(len(grid.times) - _TIMES, 0), len(grid.times))
    branch = branches.branch(Pin.of(number)._replace(site=places.best(np.zeros(len(places.keys)))[0]))
    origins = branches.profiles(branch.at_zero(), indices)
    sample = branch.at(model.layout.vector(sqrt(eps) * model.layout.normal(streams.OVERSHOOT)))
    # Second differences leave out what is smooth.
    variances = (np.diff(branches.profiles(sample, indices) - origins, 2, axis=0) ** 2).mean(axis=0) / 2
    gaps = np.abs(z - origins)
    is_near = gaps.min(axis=0) <= _NEAR * places.comm.allreduce(gaps.min(initial=np.inf), op=MPI.MIN)
    return _OVERSHOOT * places.largest(np.where(is_near, np.sqrt(variances) / gaps.mean(axis=0), 0.0))


def warn_of_missed_crossings(model: Model, z: float, eps: float, log_probability: float) -> None:
    steps = model.ability(TimeSteps)
    branches = model.ability(Branches)
    if not (steps and branches and branches.has_extremes and len(steps.grid.times) > 3):
        return
    if not -np.inf < log_probability < log(0.2):
        return
    shifts = [0.0]
    with suppress(SolveFailure, ModelError), model.session():
        pieces = enumerate(branches.pieces().all)
        shifts += [_shift(model, steps.grid, number, z, eps) for number, each in pieces if each.in_time]
    if (loss := max(shifts) * float(ndtri_exp(log_probability)) ** 2) > _NOTABLE:
        warn_accuracy(
            f"The observable is rough, and the samples miss its crossings between `times`. In continuous time the "
            f"probability is higher, by a factor of about {exp(min(loss, 50)):.2g}: take more `times`, or use "
            "ldt.estimate."
        )
