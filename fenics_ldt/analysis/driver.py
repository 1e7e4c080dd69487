"""From a model and a threshold to an estimate."""

from dataclasses import asdict, fields
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ModelError
from ..files.journal import open_journal
from ..laplace.determinant.eigenvalues import require_room
from ..laplace.event import Event
from ..laplace.instanton.continuation import Continuation
from ..laplace.instanton.search import Search
from ..laplace.instanton.starts import InitialGuesses
from ..laplace.settings import Settings
from ..linalg.transfer import Parcel
from ..models.base import Model, require_model
from ..models.dynamic import DynamicModel
from ..models.ensemble import across_groups
from ..support import checks
from ..support.options import logged
from .result import Estimate
from .solution import Solution


def settings_from(options: dict[str, Any]) -> Settings:
    known = [each.name for each in fields(Settings)]
    for name in options.keys() - set(known):
        raise ModelError(f"There is no option `{name}`: the options are {', '.join(known)}.")
    return Settings(**options)


def _guessed_noises(guess: Any, model: Model) -> list[PETSc.Vec]:
    """The noises of an earlier result, which may lie on another time grid, or on another mesh with the same modes."""
    if guess is None:
        return []
    checks.instance("guess", guess, Solution, "the result of ldt.estimate or ldt.find_instanton")
    source = guess.model_for("guess", Model)
    theirs, own = source.layout.signature(), model.layout.signature()
    if isinstance(source, DynamicModel) and isinstance(model, DynamicModel):
        if [block[1:] for block in theirs] == [block[1:] for block in own]:
            twin = model.with_times(source.times).layout
            return [
                model.resampled(noise, source.times) for noise in Parcel.of(source.layout, guess.noises).vectors(twin)
            ]
    elif theirs == own:
        return Parcel.of(source.layout, guess.noises).vectors(model.layout)
    raise ModelError("`guess` has other noise modes than this model: leave it out.")


@logged("Estimate")
def run_estimate(
    model: Model, z: float, origin: float, settings: Settings, guesses: list[PETSc.Vec], output: Any, groups: MPI.Comm
) -> Estimate:
    """The model must be in session."""
    before = model.counts.copy()
    event = Event(model, z, origin)
    journal = open_journal(output, model.layout, "estimate", z, settings.seed, bool(guesses))
    minima = Search(event, settings, journal, groups).run(guesses)
    return Estimate(z, origin, minima, settings, dict(model.counts - before), model.parameters)


def estimate(
    model: Model,
    z: float,
    *,
    eigenvalues: int | None = None,
    starts: int | None = None,
    guess: Any = None,
    output: Any = None,
    ensemble: Any = None,
    **options: Any,
) -> Estimate:
    """Estimate P(F >= z) if z is above the noise-free value, and P(F <= z) if it is below.

    `eigenvalues` fixes their count, and `starts` searches for several instantons. With the folder
    `output`, a run that is killed goes on where it was. docs/api.md lists the further options.
    """
    require_model(model)
    z = checks.finite_number("z", z)
    settings = settings_from({"eigenvalues": eigenvalues, "starts": starts, **options})
    require_room(model, settings)
    with model.session():
        groups = across_groups(ensemble, model, z, asdict(settings))
        guesses = _guessed_noises(guess, model)
        return run_estimate(model, z, model.noise_free_value(), settings, guesses, output, groups)


def find_instanton(model: Model, z: float, *, guess: Any = None, output: Any = None, **options: Any) -> Solution:
    """The instanton and its rate alone, by continuation. Without the spectrum, a saddle goes unnoticed."""
    require_model(model)
    z, settings = checks.finite_number("z", z), settings_from(options)
    with model.session():
        before, guesses = model.counts.copy(), _guessed_noises(guess, model)
        journal = open_journal(output, model.layout, "estimate", z, settings.seed, bool(guesses))
        event = Event(model, z, model.noise_free_value())
        start = (guesses or InitialGuesses(event, settings.seed).starts())[0]
        instanton = Continuation(event, settings, journal).run(start, "instanton-0")
        return Solution(instanton, z, event.origin, dict(model.counts - before), model.parameters)
