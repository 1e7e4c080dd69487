"""Importance sampling from a mixture of Gaussians, one around each instanton."""

from dataclasses import replace
from math import exp, inf, log, sqrt

import numpy as np
from mpi4py import MPI
from scipy.special import logsumexp, ndtri, softmax

from ..files.journal import Journal
from ..laplace.minimum import Minimum
from ..seam.abilities import States, require
from ..seam.defaults import sampler_of, with_exact_laws
from ..seam.model import Model
from ..seam.sampler import Sampler
from ..seam.time_grid import Instant
from ..support import hashing, streams
from ..support.parallel import summed
from .batches import Tally, run_batches
from .cover import Mixture
from .failures import Watch, failed_value, warn_of_missed_solutions
from .result import SampledProbability

_WORTH_WIDENING = 0.05  # A smaller eigenvalue adds under 0.2 % to the weights' variance.
_WIDEST = 0.9  # Three times the noise's width. The quadratic model does not hold further out.
_EVEN_SHARE = 0.1  # Each instanton gets some samples, in case its Laplace estimate is too low.


class _Component:
    """N(eta / sqrt(eps), (Id - A+)^-1), where A+ keeps the positive eigenvalues.

    Along those, the event is wider than the noise. Narrowing along negative ones could make the
    weights' variance infinite.
    """

    def __init__(self, sampler: Sampler, minimum: Minimum, eps: float) -> None:
        self._team = sampler.team
        chosen = np.flatnonzero(minimum.curvature.values > _WORTH_WIDENING)
        self._values = np.minimum(minimum.curvature.values[chosen], _WIDEST)[:, None]
        self._mean = sampler.array(minimum.instanton.noise) / sqrt(eps)
        self._vectors = np.empty((len(chosen), len(self._mean)))
        for row, index in zip(self._vectors, chosen, strict=True):
            row[:] = sampler.array(minimum.curvature.vectors[index])
        self._offset = (np.log1p(-self._values).sum() - self._team.allreduce(self._mean @ self._mean)) / 2

    def transform(self, normals: np.ndarray) -> np.ndarray:
        if len(self._values):
            normals += self._vectors.T @ (
                ((1 - self._values) ** -0.5 - 1) * summed(self._team, self._vectors @ normals)
            )
        normals += self._mean[:, None]
        return normals

    def products(self, x: np.ndarray) -> np.ndarray:
        """This rank's part of those with the mean, and then with each vector."""
        return np.vstack([self._mean @ x, self._vectors @ x])

    def log_ratio(self, products: np.ndarray) -> np.ndarray:
        """log of this density over the standard normal one. The vectors are orthogonal to the mean."""
        return products[0] + (self._values * products[1:] ** 2).sum(axis=0) / 2 + self._offset


class ImportanceSampler:
    def __init__(self, model: Model, mixture: Mixture, z: float, eps: float, seed: int) -> None:
        minima = mixture.centres
        self._model = with_exact_laws(model)
        self._z = z
        self._eps = eps
        self._seed = seed
        self._sign = np.sign(minima[0].instanton.multiplier)
        self._sampler = sampler_of(self._model)
        self._sampler.level = z
        self._components = [_Component(self._sampler, minimum, eps) for minimum in minima]
        likely = softmax(mixture.log_weights)
        self._shares = (1 - _EVEN_SHARE) * likely + _EVEN_SHARE / len(minima)

    def _draw(self, batch: int) -> np.ndarray:
        x = self._sampler.draw(self._seed, batch)
        if len(self._components) == 1:
            return self._components[0].transform(x)
        chance = hashing.uniform(self._seed, streams.MIXTURE_CHOICE, batch, np.arange(x.shape[1]))
        chosen = np.searchsorted(np.cumsum(self._shares)[:-1], chance)
        for index in np.unique(chosen):
            x[:, chosen == index] = self._components[index].transform(x[:, chosen == index])
        return x

    def _log_ratios(self, x: np.ndarray) -> list[np.ndarray]:
        """Of all components, with one reduction."""
        parts = [each.products(x) for each in self._components]
        products = np.split(summed(self._sampler.team, np.vstack(parts)), np.cumsum(list(map(len, parts)))[:-1])
        return [each.log_ratio(part) for each, part in zip(self._components, products, strict=True)]

    def run(
        self, samples: int, confidence: float, keep: int, groups: MPI.Comm, journal: Journal, unsolved: str = "unknown"
    ) -> tuple[SampledProbability, Tally]:
        watch = Watch(self._sampler, failed_value(unsolved, self._sign))

        def batch(number: int, size: int) -> Tally:
            x = self._draw(number)
            ratios = [each[:size] for each in self._log_ratios(x)]
            log_weights = -np.logaddexp.reduce(np.log(self._shares)[:, None] + ratios, axis=0)
            x *= sqrt(self._eps)
            values = watch.values(x[:, :size])
            hit = self._sign * (values - self._z) >= 0
            failed = np.isnan(values)
            parts = (log_weights[hit], 2 * log_weights[hit], log_weights[failed])
            return Tally(
                int(hit.sum()),
                int(failed.sum()),
                np.array([np.logaddexp.reduce(part) for part in parts]),
                [[number, int(place), float(log_weights[place])] for place in np.flatnonzero(hit)[:keep]],
                float(values[0]),
            )

        tally = run_batches(self._sampler, samples, batch, groups, journal, keep)
        failure = watch.explanation(groups) if tally.failures else ""
        warn_of_missed_solutions(watch, groups)
        return replace(self._result(tally, samples, confidence), failure=failure), tally

    def _result(self, tally: Tally, samples: int, confidence: float) -> SampledProbability:
        log_sum, log_square_sum, log_failed = tally.log_sums
        log_probability = min(float(log_sum - log(samples)), 0.0)
        probability = exp(log_probability)
        quantile = float(ndtri((1 + confidence) / 2))
        effective = exp(2 * log_sum - log_square_sum) if tally.hits else 0.0
        relative = sqrt(max(samples / effective - 1, 0.0) / (samples - 1)) if tally.hits and samples > 1 else inf
        error = probability * relative if relative < inf else inf
        upper = probability + quantile * error + exp(log_failed - log(samples))
        return SampledProbability(
            z=self._z,
            eps=self._eps,
            probability=probability,
            log_probability=log_probability,
            standard_error=error,
            relative_error=relative,
            interval=(max(probability - quantile * error, 0.0), min(upper, 1.0)),
            confidence=confidence,
            samples=samples,
            hits=int(tally.hits),
            failures=tally.failures,
            effective_sample_size=effective,
        )

    def with_paths(self, result: SampledProbability, tally: Tally, instants: list[Instant]) -> SampledProbability:
        """Add the states of the first hits, which are drawn again from their numbers."""
        steps = require(self._model, States, "paths")
        paths = []
        batch = -1
        drawn = np.empty(0)
        for number, place, _ in tally.first_hits:
            if number != batch:
                batch = int(number)
                drawn = sqrt(self._eps) * self._draw(int(number))
            paths.append(steps.states(self._model.at(self._sampler.vector(drawn[:, int(place)])), instants))
        log_weights = np.array([log_weight for *_, log_weight in tally.first_hits])
        weights = np.exp(log_weights - logsumexp(log_weights)) if paths else log_weights
        return replace(result, paths=steps.present_paths(paths), weights=weights)
