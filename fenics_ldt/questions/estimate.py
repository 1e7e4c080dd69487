"""From a model and a threshold to an estimate."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, Unpack

import firedrake as fd
from mpi4py import MPI
from petsc4py import PETSc

from ..checking.roughness import warn_of_roughness
from ..checking.thinness import measure_depths
from ..errors import ConvergenceError, ModelError, warn_accuracy
from ..events.system import find_minima
from ..instanton.coarse import Starts, first_starts
from ..instanton.continuation import Continuation
from ..instanton.starts import NoResponse
from ..instanton.survey import Survey
from ..laplace.by_input import summarise
from ..laplace.event import Event, Tail
from ..laplace.settings import EstimateOptions, SearchOptions, Settings
from ..prefactor.routes import require_room
from ..results.estimate import Estimate
from ..results.solution import Solution
from ..seam.defaults import doubts_at, has_extremes, is_small
from ..seam.earlier_fields import open_task, resuming_earlier_fields
from ..seam.ensemble import across_groups, groups_of
from ..seam.model import Model, require_model
from ..support import checks
from ..support.checks import FilePath
from ..support.failures import collective_errors
from ..support.options import logged
from .guess import guessed_noises


def settings_from(options: Mapping[str, Any], model: Model | None = None) -> Settings:
    """Given the `model`, the tolerance follows that of C. A small model's further digits cost nothing, so they stay."""
    known = [each.name for each in fields(Settings)]
    for name in options.keys() - set(known):
        raise ModelError(f"There is no option `{name}`: the options are {', '.join(known)}.")
    settings = Settings(**{name: value for name, value in options.items() if name != "tolerance" or value is not None})
    if model is None or options.get("tolerance") is not None:
        return settings
    return settings if is_small(model) and settings.prefactor_tolerance is None else settings.following_prefactor()


@logged("Estimate")
def run_estimate(
    model: Model,
    z: float,
    origin: float,
    settings: Settings,
    guesses: list[PETSc.Vec],
    output: FilePath | None,
    groups: MPI.Comm,
) -> Estimate:
    """The model must be in session."""
    before = model.counts.copy()
    event = Event(model, z, origin)
    task = "estimate-symmetric" if settings.symmetry else "estimate"
    journal = open_task(output, model, task, z, settings.seed, bool(guesses))
    with settings.solving():
        minima = find_minima(event, settings, guesses, journal, groups)
        warn_of_roughness(model, minima)
        measure_depths(event, minima)
    summarise(model, minima)
    return Estimate(z, origin, minima, settings, dict(model.counts - before), model.parameters)


