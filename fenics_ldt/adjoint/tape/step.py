"""A taped step as a `Method`. Its program takes (state, force, time, step size), and gives the next state.

The force is M^-1 N xi / sqrt(h), and a running observable takes the trapezoidal rule.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import sqrt
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...errors import SolveFailure
from ...fem.forcing import Forcing
from ...fem.kernels import Workspace
from ...fem.solvers import Solver
from ...fem.variables import Variables
from ...support.parallel import on_any_rank
from ..steps.bridge import Probes
from ..steps.equation import Evolution
from ..steps.trajectory import Trajectory
from ..sweeps import ColumnStep, Images
from .program import Program, Run

_IMPULSE_ITERATIONS = 3


class Force:
    """The map from a step's entries to the Function that the step reads, times sqrt(h)."""

    def __init__(self, forcing: Forcing, workspace: Workspace, mass: Solver, varies: bool) -> None:
        self.forcing = forcing
        self._workspace = workspace
        self._mass = mass
        self.varies = varies
        self._load = workspace.vector()
        self._field = workspace.vector()

    def field(self, entries: np.ndarray, time: float) -> np.ndarray:
        self._workspace.set_time(time)
        self.forcing.load(entries, self._load)
        self._mass.solve(self._load, self._field)
        return self._field.array_r.copy()

    def transpose(self, covector: np.ndarray, time: float) -> np.ndarray:
        self._workspace.set_time(time)
        self._load.setArray(covector)
        self._mass.solve(self._load, self._field)
        self.forcing.transpose(self._field, 1.0, result := np.empty(len(self.forcing.keys)))
        return result

    def square(self, entries: np.ndarray) -> np.ndarray:
        """N^T M^-1 N on columns."""
        result = np.empty_like(entries)
        for column, target in zip(entries.T.copy(), result.T, strict=True):
            self.forcing.load(column, self._load)
            self._mass.solve(self._load, self._field)
            self.forcing.transpose(self._field, 1.0, target)
        return result


@dataclass
class TapedEquation(Evolution):
    program: Program
    force: Force


class TapedStep:
    def __init__(self, equation: TapedEquation) -> None:
        self.start = self.size = 0.0
        self.noise = np.empty(0)
        self.run = Run(equation.program)
        self.values = [equation.workspace.vector() for _ in range(2)]
        """At its start and its end."""


