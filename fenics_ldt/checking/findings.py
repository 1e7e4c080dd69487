"""Whether an estimate may be trusted at a given eps."""

from dataclasses import dataclass, replace
from math import exp, inf, log

from mpi4py import MPI

from ..errors import (
    AccuracyWarning,
    ConvergenceError,
    DegenerateInstantonError,
    Error,
    ModelError,
    NoLevel,
    held_warnings,
)
from ..events.system import find_minima
from ..files.journal import Journal
from ..instanton.exploration import SAMPLES_PER_ROUND
from ..instanton.search import Search
from ..laplace import formulas
from ..laplace.by_input import summarise
from ..laplace.event import Event
from ..laplace.flux import Flux
from ..laplace.minimum import Minimum
from ..laplace.outcome import Outcome
from ..prefactor.routes import require_room
from ..refinement.ladder import Budget, Ladder, finer_mesh, finer_steps
from ..refinement.multilevel import sources_of
from ..refinement.rungs import Rung
from ..sampling.adaptive import AdaptiveSampling, Request
from ..sampling.centres import Centre
from ..sampling.modes import Modes
from ..seam.abilities import TimeSteps, require
from ..seam.counts import OutOfWork
from ..seam.defaults import budget_of, has_extremes, sampler_of
from ..support.display import in_figures

_TOLERATED_FACTOR = 1.25  # Between two formulas, or a formula and sampling.
_LARGEST_FACTOR = 1.3  # Whatever the sampling error, so that what passes is within a third.
_TOLERATED_STEP_FACTOR = 1.1  # For halved steps, which show three quarters of a second-order scheme's error.
_TOLERATED_MISSING_FACTOR = 1.05  # From instantons that the estimate missed. More suggests still others.
_SMALLEST_GAP = 0.1  # Between an eigenvalue and 1. That mode is then three times as wide as the noise.
_LARGEST_PREFACTOR_ERROR = 0.1  # Under half of the tolerated factor.
_SAMPLING_TOLERANCE = 0.1  # At 95 %, as for `probability`.
_MESH_ERROR = 0.05  # Of the change on a finer mesh, at 95 %: a fifth of what is tolerated.
_MOST_MESH_WITNESSES = 200  # The text gives the error that is then left.
_LARGEST_SAMPLING_ERROR = 0.5  # Likewise. Rougher samples could not show the tolerated factor.


@dataclass(frozen=True)
class Finding:
    """One test of `Estimate.check`.

    Attributes
    ----------
    passed : bool
        Whether all is well.
    text : str
        What was seen.
    """

    passed: bool
    text: str


def findings_of(
    outcome: Outcome, eps: float, samples: int, seed: int
) -> tuple[dict[str, Finding], list[Minimum] | None]:
    """With the minima that should replace the estimate's, if the search has found more."""
    findings = {"formulas": _formulas(outcome, eps), "spectrum": _spectrum(outcome)}
    if any(each.spread for each in outcome.minima):
        doubts = formulas.doubts(outcome.minima, eps)
        text = " ".join(doubts).rstrip(".") or "the formula for the event's extent applies"
        findings["extent"] = Finding(not doubts, text)
    if steps := outcome.model.ability(TimeSteps):
        findings["time step"] = _time_step(outcome, steps, eps)
    with outcome.at_instanton("check"), held_warnings():
        event = Event(outcome.model, outcome.z, outcome.origin)
        settings = replace(outcome.settings, seed=seed)
        journal = Journal(None, outcome.model.layout)
        request = Request(event, eps, _SAMPLING_TOLERANCE, False, settings, MPI.COMM_SELF, journal)
        sampling = AdaptiveSampling(request, 0, samples * (64 if sampler_of(outcome.model).is_compiled else 4))
        finding = _sampling(outcome, request, sampling)
        if "mesh" in sources_of(outcome.model):
            findings["mesh"] = _mesh(outcome, request, sampling)
    findings["sampling"] = finding
    findings["search"], minima = _search(outcome, eps, samples, seed)
    return findings, minima


