"""A tape's replay as `Differentiable` sweeps."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from ..sweeps import Tables
from .audit import Folds
from .program import Arrays
from .replay import CompiledReplay, Replay


class ReplaySweeps:
    """Its one table holds the controls with these `indices`, end to end. The others keep their `means`."""

    def __init__(self, replay: Replay, means: Arrays, indices: Sequence[int]) -> None:
        self._replay = replay
        self._means = means
        self._indices = indices
        self._ends = np.cumsum([len(means[index]) for index in indices])[:-1]
        self._places = np.argsort(np.argsort(indices))
        """Of each among the replay's derivatives, which come in the controls' order."""
        self._replayed: Arrays | None = None
        """The controls at which the replay stands. They need not be those of the last `forward`."""
        self._is_differentiated = False

    def borrow(self, stack: ExitStack) -> bool:
        """Begin a session. False if what was computed in the last one is lost."""
        if not (is_kept := self._replay.borrow(stack)):
            self._replayed = None
        return is_kept

    def _by_index(self, tables: Tables) -> dict[int, np.ndarray]:
        return dict(zip(self._indices, np.split(tables[0][0], self._ends), strict=True))

    def _gather(self, derivatives: Arrays, out: Tables) -> None:
        out[0][0] = np.concatenate([derivatives[place] for place in self._places])

    def controls(self, tables: Tables) -> list[np.ndarray]:
        """The values of all of them."""
        values = self._by_index(tables)
        return [values.get(index, mean) for index, mean in enumerate(self._means)]

    def _move(self, controls: Arrays, warm: bool = False) -> float:
        self._replayed = None
        self._is_differentiated = False
        value = self._replay.value(controls, warm)
        self._replayed = controls
        return value

    def _derivatives(self, controls: Arrays) -> list[np.ndarray]:
        if self._replayed is not controls:
            self._move(controls, self._replayed is not None)
        derivatives = self._replay.gradient()
        self._is_differentiated = True
        return derivatives

    def forward(self, noise: Tables, warm: bool = False) -> float:
        self._here = self.controls(noise)
        self._value = self._move(self._here, warm)
        return self._value

    def observe(self) -> float:
        return self._value

    def gradient(self, out: Tables) -> None:
        self._gather(self._derivatives(self._here), out)

    def gradient_at(self, nearby: Tables, out: Tables) -> None:
        """For differences. The other methods still act at the last `forward`."""
        self._gather(self._derivatives(self.controls(nearby)), out)

    def hessian_action(self, direction: Tables, out: Tables) -> None:
        if self._replayed is not self._here or not self._is_differentiated:
            self._derivatives(self._here)
        changes = self._by_index(direction)
        self._gather(self._replay.hessian_action([changes[index] for index in sorted(changes)]), out)

    def doubts(self) -> list[str]:
        if not (isinstance(self._replay, CompiledReplay) and self._replay.reader.shapes):
            return []
        if self._replayed is not self._here:
            self._move(self._here)
        return Folds(self._replay.reader).doubts(self._replay.run)
