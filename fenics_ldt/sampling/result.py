"""A sampled probability."""

from dataclasses import dataclass, field, replace
from math import inf, log1p

import numpy as np

from ..seam.time_grid import Paths
from ..support.display import text_as_html


@dataclass(frozen=True)
class SampledProbability:
    """A probability from samples.

    Attributes
    ----------
    probability, log_probability : float
        Of the event beyond `z` at the noise strength `eps`. The logarithm cannot underflow.
    standard_error, relative_error : float
        One standard deviation of `probability`, and its share of it.
    interval : tuple of float
        At the level `confidence`. Failed samples count as misses at its lower end and hits at its upper.
    samples, hits, failures : int
        All samples, those that reached z, and those whose solve failed.
    effective_sample_size : float
        The number of unweighted hits that would be as accurate.
    paths, weights
        The hits that importance sampling kept, by path and time, and their normalised weights.
    levels : tuple of float
        The values of F that subset simulation passed on the way to z.
    failure : str
        Why solves failed, if any did, and the remedy.
    """

    z: float
    eps: float
    probability: float
    log_probability: float
    standard_error: float
    relative_error: float
    interval: tuple[float, float]
    confidence: float
    samples: int
    hits: int
    failures: int
    effective_sample_size: float
    paths: Paths | None = field(default=None, repr=False, compare=False)
    weights: np.ndarray | None = field(default=None, repr=False, compare=False)
    levels: tuple[float, ...] = ()
    failure: str = field(default="", repr=False, compare=False)

    def complement(self) -> "SampledProbability":
        """The probability of the other side of z."""
        probability = 1 - self.probability
        return replace(
            self,
            probability=probability,
            log_probability=log1p(-self.probability) if probability else -inf,
            relative_error=self.standard_error / probability if probability else inf,
            interval=(1 - self.interval[1], 1 - self.interval[0]),
            hits=self.samples - self.hits - self.failures,
        )

    def __str__(self) -> str:
        failed = f", {self.failures} failed" if self.failures else ""
        return (
            f"P = {self.probability:.4g} in [{self.interval[0]:.4g}, {self.interval[1]:.4g}] "
            f"({self.confidence:.0%}) from {self.samples} samples, {self.hits} hits{failed}"
        )

    def _repr_html_(self) -> str:
        return text_as_html(str(self))
