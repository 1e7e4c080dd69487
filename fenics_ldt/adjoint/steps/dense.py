"""The steps of a stored trajectory as dense matrices, found by sweeping unit vectors."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ...support.parallel import joined
from ..sweeps import LinearStep
from .stepper import Step

if TYPE_CHECKING:
    from .trajectory import Trajectory


def linear_steps(trajectory: "Trajectory") -> Iterator[LinearStep]:
    equation, stepper = trajectory.equation, trajectory.stepper
    comm, boundary = equation.workspace.comm, equation.boundary
    gradient = [np.empty_like(block) for block in trajectory.noise]
    trajectory.gradient(gradient)
    moved, pulled = equation.workspace.vector(), equation.workspace.vector()

    def tabulate(apply: Callable[..., None], noise_gradient: np.ndarray) -> LinearStep:
        """`apply(state, noise, out)` fills `moved`, `pulled` and `out` for one unit vector."""
        count = len(noise_gradient)
        first = moved.size + (comm.exscan(count) or 0)
        width = moved.size + comm.allreduce(count)
        transition, by_state = np.empty((2, width, moved.local_size))
        by_noise = np.zeros((width, count))
        unit = np.zeros(width)
        for column in range(width):
            unit[column - 1], unit[column] = 0.0, 1.0
            pulled.zeroEntries()
            apply(unit[slice(*moved.owner_range)], unit[first : first + count], by_noise[column])
            transition[column], by_state[column] = moved.array_r, pulled.array_r
        curvature = np.vstack([joined(comm, by_state.T), joined(comm, by_noise.T)])
        return LinearStep(joined(comm, transition.T), curvature, joined(comm, noise_gradient))

    def start(_: np.ndarray, noise: np.ndarray, __: np.ndarray) -> None:
        assert equation.initial_noise is not None
        moved.setArray(equation.initial_noise.field(noise))
        boundary.zero(moved)

    def finish(state: np.ndarray, *_: np.ndarray) -> None:
        moved.setArray(state)
        trajectory.start_second_order(moved, pulled)

    if equation.initial_noise:
        yield tabulate(start, gradient[1][0])
    for step, row in zip(trajectory.curved_steps(), gradient[0], strict=True):

        def advance(state: np.ndarray, noise: np.ndarray, out: np.ndarray, step: Step = step) -> None:
            step.tangents[0].setArray(state)
            stepper.tangent(step, noise, moved)
            stepper.second_order(step, noise, pulled, out)

        yield tabulate(advance, row)
    yield tabulate(finish, np.empty(0))
