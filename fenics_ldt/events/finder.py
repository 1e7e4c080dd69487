"""Instantons of an observable's smooth pieces."""

from dataclasses import replace
from itertools import count

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ConvergenceError, ModelError, SolveFailure
from ..files.journal import Journal
from ..instanton.coarse import first_starts
from ..instanton.continuation import Continuation
from ..instanton.search import Search
from ..instanton.survey import Survey
from ..laplace.event import Event
from ..laplace.minimum import Instanton, Minimum
from ..laplace.settings import Settings
from ..models.mapped import MappedModel
from ..observables.pieces import Pin
from ..support.progress import quiet

_LOOSE_TOLERANCE = 1e-3  # The rate's error is about its square.
_LOOSE_PREFACTOR_TOLERANCE = 0.02  # A miss of this warns in any estimate.
_USEFUL_GAIN = 0.1


class Finder:
    """Its methods leave the model pinned."""

    def __init__(self, model: MappedModel, z: float, sign: float, settings: Settings, journal: Journal) -> None:
        self.model = model
        self.z = z
        self.sign = sign
        self.settings = settings
        self._journal = journal
        self._numbers = count()

    def event(self, pin: Pin, origin: float | None = None) -> Event:
        self.model.aim(pin)
        return Event(self.model, self.z, self.model.noise_free_value() if origin is None else origin)

    def journal(self, pin: Pin) -> Journal:
        """A new one each time, since a piece may have several instantons."""
        return self._journal.within(f"{next(self._numbers)}-piece-{pin.piece}-time-{pin.time}-site-{pin.site}")

    def search(self, event: Event, settings: Settings | None = None) -> Search:
        assert self.model.pin is not None
        return Search(event, settings or self.settings, self.journal(self.model.pin), MPI.COMM_SELF)

    def all_minima(self, event: Event, guesses: list[PETSc.Vec], rounds: int | None) -> list[Minimum]:
        """As for a smooth model. More than one of `rounds` samples for others, as `check` does."""
        minima = self.search(event).run([each for each in guesses if event.gain_or_nan(each) > event.goal / 2])
        return self.search(event).beyond(minima, rounds) if rounds and rounds > 1 else minima

    def minima(self, event: Event, start: PETSc.Vec, is_minor: bool = False) -> list[Minimum]:
        """Those that one start leads to. A minor one needs no more than a rough prefactor."""
        settings = self.settings
        if is_minor and settings.prefactor_tolerance is None:
            settings = replace(
                settings, tolerance=max(settings.tolerance, 1e-5), prefactor_tolerance=_LOOSE_PREFACTOR_TOLERANCE
            )
        with quiet():
            return self.search(event, settings).around(start)

    def instanton(self, event: Event, starts: list[PETSc.Vec]) -> Instanton:
        """To a loose tolerance and without its spectrum, from the best of these starts or else from zero."""
        assert self.model.pin is not None
        journal = self.journal(self.model.pin)
        settings = replace(self.settings, tolerance=max(self.settings.tolerance, _LOOSE_TOLERANCE))
        with quiet():
            start = self.model.layout.vector(0.0) if journal.has("instanton") else self._start(event, starts, journal)
            return Continuation(event, settings, journal).run(start, "instanton")

    def _start(self, event: Event, starts: list[PETSc.Vec], journal: Journal) -> PETSc.Vec:
        gains = [(gain, start) for start in starts if (gain := event.gain_or_nan(start)) > _USEFUL_GAIN * event.goal]
        if gains:
            return _projected(event, max(gains, key=lambda pair: pair[0])[1])
        try:
            return first_starts(event, self.settings, journal).noises[0]
        except (ConvergenceError, ModelError) as failure:
            survey = Survey(event, failure, self.settings.seed)
            if not survey.hits:
                raise survey.explained() from None
            return _projected(event, survey.hits[0])


def _projected(event: Event, start: PETSc.Vec) -> PETSc.Vec:
    """The instanton of the event's linearisation, if that is nearly one of the event itself."""
    try:
        gain = event.gain(start)
        gradient = event.gradient()
    except SolveFailure:
        return start
    other = gradient * ((event.goal - gain + gradient.dot(start)) / (gradient.dot(gradient) or 1.0))
    return other if abs(event.gain_or_nan(other) - event.goal) < 0.1 * event.goal else start
