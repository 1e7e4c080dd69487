"""The steps of a trajectory as operators on columns and, from unit columns, as dense matrices."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np

from ...linalg.block import Block, Columns
from ...support.parallel import joined
from ..sweeps import ColumnStep, Images, LinearStep, Noise
from .linear import LinearStepper
from .stepper import Step, noise_scale

if TYPE_CHECKING:
    from .trajectory import Trajectory


class _Operators:
    def __init__(self, trajectory: "Trajectory") -> None:
        self._trajectory, self._equation = trajectory, trajectory.equation
        self._work = lru_cache(maxsize=1)(self._allocate)

    def _allocate(self, width: int) -> tuple[LinearStepper, list[Columns], Block]:
        stepper = LinearStepper(self._equation, width)
        return stepper, stepper.new_tangents(), self._block(width)

    def _block(self, width: int) -> Block:
        return Block(self._equation.workspace.prototype, width)

    def initial_loads(self, noises: np.ndarray) -> np.ndarray:
        assert self._equation.initial_noise is not None
        fields = self._equation.initial_noise.field(noises)
        fields[self._equation.boundary.entries] = 0.0
        return fields

    def loads(self, step: Step, noises: np.ndarray) -> np.ndarray:
        block = self._block(noises.shape[1])
        noise_scale(self._equation, step)
        self._equation.forcing.load(noises, block)
        loads = block.array.copy("F")
        block.matrix.destroy()
        return loads

    def advance(self, step: Step, states: np.ndarray, noises: np.ndarray, loads: np.ndarray) -> Images:
        """The curvature between columns needs their tangents alone, and no second-order adjoint."""
        stepper, tangents, moved = self._work(states.shape[1])
        tangents[0].setArray(states)
        stepper.load.setArray(loads)
        stepper.tangent(step, tangents, moved)
        sources, stages = stepper.curvature_sources(step, tangents), stepper.curved_stages(step)
        factors = []
        if self._equation.is_multiplicative:
            factors, stages = [(noises, np.zeros(noises.shape))], sorted({0, *stages})
            stepper.add_noise_curvature(step, tangents[0], noises, sources[0], factors[0][1])
        return Images(moved.array, factors + [(tangents[index].array, sources[index].array) for index in stages])

    def observe(self, states: np.ndarray, noises: np.ndarray, loads: np.ndarray) -> Images:
        _, tangents, image = self._work(states.shape[1])
        tangents[0].setArray(states)
        self._trajectory.final_curvature(tangents[0], image)
        return Images(states, [(states, image.array)])

    def no_loads(self, noises: np.ndarray) -> np.ndarray:
        return np.zeros((self._equation.workspace.prototype.local_size, noises.shape[1]))


def column_steps(trajectory: "Trajectory", gradient: Noise) -> Iterator[ColumnStep]:
    equation, operators = trajectory.equation, _Operators(trajectory)
    if initial := equation.initial_noise:
        yield ColumnStep(
            lambda *columns: Images(columns[2], []), operators.initial_loads, gradient[1][0], initial.forcing
        )
    for step, row in zip(trajectory.curved_forwards(), gradient[0], strict=True):
        advance, loads = partial(operators.advance, step), partial(operators.loads, step)
        yield ColumnStep(advance, loads, row, equation.forcing, equation.forcing is equation.modes)
    yield ColumnStep(operators.observe, operators.no_loads, np.empty(0), None)


def linear_steps(trajectory: "Trajectory", gradient: Noise) -> Iterator[LinearStep]:
    comm, template = trajectory.equation.workspace.comm, trajectory.final
    for step in column_steps(trajectory, gradient):
        count = len(step.gradient)
        first, total = comm.exscan(count) or 0, comm.allreduce(count)
        width = template.size + total
        states, noises = np.eye(template.local_size, width, template.owner_range[0]), np.eye(count, total, first)
        loads = np.zeros_like(states)
        if total:
            loads[:, template.size :] = step.loads(noises)
        moved, factors = step.apply(states, np.hstack([np.zeros((count, template.size)), noises]), loads)
        curvature = comm.allreduce(sum((a.T @ b for a, b in factors), np.zeros((width, width))))
        yield LinearStep(joined(comm, moved.copy()), curvature, joined(comm, step.gradient))
