"""A taped step as a `Method`. Its program takes (state, force, random targets, time, step size) to the next state.

A running observable takes the trapezoidal rule.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...errors import SolveFailure
from ...fem.variables import Variables
from ...support.parallel import on_any_rank, summed
from ..steps.bridge import Probes
from ..steps.dependence import EvolutionDependence
from ..steps.equation import Evolution
from ..steps.method import Method
from ..steps.trajectory import Trajectory
from ..sweeps import ColumnStep, Images
from .force import Force, Interval, RandomForce
from .program import Arrays, Program, Run

# Each costs a tangent step. It halves the impulse's error in a mode that the step damps wholly, and does far better in
# a slow one.
_IMPULSE_ITERATIONS = 3


@dataclass
class TapedEquation(Evolution):
    program: Program
    force: Force
    step_targets: list[int]
    """Which of the `variables` are the program's random targets. The others are initial states or earlier values."""

    def places(self) -> list[slice]:
        """Of the `step_targets` in theta."""
        return [self.variables.places[index] for index in self.step_targets] if self.variables else []

    def targets(self) -> list[np.ndarray]:
        """The present values of the `step_targets`."""
        theta = self.variables.values() if self.variables else np.empty(0)
        return [theta[place] for place in self.places()]


def step_arguments(state: np.ndarray, force: np.ndarray, targets: Arrays, interval: Interval) -> list[np.ndarray]:
    return [state, force, *targets, np.array([interval.start]), np.array([interval.size])]


class TapedStep:
    def __init__(self, equation: TapedEquation) -> None:
        self.interval = Interval(0.0, 0.0)
        self.noise = np.empty(0)
        self.run = Run(equation.program)
        self.values = [equation.workspace.vector() for _ in range(2)]
        """At its start and its end."""

    def end(self, side: int) -> tuple[PETSc.Vec, float]:
        """The state and the time at its start, or for 1 at its end."""
        return self.values[side], self.interval.start + side * self.interval.size


class TapedDependence(EvolutionDependence[TapedStep]):
    """theta enters a step as arguments of its program, and through the force."""

    def __init__(self, equation: TapedEquation, variables: Variables) -> None:
        super().__init__(equation, variables)
        self._equation = equation
        self._places = equation.places()
        self._force = equation.force if isinstance(equation.force, RandomForce) else None
        self.has_targets = bool(equation.workspace.copies)

    def _of_step(self, theta: np.ndarray) -> np.ndarray:
        """The program's targets, end to end, which are also the force's variables."""
        return np.concatenate([theta[place] for place in self._places])

    def _add_by_force(self, gradient: np.ndarray) -> None:
        assert self._force is not None
        self._add([gradient[place] for place in self._force.variables.places])

    def _add(self, by_targets: Arrays) -> None:
        for place, part in zip(self._places, by_targets, strict=True):
            self.total[place] += part

    def begin(self) -> None:
        """Pass theta on to the force."""
        if self._force:
            self._force.variables.set(self._of_step(self.variables.values()))

    def changes(self, step: TapedStep, by_noise: np.ndarray) -> list[np.ndarray]:
        """Of the program's force and targets, along dtheta and the noise that changes the force `by_noise`."""
        direction = self.variables.direction
        if self._force:
            self._force.variables.set_tangent(self._of_step(direction))
            by_noise = by_noise + self._force.tangent(step.noise, step.interval)
        return [by_noise, *(direction[place] for place in self._places)]

    def add_transpose(self, step: TapedStep, by_force: np.ndarray, by_targets: Arrays) -> None:
        """The transpose of `changes` by dtheta."""
        self._add(by_targets)
        if self._force:
            self._add_by_force(self._force.parameter_gradient(by_force, step.noise, step.interval))

    def add_parameter_gradient(self, step: TapedStep, multipliers: TapedStep) -> None:
        if self._places:
            _, by_force, *by_targets = multipliers.run.by_argument(multipliers.run.covectors)
            self.add_transpose(step, by_force, by_targets)

    def add_running(self, step: TapedStep) -> None:
        if self.has_targets and (running := self._equation.running):
            for side in range(2):
                self.total += step.interval.size / 2 * running.parameter_gradient(*step.end(side), self.variables)

    def add_noise_curvature(self, step: TapedStep, direction: np.ndarray, out: np.ndarray) -> None:
        """The force's own second derivatives, between theta and theta or xi."""
        if self._force:
            covector = step.run.by_argument(step.run.covectors)[1]
            by_noise, by_targets = self._force.curvature(covector, step.noise, direction, step.interval)
            out += by_noise
            self._add_by_force(by_targets)


