"""A large model's first starts: its instantons on a coarser time grid, where most of the way is cheaply done."""

import warnings
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ...errors import AccuracyWarning, ConvergenceError, SolveFailure
from ...files.journal import Journal
from ...models.dynamic import DynamicModel
from ...models.field_model import FieldModel
from ...support.progress import report
from ..event import Event
from ..settings import Settings
from .continuation import Continuation
from .starts import InitialGuesses, NoResponse, warn_of_ringing

_COARSENING, _FEWEST_STEPS = 4, 4
_TOLERANCE = 1e-3
_LARGEST_MISS, _LEAST_COSINE = 0.2, 0.95


def first_starts(event: Event, settings: Settings, journal: Journal) -> tuple[list[PETSc.Vec], int]:
    """The starts, and the iterations that the first has taken already.

    Coarse steps may have other instantons. So theirs count only if they are nearly the model's own.
    """
    model, coarse_journal = event.model, journal.within("coarse")
    warn_of_ringing(event)
    has_begun_without = journal.has("instanton-0") and not coarse_journal.has("instanton-0")
    is_suited = isinstance(model, FieldModel) and not model.is_small and len(model.times) > _COARSENING * _FEWEST_STEPS
    if is_suited and isinstance(model, FieldModel) and model.takes_any_steps and not has_begun_without:
        instantons, forks, iterations = _on_coarse_steps(model, event, settings, coarse_journal)
        if instantons and all(_is_nearly_stationary(event, each) for each in instantons):
            return instantons + forks, iterations
        report("coarse steps gave no usable start")
    return InitialGuesses(event, settings.seed).starts(), 0


def _on_coarse_steps(
    model: DynamicModel, event: Event, settings: Settings, journal: Journal
) -> tuple[list[PETSc.Vec], list[PETSc.Vec], int]:
    # Counted from the end, where an instanton changes fastest.
    coarse = model.with_times(np.union1d(model.times[::-_COARSENING], model.times[0]))
    model.release_memory()
    settings = replace(settings, tolerance=max(settings.tolerance, _TOLERANCE))
    journal, instantons, forks = Journal(journal.folder, coarse.layout), [], []
    try:
        with warnings.catch_warnings(), coarse.session():
            warnings.simplefilter("ignore", AccuracyWarning)
            origin = coarse.noise_free_value()
            if abs(origin - event.origin) > _LARGEST_MISS * event.goal:
                return [], [], 0
            shifted = Event(coarse, origin + event.sign * event.goal, origin)
            for index, start in enumerate(InitialGuesses(shifted, settings.seed).starts()):
                continuation = Continuation(shifted, settings, journal)
                instantons.append(continuation.run(start, f"instanton-{index}"))
                forks += [model.resampled(fork, coarse.times) for fork in continuation.forks]
    except (ConvergenceError, NoResponse):
        return [], [], 0
    finally:
        model.counts.update(coarse.counts)
        coarse.release_memory()
    return [model.resampled(each.noise, coarse.times) for each in instantons], forks, instantons[0].iterations


def _is_nearly_stationary(event: Event, noise: PETSc.Vec) -> bool:
    try:
        if abs(event.gain(noise) - event.goal) > _LARGEST_MISS * event.goal:
            return False
        gradient = event.gradient()
    except SolveFailure:
        return False
    return gradient.dot(noise) > _LEAST_COSINE * gradient.norm() * noise.norm()
