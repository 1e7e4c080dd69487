"""Whether an estimate may be trusted at a given eps."""

from dataclasses import dataclass, replace
from math import exp, log
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from ..errors import Error, ModelError, warn_accuracy
from ..files.journal import Journal
from ..laplace import formulas
from ..laplace.determinant.eigenvalues import require_room
from ..laplace.event import Event
from ..laplace.instanton.search import Search
from ..models.base import Model
from ..models.dynamic import DynamicModel
from ..sampling.importance import ImportanceSampler
from ..support import checks

if TYPE_CHECKING:
    from .result import Estimate

_TOLERATED_FACTOR = 1.25
_TOLERATED_STEP_FACTOR = 1.1
_SMALLEST_GAP = 0.1
_LARGEST_PREFACTOR_ERROR = 0.1
_LARGEST_SAMPLING_ERROR = 0.3


@dataclass(frozen=True)
class Finding:
    passed: bool
    text: str


@dataclass(frozen=True)
class Check:
    """True if all findings passed. Their names are "formulas", "spectrum", "time step" and "sampling"."""

    findings: dict[str, Finding]

    @property
    def troubles(self) -> list[str]:
        return [name for name, finding in self.findings.items() if not finding.passed]

    @property
    def ok(self) -> bool:
        return not self.troubles

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return "\n".join(
            f"{name:<10} {'ok     ' if finding.passed else 'TROUBLE'} {finding.text}"
            for name, finding in self.findings.items()
        )


def check(estimate: "Estimate", model: Model, eps: float, samples: int, seed: int) -> Check:
    eps = checks.positive_number("eps", eps)
    samples, seed = (checks.whole_number("samples", samples, least=2), checks.whole_number("seed", seed, least=0))
    findings = {"formulas": _formulas(estimate, eps), "spectrum": _spectrum(estimate)}
    if isinstance(model, DynamicModel):
        findings["time step"] = _time_step(estimate, model, eps)
    findings["sampling"] = _sampling(estimate, model, eps, samples, seed)
    result = Check(findings)
    if not result:
        reasons = "; ".join(f"{name}: {findings[name].text}" for name in result.troubles)
        warn_accuracy(f"Do not trust this estimate at eps = {eps:g}. {reasons}.")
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
    spread = max(logs) - min(logs)
    return Finding(spread <= log(_TOLERATED_FACTOR), f"the second-order formulas differ by a factor {_factor(spread)}")


def _spectrum(estimate: "Estimate") -> Finding:
    top = max(max(each.curvature.values.max(initial=0.0), each.curvature.remainder.largest) for each in estimate.minima)
    return Finding(
        top <= 1 - _SMALLEST_GAP and estimate.prefactor_error <= _LARGEST_PREFACTOR_ERROR,
        f"no eigenvalue exceeds {top:.3g}, and the prefactor is known to {100 * estimate.prefactor_error:.2g} %",
    )


def _time_step(estimate: "Estimate", model: DynamicModel, eps: float) -> Finding:
    steps = len(model.times) - 1
    finer = model.with_times(np.interp(np.arange(2 * steps + 1) / 2, np.arange(steps + 1), model.times))
    model.release_memory()
    try:
        with finer.session(estimate.parameters):
            require_room(finer, estimate.settings)
            event = Event(finer, estimate.z, finer.noise_free_value())
            search = Search(event, replace(estimate.settings, starts=None), Journal(None, finer.layout), MPI.COMM_SELF)
            minima = search.run([finer.resampled(noise, model.times) for noise in estimate.noises])
    except Error as error:
        return Finding(False, f"with halved steps: {error}")
    change = formulas.total_log_probability(minima, eps) - formulas.total_log_probability(estimate.minima, eps)
    return Finding(abs(change) <= log(_TOLERATED_STEP_FACTOR), f"halved steps change P by a factor {_factor(change)}")


def _sampling(estimate: "Estimate", model: Model, eps: float, samples: int, seed: int) -> Finding:
    with estimate.at_instanton("check", Model):
        sampler = ImportanceSampler(model, estimate.minima, estimate.z, eps, seed)
        sampled, _ = sampler.run(samples, 0.95, 0, MPI.COMM_SELF, Journal(None, model.layout))
    if sampled.failures or not sampled.hits:
        return Finding(False, f"of {samples} importance samples, {sampled.hits} hit and {sampled.failures} failed")
    ratio = sampled.log_probability - formulas.total_log_probability(estimate.minima, eps)
    text = f"{samples} importance samples give {_factor(ratio)} times P, +- {sampled.relative_error:.0%}"
    if sampled.relative_error > _LARGEST_SAMPLING_ERROR:
        return Finding(False, f"{text}, too rough to confirm it")
    return Finding(abs(ratio) <= log(_TOLERATED_FACTOR) + 2 * sampled.relative_error, text)
