"""The tally of a model's work, which can end a search that takes too much."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

_PATIENCE = 2500  # Gradients and Hessian actions without a new instanton. One with its spectrum takes under a thousand.


class OutOfWork(Exception):
    """It is no `ConvergenceError`, so that no search takes it for the failure of one start."""


class Counts(Counter[str]):
    """Forward solves, gradients and Hessian actions. They are alike on all ranks of the model."""

    batched = 0
    """The paths that this rank's compiled sampler has solved. They are not among the forward solves."""
    _most_solves: float | None = None
    _most_derivatives = inf

    def __setitem__(self, name: str, count: int) -> None:
        super().__setitem__(name, count)
        if self._most_solves is not None and (
            self.solves > self._most_solves or self._derivatives() > self._most_derivatives
        ):
            raise OutOfWork

    @property
    def solves(self) -> int:
        return self["forward solves"] + self.batched

    @property
    def is_limited(self) -> bool:
        return self._most_solves is not None

    def _derivatives(self) -> int:
        return self["gradients"] + self["Hessian actions"]

    def note_instanton(self) -> None:
        self._most_derivatives = self._derivatives() + _PATIENCE

    @contextmanager
    def limited(self, solves: float) -> Iterator[None]:
        """Raise `OutOfWork` after so many more forward solves, or once a search has stalled."""
        self._most_solves = self.solves + solves
        self.note_instanton()
        try:
            yield
        finally:
            self._most_solves = None