def _factor(log_ratio: float) -> str:
    return f"{exp(log_ratio):.3g}" if abs(log_ratio) < 700 else f"1e{log_ratio / log(10):.0f}"


def _formulas(outcome: Outcome, eps: float) -> Finding:
    """FORM is left out: it ignores curvature, so it differs even where the others are right."""
    try:
        logs = [
            formulas.total_log_probability(outcome.minima, eps, name) for name in formulas.METHODS if name != "form"
        ]
    except ModelError as error:
        return Finding(False, str(error).rstrip("."))
    if max(logs) >= 0:
        return Finding(False, f"the formulas give {_factor(max(logs))}, which is no probability")
    spread = max(logs) - min(logs)
    text = f"the second-order formulas differ by a factor {_factor(spread)}"
    return Finding(spread <= log(_TOLERATED_FACTOR), text)


def _spectrum(outcome: Outcome) -> Finding:
    error = outcome.minima[0].curvature.remainder.prefactor_error
    top = max(max(each.curvature.values.max(initial=0.0), each.curvature.remainder.largest) for each in outcome.minima)
    return Finding(
        top <= 1 - _SMALLEST_GAP and error <= _LARGEST_PREFACTOR_ERROR,
        f"no eigenvalue exceeds {top:.3g}, and the prefactor is known to {100 * error:.2g} %",
    )


def _time_step(outcome: Outcome, steps: TimeSteps, eps: float) -> Finding:
    if not steps.takes_any_steps:
        return Finding(False, "the steps cannot be halved, so their error is unknown: give the model its `dt`")
    times = steps.grid.times
    finer = finer_steps(outcome.model).build()
    budget_of(outcome.model).release_memory()
    try:
        with finer.session(outcome.parameters):
            require_room(finer, outcome.settings)
            event = Event(finer, outcome.z, finer.at_zero().value)
            guesses = [require(finer, TimeSteps, "check").grid.resampled(x, times) for x in outcome.noises]
            journal = Journal(None, finer.layout)
            minima = find_minima(event, replace(outcome.settings, starts=1), guesses, journal, MPI.COMM_SELF)
    except Error as error:
        return Finding(False, f"with halved steps: {error}")
    finally:
        budget_of(finer).release_memory()
    change = formulas.total_log_probability(minima, eps) - formulas.total_log_probability(outcome.minima, eps)
    return Finding(abs(change) <= log(_TOLERATED_STEP_FACTOR), f"halved steps change P by a factor {_factor(change)}")


def _discrete(minimum: Minimum) -> Minimum:
    """Without the noise within the steps, or the crossings between their ends."""
    spread = minimum.spread
    if isinstance(spread, Flux):
        slices = [replace(each, minima=list(map(_discrete, each.minima))) for each in spread.slices]
        spread = replace(spread, slices=slices, on_grid=True)
    return replace(minimum, curvature=replace(minimum.curvature, bridge_trace=0.0), spread=spread)


def _search_again(outcome: Outcome, eps: float, rounds: int, seed: int) -> tuple[Finding, list[Minimum] | None]:
    """For extremes: every piece, time and place is searched afresh, from other samples."""
    model = outcome.model
    settings = replace(outcome.settings, seed=outcome.settings.seed + seed + 1)
    journal = Journal(None, model.layout)
    with model.session(outcome.parameters), held_warnings() as caught:
        try:
            event = Event(model, outcome.z, outcome.origin)
            minima = find_minima(event, settings, [], journal, MPI.COMM_SELF, max(rounds, 2))
        except (ConvergenceError, DegenerateInstantonError) as error:
            return Finding(False, str(error).rstrip(".")), None
        summarise(model, minima)
    change = formulas.total_log_probability(minima, eps) - formulas.total_log_probability(outcome.minima, eps)
    text = f"a second search, from other samples, changes P by a factor {_factor(change)}"
    if change > log(_TOLERATED_STEP_FACTOR):
        return Finding(False, f"{text}: use this check's `estimate`"), minima
    doubts = [str(each.message).rstrip(".") for each in caught if each.category is AccuracyWarning]
    return Finding(not doubts, "; ".join([text, *doubts[:1]])), None


