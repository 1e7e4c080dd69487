"""Importance sampling around an estimate's instantons."""

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, warn_accuracy
from ..laplace.event import Tail, sign_of
from ..laplace.exchange import from_first_group
from ..laplace.flux import Flux
from ..laplace.spreads import HomogeneousField, Patch
from ..results.estimate import Estimate, require_estimate
from ..sampling.batches import open_sampling
from ..sampling.cover import mixture
from ..sampling.failures import Unsolved, failed_value, report_failures
from ..sampling.grid import warn_of_missed_crossings
from ..sampling.importance import ImportanceSampler
from ..sampling.result import SampledProbability
from ..seam.abilities import States, require
from ..seam.defaults import inputs_of, warn_of_strength
from ..seam.ensemble import across_groups, groups_of
from ..support import checks, limits
from ..support.checks import FilePath
from ..support.failures import collective_errors

_FEW_EFFECTIVE_SAMPLES = 10  # With fewer, the weights' variance is itself a guess.


def importance_sampling(
    estimate: Estimate,
    eps: float = 1.0,
    samples: int = 1000,
    seed: int = 0,
    *,
    tail: Tail | None = None,
    unsolved: Unsolved = "unknown",
    confidence: float = 0.95,
    paths: int = 0,
    times: ArrayLike | None = None,
    ensemble: fd.Ensemble | None = None,
    output: FilePath | None = None,
) -> SampledProbability:
    """An unbiased probability, from samples around the instantons::

        P = mean of [F(sqrt(eps) x) beyond z] phi(x) / q(x),    x drawn from q.

    phi is the standard normal density, and q is a mixture with one Gaussian for each instanton: for a maximum over
    time or space, at all likely times and places. It corrects the Laplace formula near the instantons that were found,
    but cannot show that one was missed: `Estimate.check` looks for that, and `subset_simulation` needs none.

    Parameters
    ----------
    estimate : Estimate
        It gives the model, z and the instantons.
    eps : float
        The strength of the noise.
    samples : int
        Each takes one forward solve.
    seed : int
        It gives the same result on any number of ranks.
    tail : {"upper", "lower"}, optional
        Whether the event is F >= z or F <= z. The default is the estimate's.
    unsolved : {"unknown", "fails"}
        What a noise without a solution means. By default it widens the interval, with a warning. With "fails" it is in
        the event, as in a runaway or a collapse.
    confidence : float
        Of the interval.
    paths : int
        Keep this many of the samples that reach z, with their weights.
    times : array_like, optional
        At which the paths are kept. The default is the model's grid.
    ensemble : firedrake.Ensemble, optional
        Its groups share out the work, and each gets the whole result. Build the model on `ensemble.comm`.
    output : path, optional
        A folder in which the work is saved as it goes. The same call goes on from it after a kill,
        on any number of ranks.

    Returns
    -------
    SampledProbability
        With `probability`, `interval`, `relative_error`, `effective_sample_size`, `paths` and `weights`.

    Raises
    ------
    ModelError
        If an argument is wrong, or the estimate was loaded without its model.
    """
    require_estimate(estimate)
    eps = checks.positive_number("eps", eps)
    confidence = checks.fraction("confidence", confidence)
    samples = checks.whole_number("samples", samples, most=limits.SAMPLES)
    seed = checks.whole_number("seed", seed, least=0)
    paths = checks.whole_number("paths", paths, least=0)
    is_complement = sign_of(tail or estimate.tail) * estimate.multiplier < 0
    fails = not np.isnan(failed_value(unsolved, 1.0))
    if fails and (paths or is_complement):
        raise ModelError(
            'unsolved="fails" serves the rare side of z, and its samples have no `paths`: leave those out.'
        )
    if paths and is_complement:
        raise ModelError("`paths` are of the side of z without the noise-free value: pass that `tail`.")
    model = estimate.model_for("importance_sampling")
    warn_of_strength(inputs_of(model).has_laws, eps)
    instants = []
    if paths:
        steps = require(model, States, "paths", "leave it out")
        instants = steps.grid.instants(times)
        with collective_errors(groups_of(ensemble)):
            steps.require_room_for_paths(min(paths, samples), len(instants), "paths")
    with estimate.at_instanton("importance_sampling"):
        groups = across_groups(ensemble, model, estimate.z, eps, samples, seed, paths)
        minima = from_first_group(estimate.minima, model, groups)
        proposal = [len(each.curvature.values) for each in minima]
        # Release 0.2 chose other centres over time and space, so its samples cannot be added to these.
        is_ranging = any(isinstance(each.spread, Flux | Patch | HomogeneousField) for each in minima)
        task = "importance" + "-ranging" * is_ranging + "-fails" * fails
        journal = open_sampling(output, model, groups, task, eps, estimate.z, proposal, eps, samples, seed, paths)
        with collective_errors(groups):
            centres = mixture(model, minima, estimate.z, estimate.settings, eps, samples)
        centres.centres = from_first_group(centres.centres, model, groups)
        centres.log_weights = groups.bcast(centres.log_weights)
        sampler = ImportanceSampler(model, centres, estimate.z, eps, seed)
        result, tally = sampler.run(samples, confidence, paths, groups, journal, unsolved)
        if paths:
            result = sampler.with_paths(result, tally, instants)
    report_failures(result)
    with model.session(estimate.parameters):
        warn_of_missed_crossings(model, estimate.z, eps, result.log_probability)
    for doubt in centres.doubts:
        warn_accuracy(doubt)
    if result.effective_sample_size < _FEW_EFFECTIVE_SAMPLES:
        warn_accuracy(
            f"The effective sample size is {result.effective_sample_size:.1f}, so even the interval is "
            "unreliable: raise `samples`, or use ldt.probability."
        )
    elif result.probability == 0 and not is_complement:
        warn_accuracy("The probability underflows a float: use `log_probability` and `relative_error`.")
    return result.complement() if is_complement else result
