"""Whether an estimate may be trusted at a given eps."""

from dataclasses import dataclass, field, replace
from math import exp, log
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from ..errors import (
    AccuracyWarning,
    ConvergenceError,
    DegenerateInstantonError,
    Error,
    ModelError,
    held_warnings,
    warn_accuracy,
)
from ..events.cover import mixture
from ..events.flux import Flux
from ..events.system import find_minima
from ..files.journal import Journal
from ..instanton.exploration import SAMPLES_PER_ROUND
from ..instanton.search import Search
from ..laplace import formulas
from ..laplace.by_input import summarise
from ..laplace.event import Event
from ..laplace.minimum import Minimum
from ..models.base import Model, warn_of_strength
from ..models.dynamic import DynamicModel
from ..prefactor.eigenvalues import require_room
from ..sampling.importance import ImportanceSampler
from ..support import checks, limits
from ..support.display import table_as_html, table_as_text

if TYPE_CHECKING:
    from ..results.estimate import Estimate

_TOLERATED_FACTOR = 1.25
_TOLERATED_STEP_FACTOR = 1.1
_LARGEST_FACTOR = 1.3  # Whatever the sampling error, so that what passes is within a third.
_TOLERATED_MISSING_FACTOR = 1.05
_SMALLEST_GAP = 0.1
_LARGEST_PREFACTOR_ERROR = 0.1
_LARGEST_SAMPLING_ERROR = 0.3


@dataclass(frozen=True)
class Finding:
    passed: bool
    text: str


@dataclass(frozen=True)
class Check:
    """The result of `Estimate.check`. It is true if all findings passed.

    Attributes
    ----------
    findings : dict
        "formulas", "spectrum", "time step", "sampling" and "search", each with `passed` and `text`. An event that
        ranges over time, space, a family or a corner adds "extent".
    estimate : Estimate
        The checked estimate, with any further instantons that the search found.
    """

    findings: dict[str, Finding]
    estimate: "Estimate" = field(repr=False, compare=False)

    @property
    def troubles(self) -> list[str]:
        return [name for name, finding in self.findings.items() if not finding.passed]

    @property
    def ok(self) -> bool:
        return not self.troubles

    def __bool__(self) -> bool:
        return self.ok

    def _rows(self) -> dict[str, str]:
        return {name: f"{'ok     ' if each.passed else 'TROUBLE'} {each.text}" for name, each in self.findings.items()}

    def __str__(self) -> str:
        return table_as_text(self._rows(), 10)

    def _repr_html_(self) -> str:
        return table_as_html("Check", self._rows())


def check(estimate: "Estimate", model: Model, eps: float, samples: int, seed: int) -> Check:
    eps = checks.positive_number("eps", eps)
    samples = checks.whole_number("samples", samples, least=2, most=limits.SAMPLES)
    seed = checks.whole_number("seed", seed, least=0)
    warn_of_strength(model.has_laws, eps)
    findings = {"formulas": _formulas(estimate, eps), "spectrum": _spectrum(estimate)}
    if any(each.spread for each in estimate.minima):
        doubts = formulas.doubts(estimate.minima, eps)
        findings["extent"] = Finding(
            not doubts, " ".join(doubts).rstrip(".") or "the formula for the event's extent applies"
        )
    if isinstance(model, DynamicModel):
        findings["time step"] = _time_step(estimate, model, eps)
    findings["sampling"] = _sampling(estimate, model, eps, samples, seed)
    findings["search"], completed = _search(estimate, model, eps, samples, seed)
    result = Check(findings, completed)
    if not result:
        reasons = "; ".join(f"{name}: {findings[name].text}" for name in result.troubles)
        warn_accuracy(
            f"Do not trust this estimate at eps = {eps:g}. {reasons}. ldt.subset_simulation needs no asymptotics."
        )
    return result


def _factor(log_ratio: float) -> str:
    return f"{exp(log_ratio):.3g}" if abs(log_ratio) < 700 else f"1e{log_ratio / log(10):.0f}"


def _formulas(estimate: "Estimate", eps: float) -> Finding:
    """FORM is left out: it ignores curvature, so it differs even where the others are right."""
    try:
        logs = [
            formulas.total_log_probability(estimate.minima, eps, name) for name in formulas.METHODS if name != "form"
        ]
    except ModelError as error:
        return Finding(False, str(error).rstrip("."))
    if max(logs) >= 0:
        return Finding(False, f"the formulas give {_factor(max(logs))}, which is no probability")
    spread = max(logs) - min(logs)
    return Finding(spread <= log(_TOLERATED_FACTOR), f"the second-order formulas differ by a factor {_factor(spread)}")


def _spectrum(estimate: "Estimate") -> Finding:
    top = max(max(each.curvature.values.max(initial=0.0), each.curvature.remainder.largest) for each in estimate.minima)
    return Finding(
        top <= 1 - _SMALLEST_GAP and estimate.prefactor_error <= _LARGEST_PREFACTOR_ERROR,
        f"no eigenvalue exceeds {top:.3g}, and the prefactor is known to {100 * estimate.prefactor_error:.2g} %",
    )


