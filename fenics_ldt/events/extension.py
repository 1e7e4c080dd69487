"""An estimate's minima, with more eigenvalues."""

from dataclasses import replace

from mpi4py import MPI

from ..errors import ModelError
from ..files.journal import Journal
from ..laplace.by_input import summarise
from ..laplace.event import Event
from ..laplace.flux import Flux
from ..laplace.minimum import Minimum
from ..laplace.outcome import Outcome
from ..laplace.settings import Settings
from ..prefactor.determinant import DEGENERATE, Determinant
from ..prefactor.routes import require_room
from .system import find_minima


def extended(outcome: Outcome, eigenvalues: int) -> tuple[list[Minimum], Settings]:
    model = outcome.model
    is_whole = outcome.minima[0].curvature.remainder.whole_error is not None
    route = "riccati" if is_whole else outcome.settings.determinant
    settings = replace(outcome.settings, eigenvalues=eigenvalues, determinant=route)
    with outcome.at_instanton("extend"):
        require_room(model, settings)
        journal = Journal(None, model.layout)
        if not any(isinstance(each.spread, Flux) for each in outcome.minima):
            return [_extended(each, settings, journal) for each in outcome.minima], settings
        minima = find_minima(Event(model, outcome.z, outcome.origin), settings, outcome.noises, journal, MPI.COMM_SELF)
        summarise(model, minima)
        return minima, settings


def _extended(minimum: Minimum, settings: Settings, journal: Journal) -> Minimum:
    instanton = minimum.instanton
    known = minimum.curvature
    determinant = Determinant(instanton.point(), instanton.multiplier, settings, journal, "", excluded=known.excluded)
    determinant.spectrum.values = known.values
    determinant.spectrum.vectors = known.vectors
    if determinant.top() >= 1 - DEGENERATE:
        raise ModelError("A further eigenvalue is at or above 1, so this is a saddle: run ldt.estimate again.")
    return replace(minimum, curvature=determinant.finish())
