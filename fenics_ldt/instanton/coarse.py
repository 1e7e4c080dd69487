"""A large model's first starts: its instantons on a coarser time grid, where most of the way is cheaply done."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..errors import AccuracyWarning, ConvergenceError, SolveFailure
from ..files.journal import Journal
from ..laplace.event import Event
from ..laplace.settings import Settings
from ..models.dynamic import DynamicModel
from ..models.field_model import FieldModel
from ..support.progress import report
from .continuation import Continuation
from .exploration import rises_towards
from .starts import InitialGuesses, NoResponse, warn_of_ringing

_COARSENING = 4
_FEWEST_STEPS = 4
_TOLERANCE = 1e-3
_FAR = 0.3  # Of the way to z. The model's own steps try an image from a half.
_LARGEST_MISS = 0.2
_LEAST_COSINE = 0.95


class Starts(NamedTuple):
    noises: list[PETSc.Vec]
    iterations: int = 0
    """That the first has taken already."""
    coarse: Event | None = None
    """The event on coarse steps, if they have proved to stand for the model's own."""


def first_starts(event: Event, settings: Settings, journal: Journal) -> Starts:
    """Coarse steps may have other instantons. So theirs count only if they are nearly the model's own."""
    model = event.model
    coarse_journal = journal.within("coarse")
    warn_of_ringing(event)
    has_begun_without = journal.has("instanton-0") and not coarse_journal.has("instanton-0")
    is_suited = isinstance(model, FieldModel) and not model.is_small and model.stop >= _COARSENING * _FEWEST_STEPS
    if is_suited and isinstance(model, FieldModel) and model.takes_any_steps and not has_begun_without:
        starts, forks = _on_coarse_steps(model, event, settings, coarse_journal)
        if starts.noises and all(_is_nearly_stationary(event, each) for each in starts.noises):
            return starts._replace(noises=starts.noises + forks)
        report("coarse steps gave no usable start")
    return Starts(InitialGuesses(event, settings.seed).starts())


def leads_nowhere(event: Event, coarse: Event, image: PETSc.Vec, instanton: PETSc.Vec) -> bool:
    """Whether on coarse steps the image is clearly no start: it is far from the event, or on the instanton's slope."""
    own = event.model
    model = coarse.model
    assert isinstance(own, DynamicModel) and isinstance(model, DynamicModel)
    with model.session():
        image, instanton = (model.resampled(each, own.times) for each in (image, instanton))
        gain = coarse.gain_or_nan(image)
        is_idle = gain < _FAR * coarse.goal or (gain > 0 and rises_towards(coarse, image, gain, instanton))
    own.counts.update(model.counts)
    model.counts.clear()
    return is_idle


def _on_coarse_steps(
    model: DynamicModel, event: Event, settings: Settings, journal: Journal
) -> tuple[Starts, list[PETSc.Vec]]:
    # Counted from the end, where an instanton changes fastest.
    coarse = model.with_times(np.union1d(model.times[model.stop :: -_COARSENING], model.times[[0, -1]]))
    model.release_memory()
    settings = replace(settings, tolerance=max(settings.tolerance, _TOLERANCE))
    journal = Journal(journal.folder, coarse.layout)
    instantons = []
    forks = []
    try:
        with warnings.catch_warnings(), coarse.session():
            warnings.simplefilter("ignore", AccuracyWarning)
            origin = coarse.noise_free_value()
            if abs(origin - event.origin) > _LARGEST_MISS * event.goal:
                return Starts([]), []
            shifted = Event(coarse, origin + event.sign * event.goal, origin)
            for index, start in enumerate(InitialGuesses(shifted, settings.seed).starts()):
                continuation = Continuation(shifted, settings, journal)
                instantons.append(continuation.run(start, f"instanton-{index}"))
                forks += [model.resampled(fork, coarse.times) for fork in continuation.forks]
    except (ConvergenceError, NoResponse):
        return Starts([]), []
    finally:
        model.counts.update(coarse.counts)
        coarse.counts.clear()
        coarse.release_memory()
    noises = [model.resampled(each.noise, coarse.times) for each in instantons]
    return Starts(noises, instantons[0].iterations, shifted), forks


def _is_nearly_stationary(event: Event, noise: PETSc.Vec) -> bool:
    try:
        if abs(event.gain(noise) - event.goal) > _LARGEST_MISS * event.goal:
            return False
        gradient = event.gradient()
    except SolveFailure:
        return False
    return gradient.dot(noise) > _LEAST_COSINE * gradient.norm() * noise.norm()
