"""The steps of a trajectory as operators on columns and, from unit columns, as dense matrices."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ...linalg.block import Block, Columns
from ...support.parallel import joined, of_each_rank, summed
from ..sweeps import ColumnStep, Images, LinearStep, Tables
from .equation import Evolution
from .method import Method
from .stepper import Step


class Linearised(Protocol):
    """What this needs of a `Trajectory`, whose gradient has been taken."""

    equation: Evolution
    method: Method
    final: PETSc.Vec

    def curved_forwards(self) -> Iterator[Step]: ...

    def final_curvature(self, tangent: Columns, out: Columns) -> None: ...


class _Ends:
    """The steps before the first and after the last."""

    def __init__(self, trajectory: Linearised) -> None:
        self._trajectory = trajectory
        self._equation = trajectory.equation

    def initial_loads(self, noises: np.ndarray) -> np.ndarray:
        assert self._equation.initial_noise is not None
        fields = self._equation.initial_noise.field(noises)
        fields[self._equation.boundary.entries] = 0.0
        return fields

    def observe(self, states: np.ndarray, noises: np.ndarray, loads: np.ndarray) -> Images:
        tangents, image = (Block(self._equation.workspace.prototype, states.shape[1]) for _ in range(2))
        tangents.setArray(states)
        self._trajectory.final_curvature(tangents, image)
        return Images(states, [(states, image.array.copy())])

    def no_loads(self, noises: np.ndarray) -> np.ndarray:
        return np.zeros((self._equation.workspace.prototype.local_size, noises.shape[1]))


def column_steps(trajectory: Linearised, gradient: Tables) -> Iterator[ColumnStep]:
    equation = trajectory.equation
    operators = _Ends(trajectory)
    if initial := equation.initial_noise:
        yield ColumnStep(
            lambda *columns: Images(columns[2], []), operators.initial_loads, gradient[1][0], initial.forcing
        )
    yield from map(trajectory.method.column_steps(), trajectory.curved_forwards(), gradient[0])
    yield ColumnStep(operators.observe, operators.no_loads, np.empty(0), None)


def linear_steps(trajectory: Linearised, gradient: Tables) -> Iterator[LinearStep]:
    comm = trajectory.equation.workspace.comm
    template = trajectory.final
    for step in column_steps(trajectory, gradient):
        count = len(step.gradient)
        (counts,) = of_each_rank(comm, count)
        first = int(counts[: comm.rank].sum())
        total = int(counts.sum())
        width = template.size + total
        states = np.eye(template.local_size, width, template.owner_range[0])
        noises = np.eye(count, total, first)
        loads = np.zeros_like(states)
        if total:
            loads[:, template.size :] = step.loads(noises)
        moved, factors = step.apply(states, np.hstack([np.zeros((count, template.size)), noises]), loads)
        curvature = summed(comm, sum((a.T @ b for a, b in factors), np.zeros((width, width))))
        yield LinearStep(joined(comm, moved.copy()), curvature, joined(comm, step.gradient))
