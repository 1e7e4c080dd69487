"""Linear steps held in whole arrays, so that a reader can do without an object for each step."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..sweeps import LinearStep


class StepStack(NamedTuple):
    """The fields of consecutive `LinearStep`s of one width, with the step as first axis."""

    transitions: np.ndarray
    curvatures: np.ndarray
    gradients: np.ndarray


class StackedSteps(Iterator[LinearStep]):
    """Yields the steps one by one. `stacks` has all of them, however many were taken."""

    def __init__(self, *stacks: StepStack) -> None:
        self.stacks = stacks
        self._steps = chain.from_iterable(map(LinearStep, *stack) for stack in stacks)

    def __next__(self) -> LinearStep:
        return next(self._steps)