class TapedMethod(Method[TapedStep, "TapedMethod"]):
    """It is its own stepper and its own linear stepper, for single vectors."""

    equation: TapedEquation
    width = None

    def __init__(self, equation: TapedEquation, keeps_factors: bool) -> None:
        self.equation = equation
        self.stepper = self
        self._keeps_factors = keeps_factors
        self.dependence = TapedDependence(equation, equation.variables) if equation.variables else None
        self._targets = equation.targets()
        self._no_changes = list(map(np.zeros_like, self._targets))
        self._direction = equation.workspace.vector()
        self._work = equation.workspace.vector()

    def new_step(self) -> TapedStep:
        return TapedStep(self.equation)

    def linear(self, width: int | None = None) -> "TapedMethod":
        return self

    def begin(self) -> None:
        self.equation.program.prepare(self._keeps_factors)
        self._targets = self.equation.targets()
        if self.dependence:
            self.dependence.begin()

    def place(self, step: TapedStep, start: float, size: float) -> None:
        step.interval = Interval(start, size)

    def restart(self) -> None:
        """Nothing is predicted from the last step."""

    def linearise(self, step: TapedStep) -> None:
        """The operations do that when they are first asked."""

    prepare_curvature = linearise

    def _force(self, step: TapedStep, entries: np.ndarray) -> np.ndarray:
        return self.equation.force.field(entries, step.interval)

    def _by_noise(self, step: TapedStep, covector: np.ndarray) -> np.ndarray:
        return self.equation.force.transpose(covector, step.interval)

    def advance(self, step: TapedStep, out: PETSc.Vec, warm: bool = False) -> None:
        state = step.values[0].array_r.copy()
        arguments = step_arguments(state, self._force(step, step.noise), self._targets, step.interval)
        try:
            end = step.run.forward(arguments, warm)
            if on_any_rank(self.equation.workspace.comm, not np.isfinite(end).all()):
                raise SolveFailure("the state is not finite")
        except SolveFailure as failure:
            raise SolveFailure(f"in the step from t = {step.interval.start:.6g}, {failure}") from None
        step.values[1].setArray(end)
        out.setArray(end)

    def running_part(self, step: TapedStep) -> float:
        running = self.equation.running
        return step.interval.size / 2 * sum(running.value(*step.end(side)) for side in range(2)) if running else 0.0

    def _running_gradient(self, step: TapedStep, side: int) -> np.ndarray | float:
        """Of its part at the start or the end."""
        if not (running := self.equation.running):
            return 0.0
        running.gradient(*step.end(side), self._work)
        return step.interval.size / 2 * self._work.array_r

    def _running_curvature(
        self, step: TapedStep, side: int, change: np.ndarray, dependence: TapedDependence | None
    ) -> np.ndarray | float:
        """The change of that gradient. With a `dependence`, theta changes too."""
        if not (running := self.equation.running):
            return 0.0
        weight = step.interval.size / 2
        self._direction.setArray(change)
        if dependence and dependence.has_targets:
            by_variables = running.hessian_action(*step.end(side), self._direction, self._work, dependence.variables)
            dependence.total += weight * by_variables
        else:
            running.hessian_action(*step.end(side), self._direction, self._work)
        return weight * self._work.array_r

    def new_tangents(self) -> list:
        """The state's, and then all slots'."""
        return [self.equation.workspace.vector(), {}]

    def set_load(self, step: TapedStep, direction: np.ndarray) -> None:
        self._load = self._force(step, direction)

    def tangent(self, step: TapedStep, tangents: list, out: PETSc.Vec) -> None:
        others = self.dependence.changes(step, self._load) if self.dependence else [self._load]
        tangents[1] = step.run.tangents([tangents[0].array_r.copy(), *others])
        out.setArray(tangents[1][self.equation.program.result])

    def _with_fixed_targets(self, step: TapedStep, state: np.ndarray, force: np.ndarray) -> dict[int, np.ndarray]:
        """The tangents of all slots, from these changes."""
        return step.run.tangents([state, force, *self._no_changes])

    def adjoint(self, step: TapedStep, adjoint: PETSc.Vec, out: np.ndarray) -> None:
        by_state, by_force, *_ = step.run.adjoint(adjoint.array_r + self._running_gradient(step, 1))
        adjoint.setArray(by_state + self._running_gradient(step, 0))
        out[:] = self._by_noise(step, by_force)

    def tangent_transpose(self, step: TapedStep, adjoint: PETSc.Vec, out: np.ndarray) -> None:
        by_state, by_force, *by_targets = step.run.adjoint(adjoint.array_r.copy(), keep=False)
        adjoint.setArray(by_state)
        out[:] = self._by_noise(step, by_force)
        if self.dependence:
            self.dependence.add_transpose(step, by_force, by_targets)

    def _second(
        self,
        step: TapedStep,
        changes: dict[int, np.ndarray],
        second: np.ndarray | float,
        dependence: TapedDependence | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of `adjoint`, by the state and by the noise. Any `dependence` takes that by theta."""
        start = changes[self.equation.program.arguments[0]]
        end = changes[self.equation.program.result]
        at_end = np.zeros_like(end) + second + self._running_curvature(step, 1, end, dependence)
        by_state, by_force, *by_targets = step.run.second_order(changes, at_end)
        if dependence:
            dependence.add_transpose(step, by_force, by_targets)
        return by_state + self._running_curvature(step, 0, start, dependence), self._by_noise(step, by_force)

    def second_order(
        self, step: TapedStep, tangents: list, direction: np.ndarray, adjoint: PETSc.Vec, out: np.ndarray
    ) -> None:
        by_state, out[:] = self._second(step, tangents[1], adjoint.array_r, self.dependence)
        adjoint.setArray(by_state)
        if self.dependence:
            self.dependence.add_noise_curvature(step, direction, out)

    def _columns(self, step: TapedStep, states: np.ndarray, noises: np.ndarray, loads: np.ndarray) -> Images:
        """The curvature on a column is the second-order adjoint with nothing coming back from later steps."""
        moved = np.empty(states.shape)
        by_state = np.empty(states.shape)
        by_noise = np.empty(noises.shape)
        for index, (state, noise) in enumerate(zip(states.T.copy(), noises.T.copy(), strict=True)):
            changes = self._with_fixed_targets(step, state, self._force(step, noise))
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
        if not (self.equation.program.is_additive(1, 0) and on_any_rank(comm, is_white.any())):
            return 0.0
        probes = Probes(self.equation.forcing.keys, is_white, comm)
        total = 0.0
        steps: Iterator[tuple[int, Any]] = trajectory.curved_backwards()
        for index, step in steps:
            for probe in probes.of_step(index).T.copy():
                force = self._force(step, probe)
                changes = self._with_fixed_targets(step, np.zeros(self._work.local_size), force)
                impulse = response = changes[result]
                total -= probe @ self._second(step, changes, 0.0)[1]
                for _ in range(_IMPULSE_ITERATIONS):
                    impulse = response + (impulse - self._with_fixed_targets(step, impulse, 0 * force)[result]) / 2
                total += impulse @ self._second(step, self._with_fixed_targets(step, impulse, 0 * force), 0.0)[0] / 2
        return summed(comm, float(total))
