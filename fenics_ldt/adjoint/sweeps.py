"""What the time steppers of SPDEs and SDEs have in common."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..fem.forcing import Forcing

Tables = Sequence[np.ndarray]
"""A table with one row per step, one with a row for any initial noise, and last any random targets' values as a row."""


class LinearStep(NamedTuple):
    """A step as dense matrices on y = (change of state, change of the step's noise).

    The next state changes by `transition @ y`, and the step adds `y @ curvature @ y` to the
    observable's second variation. A random initial state and the final observation count as steps.
    """

    transition: np.ndarray
    curvature: np.ndarray
    gradient: np.ndarray
    """The observable's gradient by the step's noise."""


class Images(NamedTuple):
    """What a step makes of columns y."""

    moved: np.ndarray
    """transition @ y"""
    factors: list[tuple[np.ndarray, np.ndarray]]
    """The sum of a^T b over these pairs, and over the ranks, is y^T curvature y."""


class ColumnStep(NamedTuple):
    """A `LinearStep` as an operator on columns, of which each rank holds its own rows."""

    apply: Callable[[np.ndarray, np.ndarray, np.ndarray], Images]
    """From changes of the state, changes of the noise, and their `loads`. Its arrays last until the next call."""
    loads: Callable[[np.ndarray], np.ndarray]
    gradient: np.ndarray
    forcing: Forcing | None
    """The step's map from noise to load. The final observation has none."""
    varies: bool = False
    """Whether `loads` differs between the steps that have this `forcing`."""


class Differentiable(Protocol):
    """F of some tables. All but `forward` act at the noise of the last `forward`."""

    def forward(self, noise: Tables, warm: bool = False) -> float:
        """The observable. `noise` must not change while it is in use; `warm` says that it is near the last."""

    def observe(self) -> float:
        """The observable again, after a change to it alone."""

    def gradient(self, out: Tables) -> None: ...

    def hessian_action(self, direction: Tables, out: Tables) -> None:
        """Needs `gradient` to have run."""

    def doubts(self) -> list[str]:
        """Reasons for which F may not be smooth near here."""


class Sweeps(Differentiable, Protocol):
    """Sweeps over a time grid. States are arrays of the entries that this rank owns."""

    def states(self, indices: Sequence[int]) -> list[np.ndarray]: ...

    def tangents(self, direction: Tables, indices: Sequence[int]) -> list[np.ndarray]:
        """The tangent map G: how the states at these times follow a change of the noise."""

    def tangent_transpose(self, covector: np.ndarray, index: int, out: Tables) -> None:
        """The transpose of `tangents`, for one time."""

    def linear_steps(self) -> Iterator[LinearStep]:
        """All steps in order, whole on every rank. Needs `gradient` to have run."""


def interpolation_in(times: np.ndarray, time: float) -> list[tuple[int, float]]:
    """Pairs (index, weight) that interpolate linearly between the grid's times."""
    place = float(np.interp(time, times, np.arange(len(times))))
    if abs(place - round(place)) < 1e-9:
        return [(round(place), 1.0)]
    return [(int(place), 1 - place % 1), (int(place) + 1, place % 1)]


def step_sizes(times: np.ndarray) -> np.ndarray:
    """The differences of `times`, with those that differ by rounding alone made equal."""
    sizes = np.diff(times)
    rounding = 8 * np.finfo(float).eps * np.abs(times).max()
    representative = -np.inf
    for index in np.argsort(sizes):
        if sizes[index] - representative > min(rounding, 1e-8 * sizes[index]):
            representative = sizes[index]
        sizes[index] = representative
    return sizes
