"""Direct Monte Carlo sampling."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, log, sqrt
from typing import overload

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..errors import warn_accuracy
from ..laplace.event import Tail, sampled_side
from ..seam.defaults import inputs_of, sampler_of, warn_of_strength, with_exact_laws
from ..seam.earlier_fields import resuming_earlier_fields
from ..seam.ensemble import across_groups
from ..seam.model import Model, require_model
from ..support import checks, limits
from ..support.checks import FilePath
from .batches import Tally, open_sampling, run_batches
from .failures import Unsolved, Watch, failed_value, report_failures, warn_of_missed_solutions
from .grid import warn_of_missed_crossings
from .result import SampledProbability


def wilson_interval(hits: int, samples: int, confidence: float) -> tuple[float, float]:
    quantile = float(ndtri((1 + confidence) / 2))
    centre = hits + quantile**2 / 2
    half_width = quantile * sqrt(hits * (samples - hits) / samples + quantile**2 / 4)
    scale = samples + quantile**2
    return (centre - half_width) / scale if hits else 0.0, (centre + half_width) / scale if hits < samples else 1.0


@overload
def monte_carlo(
    model: Model,
    z: float,
    eps: float = ...,
    samples: int = ...,
    seed: int = ...,
    *,
    tail: Tail | None = ...,
    unsolved: Unsolved = ...,
    confidence: float = ...,
    ensemble: fd.Ensemble | None = ...,
    output: FilePath | None = ...,
) -> SampledProbability: ...


@overload
def monte_carlo(
    model: Model,
    z: Sequence[float] | np.ndarray,
    eps: float = ...,
    samples: int = ...,
    seed: int = ...,
    *,
    tail: Tail | None = ...,
    unsolved: Unsolved = ...,
    confidence: float = ...,
    ensemble: fd.Ensemble | None = ...,
    output: FilePath | None = ...,
) -> list[SampledProbability]: ...


@resuming_earlier_fields
def monte_carlo(
    model: Model,
    z: ArrayLike,
    eps: float = 1.0,
    samples: int = 10_000,
    seed: int = 0,
    *,
    tail: Tail | None = None,
    unsolved: Unsolved = "unknown",
    confidence: float = 0.95,
    ensemble: fd.Ensemble | None = None,
    output: FilePath | None = None,
) -> SampledProbability | list[SampledProbability]:
    """The probability by direct sampling: the share of standard normal x with F(sqrt(eps) x) beyond z.

    It needs about 100 / P samples for an error of 10 %. A sample whose solve fails counts as a miss, is
    reported, and widens the interval.

    Parameters
    ----------
    model : Model
        The equation, its noise and its observable.
    z : float or array_like
        The level, or several that share the samples.
    eps : float
        The strength of the noise.
    samples : int
        Each takes one forward solve.
    seed : int
        It gives the same result on any number of ranks.
    tail : {"upper", "lower"}, optional
        Whether the event is F >= z or F <= z. The default is the side without the noise-free value.
    unsolved : {"unknown", "fails"}
        What a noise without a solution means. By default it widens the interval, with a warning. With "fails" it is in
        the event, as in a runaway or a collapse.
    confidence : float
        Of the interval, which is Wilson's.
    ensemble : firedrake.Ensemble, optional
        Its groups share out the work, and each gets the whole result. Build the model on `ensemble.comm`.
    output : path, optional
        A folder in which the work is saved as it goes. The same call goes on from it after a kill,
        on any number of ranks.

    Returns
    -------
    SampledProbability or list of them
        With `probability`, `interval`, `standard_error`, `hits` and `failures`.

    Raises
    ------
    ModelError
        If an argument is wrong, or `output` belongs to another model.
    """
    require_model(model)
    levels = checks.finite_vector("z", z, limits.LEVELS)
    eps = checks.positive_number("eps", eps)
    samples = checks.whole_number("samples", samples, most=limits.SAMPLES)
    seed = checks.whole_number("seed", seed, least=0)
    confidence = checks.fraction("confidence", confidence)
    warn_of_strength(inputs_of(model).has_laws, eps)
    with model.session():
        exact = with_exact_laws(model)
        groups = across_groups(ensemble, exact, levels, eps, samples, seed, tail)
        signs = np.array([sampled_side(exact, level, tail) for level in levels])
        task = "monte-carlo" if tail is None else f"monte-carlo-{tail.lower()}"
        fails = not np.isnan(failed_value(unsolved, 1.0))
        task += "-fails" * fails
        journal = open_sampling(output, exact, groups, task, eps, levels, eps, samples, seed)
        sampler = sampler_of(exact)
        sampler.level = float(levels.max())
        watch = Watch(sampler, failed_value(unsolved, 1.0))

        def batch(number: int, size: int) -> Tally:
            noises = sampler.draw(seed, number)
            noises *= sqrt(eps)
            values = watch.values(noises[:, :size])
            hits = np.count_nonzero((signs * (values[:, None] - levels) >= 0) | np.isinf(values)[:, None], axis=0)
            return Tally(hits, int(np.isnan(values).sum()), witness=float(values[0]))

        tally = run_batches(sampler, samples, batch, groups, journal)
        failure = watch.explanation(groups) if tally.failures else ""
        warn_of_missed_solutions(watch, groups)
    results = [
        replace(counted_probability(float(level), eps, int(hits), tally.failures, samples, confidence), failure=failure)
        for level, hits in zip(levels, tally.hits, strict=True)
    ]
    report_failures(results[0])
    if not np.any(tally.hits) and tally.failures < samples:
        warn_accuracy(f"None of {samples} samples reached z, so only the interval means anything: use ldt.probability.")
    if rarest := min((each for each in results if each.hits), key=lambda each: each.probability, default=None):
        warn_of_missed_crossings(model, rarest.z, eps, rarest.log_probability)
    return results if np.ndim(z) else results[0]


def counted_probability(
    z: float, eps: float, hits: int, failures: int, samples: int, confidence: float
) -> SampledProbability:
    probability = hits / samples
    error = sqrt(probability * (1 - probability) / samples)
    return SampledProbability(
        z=z,
        eps=eps,
        probability=probability,
        log_probability=log(probability) if hits else -inf,
        standard_error=error,
        relative_error=error / probability if hits else inf,
        interval=(
            wilson_interval(hits, samples, confidence)[0],
            wilson_interval(hits + failures, samples, confidence)[1],
        ),
        confidence=confidence,
        samples=samples,
        hits=hits,
        failures=failures,
        effective_sample_size=float(hits),
    )
