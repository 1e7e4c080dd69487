"""The sweeps of a stochastic PDE, for any way of storing it."""

from collections.abc import Iterator, Sequence

import checkpoint_schedules as schedules
import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ...fem.forms import Parameter
from ...fem.internals import owned_values
from ..sweeps import ColumnStep, LinearStep, Noise, step_sizes
from .columns import column_steps, linear_steps
from .equation import Equation
from .sensitivity import parameter_derivative
from .stepper import Step, Stepper
from .storage import Storage


class Trajectory:
    """Implements `Sweeps`. Under Revolve, all indices share one `Step`, which is computed again."""

    def __init__(self, equation: Equation, times: np.ndarray, storage: Storage) -> None:
        self.equation, self.times, self.storage = equation, times, storage
        equation.implicit.cache_size = storage.cached_solvers
        self.stepper = Stepper(equation)
        self.stepper.keeps_factors = storage.keeps_factors
        self.stepper.keeps_derivatives = storage.keeps_derivatives
        self._sizes = step_sizes(times)
        self._count = len(self._sizes)
        self._recomputes = storage.way == "revolve"
        self._steps = [Step(equation) for _ in range(1 if self._recomputes else self._count)]
        for index, step in enumerate(self._steps):
            self.stepper.place(step, float(times[index]), float(self._sizes[index]))
        self._snapshots: list[tuple[PETSc.Vec, PETSc.Vec]] = []
        self.final, self.final_tangent, self._adjoint, self._second = (equation.workspace.vector() for _ in range(4))
        self.noise: Noise = []
        self._solved = self._linearised = self._has_curvature = False

    def _start(self, state: PETSc.Vec) -> None:
        state.setArray(owned_values(self.equation.initial_state))
        if self.equation.initial_noise:
            state.array[:] += self.equation.initial_noise.field(self.noise[1][0])
        self.equation.boundary.impose(state, [(1.0, float(self.times[0]))])

    def _start_tangent(self, direction: Noise, tangent: PETSc.Vec) -> None:
        tangent.zeroEntries()
        if self.equation.initial_noise:
            tangent.setArray(self.equation.initial_noise.field(direction[1][0]))
            self.equation.boundary.zero(tangent)

    def _finish_adjoint(self, adjoint: PETSc.Vec, out: Noise) -> None:
        if self.equation.initial_noise:
            self.equation.boundary.zero(adjoint)
            self.equation.initial_noise.transpose(adjoint.array_r, out[1][0])

    def _step(self, index: int) -> Step:
        step = self._steps[0 if self._recomputes else index]
        if self._recomputes:
            self.stepper.place(step, float(self.times[index]), float(self._sizes[index]))
        step.noise = self.noise[0][index]
        return step

    def _march(
        self, start: int, stop: int, solve: bool, direction: Noise | None = None, warm: bool = False
    ) -> Iterator[tuple[Step, PETSc.Vec, PETSc.Vec]]:
        """Take steps, and yield each with the state and the tangent that it ends in."""
        steps, stepper = self._steps, self.stepper
        if solve:
            stepper.restart()
        for index in range(start, stop):
            if self._recomputes and index > start:
                self.final.copy(steps[0].values[0])
                self.final_tangent.copy(steps[0].tangents[0])
            if index + 1 < len(steps):
                state, tangent = steps[index + 1].values[0], steps[index + 1].tangents[0]
            else:
                state, tangent = self.final, self.final_tangent
            step = self._step(index) if solve else steps[index]
            if solve:
                stepper.advance(step, state, warm)
            if direction is not None:
                if solve:
                    stepper.linearise(step)
                stepper.tangent(step, direction[0][index], tangent)
            yield step, state, tangent

    def _from_the_start(self, stop: int, direction: Noise | None) -> Iterator[tuple[Step, PETSc.Vec, PETSc.Vec]]:
        """Like `_march`, with the initial state as a first entry."""
        first = self._steps[0]
        if self._recomputes:
            self._start(first.values[0])
        if direction is not None:
            self._linearise()
            self._start_tangent(direction, first.tangents[0])
        yield first, first.values[0], first.tangents[0]
        yield from self._march(0, stop, self._recomputes, direction)

    def _linearise(self) -> None:
        if not (self._linearised or self._recomputes):
            for step in self._steps:
                self.stepper.linearise(step)
            self._linearised = True

    def backwards(self, stop: int, direction: Noise | None = None) -> Iterator[tuple[int, Step]]:
        """The linearised steps before `stop`, last first, with their tangents if there is a direction.

        When the last step of all is yielded, `final` and `final_tangent` hold its end.
        """
        if self._recomputes and stop:
            yield from self._revolve(stop, direction)
            return
        self._linearise()
        if direction is not None:
            for _ in self._from_the_start(stop, direction):
                pass
        for index in range(stop - 1, -1, -1):
            yield index, self._steps[index]

    def _revolve(self, stop: int, direction: Noise | None) -> Iterator[tuple[int, Step]]:
        """Follow the binomial schedule, with snapshots of (state, tangent) pairs."""
        step = self._steps[0]
        current = (step.values[0], step.tangents[0])
        next(self._from_the_start(0, direction))
        depth = 0
        # The `Revolve` class makes the same schedule from tables that grow as steps^2 * snapshots.
        for action in schedules.MultistageCheckpointSchedule(stop, self.storage.snapshots, 0, trajectory="revolve"):
            if isinstance(action, schedules.Forward):
                if action.write_ics:
                    if depth == len(self._snapshots):
                        self._snapshots.append((self.final.duplicate(), self.final.duplicate()))
                    _copy_pair(current, self._snapshots[depth])
                    depth += 1
                for _ in self._march(action.n0, action.n1, True, direction):
                    pass
                if not action.write_adj_deps:
                    _copy_pair((self.final, self.final_tangent), current)
            elif isinstance(action, schedules.Copy | schedules.Move):
                _copy_pair(self._snapshots[depth - 1], current)
                depth -= isinstance(action, schedules.Move)
            elif isinstance(action, schedules.Reverse):
                self.stepper.linearise(step)
                yield action.n0, step
            elif isinstance(action, schedules.EndReverse):
                return

    def forward(self, noise: Noise, warm: bool = False) -> float:
        """u_0 = initial state + its noise, u_(n+1) = step(u_n, xi_n), and F = f(u_N) + the running parts."""
        warm = warm and self._solved and not self._recomputes
        self.noise = noise
        self._solved = self._linearised = self._has_curvature = False
        self.equation.implicit.forget()
        self._start(self._steps[0].values[0])
        value = sum(self.stepper.running_part(step) for step, _, _ in self._march(0, self._count, True, warm=warm))
        self._solved = True
        observable = self.equation.observable
        return value + (observable.value(self.final, float(self.times[-1])) if observable else 0.0)

    def _start_adjoint(self) -> None:
        self._adjoint.zeroEntries()
        if self.equation.observable:
            self.equation.observable.gradient(self.final, float(self.times[-1]), self._adjoint)

    def start_second_order(self, tangent: PETSc.Vec, out: PETSc.Vec) -> None:
        out.zeroEntries()
        if self.equation.observable:
            self.equation.observable.hessian_action(self.final, float(self.times[-1]), tangent, out)

    def adjoint_steps(self, out: Noise) -> Iterator[tuple[Step, PETSc.Vec]]:
        """Fill `out` with the gradient, yielding each step with its multipliers and the adjoint at its start."""
        for index, step in self.backwards(self._count):
            if index == self._count - 1:
                self._start_adjoint()
            self.stepper.adjoint(step, self._adjoint, out[0][index])
            yield step, self._adjoint
        self._finish_adjoint(self._adjoint, out)

    def gradient(self, out: Noise) -> None:
        """q_N = f'(u_N), and each step takes q_(n+1) to q_n and to dF/dxi_n."""
        for _ in self.adjoint_steps(out):
            pass

    def curved_steps(self) -> list[Step]:
        """The stored steps, with their second derivatives."""
        if not self._has_curvature:
            for step in self._steps:
                self.stepper.prepare_curvature(step)
            self._has_curvature = True
        return self._steps

    def hessian_action(self, direction: Noise, out: Noise) -> None:
        """Tangents du_n forwards. Then dq_N = f''(u_N) du_N, and each step takes dq_(n+1) to dq_n and to (H dxi)_n.

        Under Revolve nothing is kept, so the first-order adjoint runs beside the second.
        """
        stepper, rows, results = self.stepper, direction[0], out[0]
        if not self._recomputes:
            self.curved_steps()
        for index, step in self.backwards(self._count, direction):
            if index == self._count - 1:
                self._start_adjoint()
                self.start_second_order(self.final_tangent, self._second)
            if self._recomputes:
                stepper.adjoint(step, self._adjoint, results[index])
                stepper.prepare_curvature(step)
            stepper.second_order(step, rows[index], self._second, results[index])
        self._finish_adjoint(self._second, out)

    def _collect(self, indices: Sequence[int], direction: Noise | None) -> list[np.ndarray]:
        wanted = set(indices)
        found = {
            index: (state if direction is None else tangent).array_r.copy()
            for index, (_, state, tangent) in enumerate(self._from_the_start(max(indices), direction))
            if index in wanted
        }
        return [found[index] for index in indices]

    def states(self, indices: Sequence[int]) -> list[np.ndarray]:
        return self._collect(indices, None)

    def tangents(self, direction: Noise, indices: Sequence[int]) -> list[np.ndarray]:
        return self._collect(indices, direction)

    def tangent_transpose(self, covector: np.ndarray, index: int, out: Noise) -> None:
        out[0][index:] = 0.0
        self._second.setArray(covector)
        for row, step in self.backwards(index):
            self.stepper.tangent_transpose(step, self._second, out[0][row])
        self._finish_adjoint(self._second, out)

    def _stored(self) -> "Trajectory":
        """The recursions run forwards but need adjoints, so under Revolve they take a twin that keeps its states."""
        if not self._recomputes:
            return self
        stored = Trajectory(
            self.equation, self.times, Storage("states", 0.0, cached_solvers=self.storage.cached_solvers)
        )
        stored.forward(self.noise)
        return stored

    def linear_steps(self) -> Iterator[LinearStep]:
        return linear_steps(self._stored())

    def column_steps(self) -> Iterator[ColumnStep]:
        return column_steps(self._stored())

    def parameter_derivative(self, parameter: Parameter) -> np.ndarray | fd.Cofunction:
        return parameter_derivative(self, parameter)


def _copy_pair(source: tuple[PETSc.Vec, PETSc.Vec], target: tuple[PETSc.Vec, PETSc.Vec]) -> None:
    source[0].copy(target[0])
    source[1].copy(target[1])
