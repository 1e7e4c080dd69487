"""A sampled probability."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import warn_accuracy


@dataclass(frozen=True)
class SampledProbability:
    """`interval` covers failed samples both ways: as misses at its lower end and hits at its upper."""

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
    paths: Any = field(default=None, repr=False, compare=False)
    weights: np.ndarray | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        failed = f", {self.failures} failed" if self.failures else ""
        return (
            f"P = {self.probability:.4g} in [{self.interval[0]:.4g}, {self.interval[1]:.4g}] "
            f"({self.confidence:.0%}) from {self.samples} samples, {self.hits} hits{failed}"
        )


def report_failures(failures: int, samples: int) -> None:
    if failures:
        warn_accuracy(
            f"The solve failed for {failures} of {samples} samples. They count as misses in the probability, "
            "and both ways in the interval. Take shorter steps, or a smaller eps."
        )
