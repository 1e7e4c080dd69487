"""Instantons of an observable's smooth pieces."""

from dataclasses import replace
from itertools import count

import numpy as np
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
from ..observables.pieces import Pin
from ..seam.abilities import Branches, require
from ..seam.model import Model, Point
from ..support.progress import quiet

_LOOSE_TOLERANCE = 1e-3  # The rate's error is about its square.
_LOOSE_PREFACTOR_TOLERANCE = 0.02  # A miss of this warns in any estimate.
_USEFUL_RESPONSE = 0.1  # Of the way to z. A start that covers less is no better than one from zero.


class Finder:
    """`model` is the user's, and each event is of one of its `branches`."""

    def __init__(self, model: Model, z: float, sign: float, settings: Settings, journal: Journal) -> None:
        self.model = model
        self.branches = require(model, Branches, "A maximum or minimum")
        self.z = z
        self.sign = sign
        self.settings = settings
        self._journal = journal
        self._numbers = count()

    def event(self, pin: Pin, origin: float | None = None) -> Event:
        branch = self.branches.branch(pin)
        return Event(branch, self.z, branch.at_zero().value if origin is None else origin)

    def shortfalls(self, point: Point, indices: list[int] | None = None) -> np.ndarray:
        """What the point's piece lacks to reach z, by time and site."""
        return self.sign * (self.z - self.branches.profiles(point, indices))

    def journal(self, pin: Pin | None) -> Journal:
        """A new one each time, since a piece may have several instantons."""
        assert pin is not None
        return self._journal.within(f"{next(self._numbers)}-piece-{pin.piece}-time-{pin.time}-site-{pin.site}")

    def search(self, event: Event, settings: Settings | None = None) -> Search:
        return Search(event, settings or self.settings, self.journal(event.model.pin), MPI.COMM_SELF)

    def all_minima(self, event: Event, guesses: list[PETSc.Vec], rounds: int | None) -> list[Minimum]:
        """As for a smooth model. More than one of `rounds` samples for others, as `check` does."""
        minima = self.search(event).run([each for each in guesses if event.response_or_nan(each) > event.margin / 2])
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
        journal = self.journal(event.model.pin)
        settings = replace(self.settings, tolerance=max(self.settings.tolerance, _LOOSE_TOLERANCE))
        with quiet():
            start = self.model.layout.vector(0.0) if journal.has("instanton") else self._start(event, starts, journal)
            return Continuation(event, settings, journal).run(start, "instanton")

    def _start(self, event: Event, starts: list[PETSc.Vec], journal: Journal) -> PETSc.Vec:
        responses = [
            (response, start)
            for start in starts
            if (response := event.response_or_nan(start)) > _USEFUL_RESPONSE * event.margin
        ]
        if responses:
            return _projected(event, max(responses, key=lambda pair: pair[0])[1])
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
        here = event.at(start)
        gradient = here.gradient()
    except SolveFailure:
        return start
    other = gradient * ((event.margin - here.response + gradient.dot(start)) / (gradient.dot(gradient) or 1.0))
    return other if abs(event.response_or_nan(other) - event.margin) < 0.1 * event.margin else start
