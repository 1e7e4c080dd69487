"""Values of a model at many noises."""

from math import inf

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import SolveFailure
from .model import Model


class Sampler:
    """Evaluates batches of noise vectors, as arrays with the sample as last axis.

    All ranks of `team` work on each sample; `teams` links the teams that share out the batches.
    """

    batch_size = 1
    is_compiled = False
    """Whether a sample costs so little that a hundred thousand do not matter."""
    level = inf
    """A path that fails after its maximum over time has reached this level is no failure, but a hit."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.layout = model.layout
        self.team = model.comm
        self.teams = MPI.COMM_SELF

    def array(self, vector: PETSc.Vec) -> np.ndarray:
        """A vector of the model, in this sampler's layout."""
        return vector.array_r

    def vector(self, array: np.ndarray) -> PETSc.Vec:
        """The inverse of `array`."""
        return self.layout.vector(array)

    def draw(self, seed: int, batch: int) -> np.ndarray:
        numbers = range(batch * self.batch_size, (batch + 1) * self.batch_size)
        return np.column_stack([self.layout.normal(seed, number) for number in numbers])

    def values(self, noises: np.ndarray) -> np.ndarray:
        """F of each sample, or NaN where its solve fails."""
        return np.array([self._value(noise) for noise in noises.T])

    def _value(self, noise: np.ndarray) -> float:
        try:
            return self.model.at(self.layout.vector(noise)).value
        except SolveFailure as failure:
            return failure.reached if failure.reached >= self.level else np.nan
        finally:
            PETSc.garbage_cleanup(self.team)
