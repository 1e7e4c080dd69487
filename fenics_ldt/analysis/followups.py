"""Independent routes to an estimate's answer: the Riccati equation and importance sampling."""

from typing import Any

from ..errors import warn_accuracy
from ..files.journal import open_journal
from ..laplace.determinant.riccati import RiccatiResult, require_room, solve_riccati
from ..laplace.instanton.search import first_group_s
from ..models.base import Model
from ..models.dynamic import DynamicModel
from ..models.ensemble import across_groups
from ..sampling.importance import ImportanceSampler
from ..sampling.result import SampledProbability, report_failures
from ..support import checks
from .result import Estimate, require_estimate

_FEW_EFFECTIVE_SAMPLES = 10


def riccati(estimate: Estimate) -> RiccatiResult:
    """The dominant instanton's prefactor and final covariance, from dense n-by-n matrices."""
    require_estimate(estimate)
    require_room(estimate.model_for("riccati", DynamicModel))
    with estimate.at_instanton("riccati") as model:
        return solve_riccati(model, estimate.minima[0].instanton)


def importance_sampling(
    estimate: Estimate,
    eps: float = 1.0,
    samples: int = 1000,
    seed: int = 0,
    *,
    confidence: float = 0.95,
    paths: int = 0,
    times: Any = None,
    ensemble: Any = None,
    output: Any = None,
) -> SampledProbability:
    """An unbiased probability from samples around the instantons.

    `paths` keeps that many of the samples that reach z, at `times`, with their `weights`.
    """
    require_estimate(estimate)
    eps, confidence = checks.positive_number("eps", eps), checks.fraction("confidence", confidence)
    samples, seed = checks.whole_number("samples", samples), checks.whole_number("seed", seed, least=0)
    paths = checks.whole_number("paths", paths, least=0)
    model: Any = estimate.model_for("paths" if paths else "importance_sampling", DynamicModel if paths else Model)
    instants = model.instants(times) if paths else []
    with estimate.at_instanton("importance_sampling", Model):
        groups = across_groups(ensemble, model, estimate.z, eps, samples, seed, paths)
        minima = first_group_s(estimate.minima, model, groups)
        proposal = [len(each.curvature.values) for each in minima]
        journal = open_journal(output, model.layout, "importance", estimate.z, proposal, eps, samples, seed, paths)
        sampler = ImportanceSampler(model, minima, estimate.z, eps, seed)
        result, tally = sampler.run(samples, confidence, paths, groups, journal)
        if paths:
            result = sampler.with_paths(result, tally, instants)
    report_failures(result.failures, samples)
    if result.effective_sample_size < _FEW_EFFECTIVE_SAMPLES:
        warn_accuracy(
            f"The effective sample size is {result.effective_sample_size:.1f}, so even the interval is "
            "unreliable: raise `samples`."
        )
    elif result.probability == 0:
        warn_accuracy("The probability underflows a float: use `log_probability` and `relative_error`.")
    return result