@resuming_earlier_fields
def estimate(
    model: Model,
    z: float,
    *,
    tail: Tail | None = None,
    eigenvalues: int | None = None,
    starts: int | None = None,
    guess: Solution | None = None,
    output: FilePath | None = None,
    ensemble: fd.Ensemble | None = None,
    **options: Unpack[SearchOptions],
) -> Estimate:
    """The probability that the observable F ends beyond z, for weak noise and without sampling::

        P ~ sqrt(eps / 2 pi) C exp(-I / eps),    C = (2 I det(Id - A))^(-1/2).

    The instanton eta is the most likely noise that reaches z: it minimises the rate `I = |eta|^2 / 2`
    subject to F(eta) = z. There, eta = lambda grad F, and A is lambda times the Hessian of F, with the
    direction of eta projected out. One estimate serves every eps. It is the method of Schorlepp, Tong, Grafke and
    Stadler (2023).

    Parameters
    ----------
    model : Model
        The equation, its noise and its observable: an `SPDE`, a `RandomPDE` or any other.
    z : float
        The level.
    tail : {"upper", "lower"}, optional
        Whether the event is F >= z or F <= z. The default is the side without the noise-free value of F.
        The side with it is not rare, and gets 1 minus the other's probability.
    eigenvalues : int, optional
        How many eigenvalues of A to compute. By default the count grows until C settles.
        With any count, the instanton is proved to be a minimum.
    starts : int, optional
        By default the search also tries the instantons' reflections and, for a small model, descents from
        random samples. 1 leaves these out, and is the fast way. More adds that many random starts, less one.
    guess : Estimate or Solution, optional
        An earlier result to start from. It may have other `times`, and the same noise on another mesh.
    output : path, optional
        A folder in which the work is saved as it goes. The same call goes on from it after a kill,
        on any number of ranks.
    ensemble : firedrake.Ensemble, optional
        Its groups share out the work, and each gets the whole result. Build the model on `ensemble.comm`.
    **options
        Any of those below.

    Other Parameters
    ----------------
    determinant : {"auto", "riccati", "eigenvalues"}
        The route to C: one sweep of the Riccati recursion at low rank, or eigenvalues and the traces of the rest.
        "auto" takes the first for an SPDE of more than 100 unknowns, unless a few probes suffice or
        `eigenvalues` is set.
    symmetry : bool, default False
        Whether to look for a continuous family of instantons, as a rotation or translation gives, and integrate along
        it. The symmetry may be slightly broken, as by a mesh.
    tolerance : float, optional
        The relative residual of the instanton, which iterative solvers follow too. The default is a tenth of
        `prefactor_tolerance`, and at most 1e-4. It is 1e-8 for a small model, unless you set `prefactor_tolerance`.
    prefactor_tolerance : float, default 1e-3
        The aim for the relative error of C. A miss warns if you set this, or if it exceeds 2 %.
    max_iterations : int, default 300
        For each instanton.
    max_actions : int, default 600
        The Hessian actions after which C is not refined further.
    seed : int, default 0
        Of random starts and probes.

    Returns
    -------
    Estimate
        Ask it for ``probability(eps)``, and whether to trust that with ``check(eps)``.

    Raises
    ------
    ModelError
        If an argument is wrong, the noise cannot move F, or `output` belongs to another model.
    ConvergenceError
        If no instanton is found. `probability` needs none.
    DegenerateInstantonError
        If the instantons form a continuous family, and `symmetry` is not set.
    """
    require_model(model)
    z = checks.finite_number("z", z)
    settings = settings_from({"tail": tail, "eigenvalues": eigenvalues, "starts": starts, **options}, model)
    with collective_errors(groups_of(ensemble)):
        require_room(model, settings)
        guesses = guessed_noises(guess, model)
    with model.session():
        groups = across_groups(ensemble, model, z, asdict(settings))
        return run_estimate(model, z, model.at_zero().value, settings, guesses, output, groups)


@resuming_earlier_fields
def find_instanton(
    model: Model,
    z: float,
    *,
    guess: Solution | None = None,
    output: FilePath | None = None,
    **options: Unpack[EstimateOptions],
) -> Solution:
    """The most likely noise that reaches z, without the prefactor::

        minimise I = |eta|^2 / 2    subject to    F(eta) = z.

    It follows one branch from the noise-free value. Without the spectrum, a saddle goes unnoticed.
    An observable with extremes needs the spectrum to find its best branch, time and place, so it gets an `estimate`.

    Parameters
    ----------
    model : Model
        The equation, its noise and its observable: an `SPDE`, a `RandomPDE` or any other.
    z : float
        The level.
    guess : Estimate or Solution, optional
        An earlier result to start from.
    output : path, optional
        A folder in which the work is saved as it goes. The same call goes on from it after a kill,
        on any number of ranks.
    **options
        Those of `estimate`, such as `tolerance` and `max_iterations`.

    Returns
    -------
    Solution
        With the `rate` I, the instanton's states, and sensitivities.

    Raises
    ------
    ModelError
        If an argument is wrong, or the noise cannot move F.
    ConvergenceError
        If no instanton is found.
    """
    require_model(model)
    z = checks.finite_number("z", z)
    settings = settings_from(options)
    if has_extremes(model):
        return estimate(model, z, guess=guess, output=output, **options)
    guesses = guessed_noises(guess, model)
    with model.session():
        before = model.counts.copy()
        journal = open_task(output, model, "estimate", z, settings.seed, bool(guesses))
        event = Event(model, z, model.at_zero().value)
        try:
            starts, spent, _ = Starts(guesses) if guesses else first_starts(event, settings, journal)
            instanton = Continuation(event, settings, journal).run(starts[0], "instanton-0", spent)
        except (ConvergenceError, NoResponse) as failure:
            raise Survey(event, failure, settings.seed).explained() from None
        for doubt in doubts_at(instanton.point()):
            warn_accuracy(doubt)
        return Solution(instanton, z, event.origin, dict(model.counts - before), model.parameters)
