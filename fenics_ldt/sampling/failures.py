"""Why samples fail. A sampler gives only NaN, so one failed sample is solved again for its error."""

import numpy as np
from mpi4py import MPI

from ..errors import SolveFailure, warn_accuracy
from ..instanton.failures import remedy_for
from ..seam.sampler import Sampler
from .result import SampledProbability


class Watch:
    """A sampler's `values`, which keeps the first noise that fails."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self._failed: np.ndarray | None = None

    def values(self, noises: np.ndarray) -> np.ndarray:
        values = self._sampler.values(noises)
        if self._failed is None and (is_failed := np.isnan(values)).any():
            self._failed = noises[:, is_failed.argmax()].copy()
        return values

    def explanation(self, groups: MPI.Comm) -> str:
        """The cause and the remedy. A restarted run may have seen no failure itself, and gives the remedy alone."""
        model = self._sampler.model
        cause = ""
        for noise in [each for each in self._sampler.teams.allgather(self._failed) if each is not None][:1]:
            try:
                model.at(self._sampler.vector(noise))
            except SolveFailure as failure:
                cause = f"For one of them, {failure}. "
        return max(groups.allgather(cause)) + remedy_for(model)


def report_failures(result: SampledProbability) -> None:
    if result.failures:
        warn_accuracy(
            f"The solve failed for {result.failures} of {result.samples} samples. They count as misses in the "
            f"probability, and both ways in the interval. {result.failure}"
        )