class _NoDependence:
    """For the readings before the end, on which no step depends."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.total = np.zeros(variables.size)

    def collect(self) -> np.ndarray:
        total = self.total
        self.total = np.zeros(self.variables.size)
        return total

    def add_parameter_gradient(self, *_: object, **__: object) -> None:
        """There are none."""

    add_running = add_start = add_start_tangent = add_parameter_gradient


class TapedMethod:
    """It is its own stepper and its own linear stepper, for single vectors."""

    width = None

    def __init__(self, equation: TapedEquation, keeps_factors: bool) -> None:
        self.equation = equation
        self.stepper = self
        self._keeps_factors = keeps_factors
        self.dependence = equation.variables and _NoDependence(equation.variables)
        self._direction = equation.workspace.vector()
        self._work = equation.workspace.vector()

    def new_step(self) -> TapedStep:
        return TapedStep(self.equation)

    def linear(self, width: int | None = None) -> "TapedMethod":
        return self

    def begin(self) -> None:
        self.equation.program.prepare(self._keeps_factors)

    def place(self, step: TapedStep, start: float, size: float) -> None:
        step.start = start
        step.size = size

    def restart(self) -> None:
        """Nothing is predicted from the last step."""

    def linearise(self, step: TapedStep) -> None:
        """The operations do that when they are first asked."""

    prepare_curvature = linearise

    def _force(self, step: TapedStep, entries: np.ndarray) -> np.ndarray:
        return self.equation.force.field(entries, step.start + step.size / 2) / sqrt(step.size)

    def _by_noise(self, step: TapedStep, covector: np.ndarray) -> np.ndarray:
        return self.equation.force.transpose(covector, step.start + step.size / 2) / sqrt(step.size)

    def advance(self, step: TapedStep, out: PETSc.Vec, warm: bool = False) -> None:
        arguments = step.values[0].array_r.copy(), self._force(step, step.noise), *np.array([[step.start], [step.size]])
        try:
            end = step.run.forward(arguments, warm)
            if on_any_rank(self.equation.workspace.comm, not np.isfinite(end).all()):
                raise SolveFailure("the state is not finite")
        except SolveFailure as failure:
            raise SolveFailure(f"in the step from t = {step.start:.6g}, {failure}") from None
        step.values[1].setArray(end)
        out.setArray(end)

    def running_part(self, step: TapedStep) -> float:
        running = self.equation.running
        times = (step.start, step.start + step.size)
        return step.size / 2 * sum(map(running.value, step.values, times)) if running else 0.0

    def _running(self, step: TapedStep, side: int, change: np.ndarray | None = None) -> np.ndarray | float:
        """The gradient of its part at the start or the end, or that gradient's change."""
        if not (running := self.equation.running):
            return 0.0
        point = step.values[side], step.start + side * step.size
        if change is None:
            running.gradient(*point, self._work)
        else:
            self._direction.setArray(change)
            running.hessian_action(*point, self._direction, self._work)
        return step.size / 2 * self._work.array_r

    def new_tangents(self) -> list:
        """The state's, and then all slots'."""
        return [self.equation.workspace.vector(), {}]

    def set_load(self, step: TapedStep, direction: np.ndarray) -> None:
        self._load = self._force(step, direction)

    def tangent(self, step: TapedStep, tangents: list, out: PETSc.Vec) -> None:
        tangents[1] = step.run.tangents([tangents[0].array_r.copy(), self._load])
        out.setArray(tangents[1][self.equation.program.result])

    def adjoint(self, step: TapedStep, adjoint: PETSc.Vec, out: np.ndarray) -> None:
        by_state, by_force = step.run.adjoint(adjoint.array_r + self._running(step, 1))
        adjoint.setArray(by_state + self._running(step, 0))
        out[:] = self._by_noise(step, by_force)

    def tangent_transpose(self, step: TapedStep, adjoint: PETSc.Vec, out: np.ndarray) -> None:
        by_state, by_force = step.run.adjoint(adjoint.array_r.copy(), keep=False)
        adjoint.setArray(by_state)
        out[:] = self._by_noise(step, by_force)

    def _second(self, step: TapedStep, changes: dict, second: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        start, end = (changes[slot] for slot in (self.equation.program.arguments[0], self.equation.program.result))
        by_state, by_force = step.run.second_order(changes, np.zeros_like(end) + second + self._running(step, 1, end))
        return by_state + self._running(step, 0, start), self._by_noise(step, by_force)

    def second_order(
        self, step: TapedStep, tangents: list, direction: np.ndarray, adjoint: PETSc.Vec, out: np.ndarray
    ) -> None:
        by_state, out[:] = self._second(step, tangents[1], adjoint.array_r)
        adjoint.setArray(by_state)

    def _columns(self, step: TapedStep, states: np.ndarray, noises: np.ndarray, loads: np.ndarray) -> Images:
        """The curvature on a column is the second-order adjoint with nothing coming back from later steps."""
        moved = np.empty(states.shape)
        by_state = np.empty(states.shape)
        by_noise = np.empty(noises.shape)
        for index, (state, noise) in enumerate(zip(states.T.copy(), noises.T.copy(), strict=True)):
            changes = step.run.tangents([state, self._force(step, noise)])
            moved[:, index] = changes[self.equation.program.result]
            by_state[:, index], by_noise[:, index] = self._second(step, changes, 0.0)
        return Images(moved, [(states, by_state), (noises, by_noise)])

    def column_steps(self) -> Callable[[TapedStep, np.ndarray], ColumnStep]:
        def no_loads(noises: np.ndarray) -> np.ndarray:
            return np.zeros((self._work.local_size, noises.shape[1]))

        return lambda step, gradient: ColumnStep(
            partial(self._columns, step), no_loads, gradient, self.equation.forcing
        )

    def bridge_trace(self, trajectory: Trajectory, is_white: np.ndarray) -> float:
        """The trace that the noise within the steps would add, for any step that adds its force.

        Noise spread evenly over a step gives half the curvature that it would as an impulse at the start. The discrete
        model has that by the force in its place. The impulse is what the mean of the step and the identity takes to
        the force's response, as in `steps.bridge`.
        """
        comm = self.equation.workspace.comm
        result = self.equation.program.result
        if not (self.equation.program.is_additive(1) and on_any_rank(comm, is_white.any())):
            return 0.0
        probes = Probes(self.equation.forcing.keys, is_white, comm)
        total = 0.0
        steps: Iterator[tuple[int, Any]] = trajectory.curved_backwards()
        for index, step in steps:
            for probe in probes.of_step(index).T.copy():
                force = self._force(step, probe)
                changes = step.run.tangents([np.zeros(self._work.local_size), force])
                impulse = response = changes[result]
                total -= probe @ self._second(step, changes, 0.0)[1]
                for _ in range(_IMPULSE_ITERATIONS):
                    impulse = response + (impulse - step.run.tangents([impulse, 0 * force])[result]) / 2
                total += impulse @ self._second(step, step.run.tangents([impulse, 0 * force]), 0.0)[0] / 2
        return comm.allreduce(float(total))