def _mesh(outcome: Outcome, request: Request, sampling: AdaptiveSampling) -> Finding:
    """By a few lines through the instantons, on the model and on its next level."""
    model = outcome.model
    try:
        level = finer_mesh(model)
    except NoLevel as obstacle:
        return Finding(True, f"not tested, as {obstacle}")
    try:
        log_probability = formulas.total_log_probability(outcome.minima, request.eps)
        witnesses = sampling.witnesses_through(list(map(Centre.of, outcome.minima)), log_probability)
        posed = Rung(request, witnesses, model, outcome.z, "as posed", 1.0)
        ladder = Ladder("mesh", request, witnesses, posed, outcome.z, log_probability, Budget(inf))
        change = ladder.first_change(_MESH_ERROR, _MOST_MESH_WITNESSES)
    except NoLevel as obstacle:
        return Finding(False, f"its error is unknown, as {obstacle}")
    text = f"with {level.name}, P changes by a factor {_factor(change.value)} +- {change.error:.0%}"
    return Finding(abs(change.value) <= log(_TOLERATED_FACTOR), text)


def _sampling(outcome: Outcome, request: Request, sampling: AdaptiveSampling) -> Finding:
    """By the lines of `probability`. They are of the discrete model, so the formula is taken for that."""
    eps = request.eps
    modes = Modes(request.event, [], eps, request.settings, unsolved_fails=False)
    try:
        modes.start_from(outcome.minima)
    except OutOfWork:
        return Finding(False, "there are too many ways to reach z for lines to cover them")
    sampling.by_lines(modes.centres)
    answer = sampling.answer
    if answer.unsolved > _SAMPLING_TOLERANCE / 2 or (sampling.watch.has_failed and answer.error == inf):
        cause = sampling.watch.explanation(MPI.COMM_SELF).rstrip(". ")
        return Finding(False, f"the solve failed for a part of the lines. {cause}")
    if not answer.error <= _LARGEST_SAMPLING_ERROR:
        return Finding(False, f"{sampling.solves} solves along lines are too rough to confirm it")
    sampled = answer.interval.log_probability
    ratio = sampled - formulas.total_log_probability(list(map(_discrete, outcome.minima)), eps)
    text = f"{sampling.solves} solves along lines give {in_figures(sampled)} +- {answer.error:.0%}"
    text += f", which is {_factor(ratio)} times P"
    return Finding(abs(ratio) <= min(log(_TOLERATED_FACTOR) + answer.error, log(_LARGEST_FACTOR)), text)


def _search(outcome: Outcome, eps: float, samples: int, seed: int) -> tuple[Finding, list[Minimum] | None]:
    """Sample where the event is common, and descend from the hits."""
    model = outcome.model
    rounds = max(samples // (5 * SAMPLES_PER_ROUND), 1)
    if has_extremes(model):
        return _search_again(outcome, eps, rounds, seed)
    with outcome.at_instanton("check"):
        event = Event(model, outcome.z, outcome.origin)
        search = Search(event, replace(outcome.settings, seed=seed), Journal(None, model.layout), MPI.COMM_SELF)
        try:
            minima = search.beyond(outcome.minima, rounds)
        except ConvergenceError as error:
            return Finding(False, str(error).rstrip(".")), None
        summarise(model, minima)
    new = len(minima) - len(outcome.minima)
    explorer = search.explorer
    change = formulas.total_log_probability(minima, eps) - formulas.total_log_probability(outcome.minima, eps)
    text = f"{explorer.samples} samples of strong noise, {explorer.hits} in the event, led to "
    if new:
        text += f"{new} more instanton(s), which multiply P by {_factor(change)}: use this check's `estimate`"
    else:
        text += "no other instanton"
    if search.failures:
        text += f"; a part of the event is unexplained: {str(search.failures[0]).rstrip('.')}"
    passed = change <= log(_TOLERATED_MISSING_FACTOR) and not search.failures
    return Finding(passed, text), minima if new else None