def _time_step(estimate: "Estimate", model: DynamicModel, eps: float) -> Finding:
    if not model.takes_any_steps:
        return Finding(False, "the steps cannot be halved, so their error is unknown: give the model its `dt`")
    steps = len(model.times) - 1
    finer = model.with_times(np.interp(np.arange(2 * steps + 1) / 2, np.arange(steps + 1), model.times))
    model.release_memory()
    try:
        with finer.session(estimate.parameters):
            require_room(finer, estimate.settings)
            event = Event(finer, estimate.z, finer.noise_free_value())
            guesses = [finer.resampled(x, model.times) for x in estimate.noises]
            journal = Journal(None, finer.layout)
            minima = find_minima(event, replace(estimate.settings, starts=1), guesses, journal, MPI.COMM_SELF)
    except Error as error:
        return Finding(False, f"with halved steps: {error}")
    finally:
        finer.release_memory()
    change = formulas.total_log_probability(minima, eps) - formulas.total_log_probability(estimate.minima, eps)
    return Finding(abs(change) <= log(_TOLERATED_STEP_FACTOR), f"halved steps change P by a factor {_factor(change)}")


def _discrete(minimum: Minimum) -> Minimum:
    """Without the noise within the steps, or the crossings between their ends."""
    spread = minimum.spread
    if isinstance(spread, Flux):
        slices = [replace(each, minima=list(map(_discrete, each.minima))) for each in spread.slices]
        spread = replace(spread, slices=slices, on_grid=True)
    return replace(minimum, curvature=replace(minimum.curvature, bridge_trace=0.0), spread=spread)


def _search_again(estimate: "Estimate", model: Model, eps: float, rounds: int, seed: int) -> tuple[Finding, "Estimate"]:
    """For extremes: every piece, time and place is searched afresh, from other samples."""
    settings = replace(estimate.settings, seed=estimate.settings.seed + seed + 1)
    journal = Journal(None, model.layout)
    with model.session(estimate.parameters), held_warnings() as caught:
        try:
            event = Event(model, estimate.z, estimate.noise_free_value)
            minima = find_minima(event, settings, [], journal, MPI.COMM_SELF, max(rounds, 2))
        except (ConvergenceError, DegenerateInstantonError) as error:
            return Finding(False, str(error).rstrip(".")), estimate
        summarise(model, minima)
    change = formulas.total_log_probability(minima, eps) - formulas.total_log_probability(estimate.minima, eps)
    text = f"a second search, from other samples, changes P by a factor {_factor(change)}"
    if change > log(_TOLERATED_STEP_FACTOR):
        return Finding(False, f"{text}: use this check's `estimate`"), estimate.with_minima(minima)
    doubts = [str(each.message).rstrip(".") for each in caught if each.category is AccuracyWarning]
    return Finding(not doubts, "; ".join([text, *doubts[:1]])), estimate


def _sampling(estimate: "Estimate", model: Model, eps: float, samples: int, seed: int) -> Finding:
    """The samples are of the discrete model, so the formula is taken for that."""
    discrete = list(map(_discrete, estimate.minima))
    with estimate.at_instanton("check", Model), model.pinned(None):
        centres = mixture(model, estimate.minima, estimate.z, estimate.settings, eps, samples)
        if centres.doubts:
            return Finding(False, centres.doubts[0].rstrip("."))
        sampler = ImportanceSampler(model, centres, estimate.z, eps, seed)
        is_cheap = model.sampler().is_compiled
        for count in samples * 4 ** np.arange(4 if is_cheap else 2):
            sampled, _ = sampler.run(int(count), 0.95, 0, MPI.COMM_SELF, Journal(None, model.layout))
            ratio = sampled.log_probability - formulas.total_log_probability(discrete, eps)
            nearest = np.clip(abs(ratio), log(_TOLERATED_FACTOR if is_cheap else _LARGEST_FACTOR), log(_LARGEST_FACTOR))
            if not abs(abs(ratio) - nearest) < 2 * sampled.relative_error or sampled.failures:
                break
    if sampled.failures or not sampled.hits:
        text = f"of {count} importance samples, {sampled.hits} hit and {sampled.failures} failed. {sampled.failure}"
        return Finding(False, text.rstrip(". "))
    text = f"{count} importance samples give {_factor(ratio)} times P, +- {sampled.relative_error:.0%}"
    if sampled.relative_error > _LARGEST_SAMPLING_ERROR:
        return Finding(False, f"{text}, too rough to confirm it")
    return Finding(abs(ratio) <= min(log(_TOLERATED_FACTOR) + 2 * sampled.relative_error, log(_LARGEST_FACTOR)), text)


def _search(estimate: "Estimate", model: Model, eps: float, samples: int, seed: int) -> tuple[Finding, "Estimate"]:
    """Sample where the event is common, and descend from the hits."""
    rounds = max(samples // (5 * SAMPLES_PER_ROUND), 1)
    if model.has_extremes:
        return _search_again(estimate, model, eps, rounds, seed)
    with estimate.at_instanton("check", Model):
        event = Event(model, estimate.z, estimate.noise_free_value)
        search = Search(event, replace(estimate.settings, seed=seed), Journal(None, model.layout), MPI.COMM_SELF)
        try:
            minima = search.beyond(estimate.minima, rounds)
        except ConvergenceError as error:
            return Finding(False, str(error).rstrip(".")), estimate
        summarise(model, minima)
    new = len(minima) - len(estimate.minima)
    explorer = search.explorer
    change = formulas.total_log_probability(minima, eps) - formulas.total_log_probability(estimate.minima, eps)
    text = f"{explorer.samples} samples of strong noise, {explorer.hits} in the event, led to "
    if new:
        text += f"{new} more instanton(s), which multiply P by {_factor(change)}: use this check's `estimate`"
    else:
        text += "no other instanton"
    if search.failures:
        text += f"; a part of the event is unexplained: {str(search.failures[0]).rstrip('.')}"
    passed = change <= log(_TOLERATED_MISSING_FACTOR) and not search.failures
    return Finding(passed, text), estimate.with_minima(minima) if new else estimate
