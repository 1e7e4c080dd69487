"""The steps of a stored trajectory as operators on columns and, from unit columns, as dense matrices."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...support.parallel import joined
from ..sweeps import ColumnStep, LinearStep
from .stepper import Step

if TYPE_CHECKING:
    from .trajectory import Trajectory


def column_steps(trajectory: "Trajectory") -> Iterator[ColumnStep]:
    equation, stepper = trajectory.equation, trajectory.stepper
    gradient = [np.empty_like(block) for block in trajectory.noise]
    trajectory.gradient(gradient)
    moved, pulled = equation.workspace.vector(), equation.workspace.vector()

    def by_column(
        one: Callable[..., None], states: np.ndarray, noises: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`one(state, noise, out)` fills `moved`, `pulled` and `out`."""
        transition, by_state = np.empty((2, *states.T.shape))
        by_noise = np.zeros(noises.T.shape)
        for column, (state, noise) in enumerate(zip(states.T.copy(), noises.T.copy(), strict=True)):
            pulled.zeroEntries()
            one(state, noise, by_noise[column])
            transition[column], by_state[column] = moved.array_r, pulled.array_r
        return transition.T, by_state.T, by_noise.T

    def start(_: np.ndarray, noise: np.ndarray, __: np.ndarray) -> None:
        assert equation.initial_noise is not None
        moved.setArray(equation.initial_noise.field(noise))
        equation.boundary.zero(moved)

    def advance(step: Step, state: np.ndarray, noise: np.ndarray, out: np.ndarray) -> None:
        step.tangents[0].setArray(state)
        stepper.tangent(step, noise, moved)
        stepper.second_order(step, noise, pulled, out)

    def finish(state: np.ndarray, *_: np.ndarray) -> None:
        moved.setArray(state)
        trajectory.start_second_order(moved, pulled)

    if equation.initial_noise:
        yield ColumnStep(partial(by_column, start), gradient[1][0], equation.initial_noise.forcing)
    for step, row in zip(trajectory.curved_steps(), gradient[0], strict=True):
        yield ColumnStep(partial(by_column, partial(advance, step)), row, equation.forcing)
    yield ColumnStep(partial(by_column, finish), np.empty(0), None)


def linear_steps(trajectory: "Trajectory") -> Iterator[LinearStep]:
    comm, template = trajectory.equation.workspace.comm, trajectory.final
    for step in column_steps(trajectory):
        count = len(step.gradient)
        first, width = template.size + (comm.exscan(count) or 0), template.size + comm.allreduce(count)
        units = np.eye(template.local_size, width, template.owner_range[0]), np.eye(count, width, first)
        transition, by_state, by_noise = (joined(comm, part) for part in step.apply(*units))
        yield LinearStep(transition, np.vstack([by_state, by_noise]), joined(comm, step.gradient))
