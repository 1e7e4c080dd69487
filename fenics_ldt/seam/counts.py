"""The tally of a model's work, which can end a search that takes too much."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf


class OutOfWork(Exception):
    """It is no `ConvergenceError`, so that no search takes it for the failure of one start."""


class Counts(Counter[str]):
    """Forward solves, gradients and Hessian actions. They are alike on all ranks of the model."""

    batched = 0
    """The paths that this rank's compiled sampler has solved. They are not among the forward solves."""
    _most_solves = inf
    _most_sweeps = inf

    def __setitem__(self, name: str, count: int) -> None:
        super().__setitem__(name, count)
        if self._most_sweeps < inf and (self.solves > self._most_solves or self.total() > self._most_sweeps):
            raise OutOfWork

    @property
    def solves(self) -> int:
        return self["forward solves"] + self.batched

    @contextmanager
    def limited(self, solves: float, sweeps: int) -> Iterator[None]:
        """Raise `OutOfWork` after so many more forward solves, or sweeps of any kind."""
        self._most_solves = self.solves + solves
        self._most_sweeps = self.total() + sweeps
        try:
            yield
        finally:
            self._most_solves = inf
            self._most_sweeps = inf
