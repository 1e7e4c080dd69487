"""The forward, tangent, adjoint and second-order adjoint sweeps of a stochastic PDE, for any way of storing it."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, pairwise

import checkpoint_schedules as schedules
import numpy as np
from petsc4py import PETSc

from ...fem.variables import Variables
from ...linalg.block import Columns, by_column
from ..sweeps import ColumnStep, LinearStep, Tables, step_sizes
from .columns import column_steps, linear_steps
from .linear import LinearStepper
from .method import Method
from .stepper import Step
from .storage import Storage
from .tangents import Tangents

# Adjoints kept at each level of `_forwards_with_adjoints`. More take memory, and fewer take more levels, of which each
# repeats the sweep.
ADJOINT_SNAPSHOTS = 8


class Trajectory:
    """Implements `Sweeps`. Under Revolve, all indices share one `Step`, which is computed again."""

    def __init__(self, method: Method, times: np.ndarray, storage: Storage) -> None:
        equation = method.equation
        self.method = method
        self.equation = equation
        self.times = times
        self.storage = storage
        self.stepper = method.stepper
        self._linear = method.linear()
        self._sizes = step_sizes(times)
        self._count = len(self._sizes)
        self._recomputes = storage.way == "revolve"
        self._steps = [method.new_step() for _ in range(1 if self._recomputes else self._count)]
        for index, step in enumerate(self._steps):
            self.stepper.place(step, float(times[index]), float(self._sizes[index]))
        self._single = Tangents(self._linear, len(self._steps))
        self._all_steps = self._steps
        self._all_times = times
        self.watch: Callable[[int, PETSc.Vec, float], None] | None = None
        """Called with each state of a forward sweep."""
        self._end = equation.workspace.vector()
        self._running = 0.0
        self._snapshots: list[PETSc.Vec] = []
        self.final = equation.workspace.vector()
        self._adjoint = equation.workspace.vector()
        self.noise: Tables = []
        self._solved = self._linearised = self._has_curvature = False

    def stop_at(self, index: int) -> None:
        """End all sweeps at this time. The noise of later steps then does nothing."""
        if index != self._count:
            self._count = index
            self.times = self._all_times[: index + 1]
            self._steps = self._all_steps[:index]
            self._single.stop_at(index)
            self._solved = self._linearised = self._has_curvature = False

    def _tangents_along(self, direction: Tables, keep: bool) -> Tangents:
        if direction[0].ndim == 2:
            tangents = self._single
        else:
            tangents = Tangents(self.method.linear(direction[0].shape[2]), len(self._steps) if keep else 1)
        tangents.start(direction)
        return tangents

    def _rewind(self) -> PETSc.Vec:
        """The initial state, in the first step."""
        self.equation.start(self.noise, float(self.times[0]), self._steps[0].values[0])
        return self._steps[0].values[0]

    def _finish_adjoint(self, adjoint: Columns, out: Tables) -> None:
        if self.equation.initial_noise:
            self.equation.boundary.zero(adjoint)
            self.equation.initial_noise.transpose(adjoint.array_r, out[1][0])

    def _march(
        self, start: int, stop: int, solve: bool, tangents: Tangents | None = None, warm: bool = False
    ) -> Iterator[tuple[Step, PETSc.Vec, Columns]]:
        """Take steps, and yield each with the state and any tangent that it ends in."""
        steps = self._steps
        stepper = self.stepper
        tangent = None
        if solve:
            stepper.restart()
        for index in range(start, stop):
            step = steps[index % len(steps)]
            state = steps[index + 1].values[0] if index + 1 < len(steps) else self.final
            if self._recomputes:
                if index > start:
                    self.final.copy(step.values[0])
                stepper.place(step, float(self.times[index]), float(self._sizes[index]))
            if solve:
                step.noise = self.noise[0][index]
                stepper.advance(step, state, warm)
            if tangents:
                if index > start:
                    tangents.carry_over()
                if solve:
                    stepper.linearise(step)
                tangent = tangents.advance(index, step)
            yield step, state, tangent

    def _linearise(self) -> None:
        if not (self._linearised or self._recomputes):
            for step in self._steps:
                self.stepper.linearise(step)
            self._linearised = True

    def backwards(self, stop: int, tangents: Tangents | None = None) -> Iterator[tuple[int, Step]]:
        """The linearised steps before `stop`, last first, each when its `tangents` are known.

        When the last step of all is yielded, `final` holds its end.
        """
        if self._recomputes:
            self._rewind()
            yield from self._revolve(0, stop, tangents)
            return
        self._linearise()
        for _ in self._march(0, stop if tangents else 0, False, tangents):
            pass
        for index in range(stop - 1, -1, -1):
            yield index, self._steps[index]

    def _revolve(self, start: int, stop: int, tangents: Tangents | None = None) -> Iterator[tuple[int, Step]]:
        """Revolve: the binomial checkpointing of Griewank and Walther (2000), scheduled by `checkpoint_schedules`.

        It begins with the state and tangent at `start`, which the one step holds.
        """
        if start == stop:
            return
        step = self._steps[0]
        depth = 0
        columns = self.equation.workspace.columns
        carried: list[tuple[Columns, Columns, list[Columns], int | None]] = [
            (step.values[0], self.final, self._snapshots, None)
        ]
        if tangents:
            carried.append((tangents.of_step(0)[0], tangents.final, tangents.snapshots, tangents.stepper.width))
        # The `Revolve` class makes the same schedule from tables that grow as steps^2 * snapshots.
        schedule = schedules.MultistageCheckpointSchedule(stop - start, self.storage.snapshots, 0, trajectory="revolve")
        for action in schedule:
            if isinstance(action, schedules.Forward):
                for current, _, snapshots, width in carried if action.write_ics else ():
                    if depth == len(snapshots):
                        snapshots.append(columns(width))
                    current.copy(snapshots[depth])
                depth += action.write_ics
                for _ in self._march(start + action.n0, start + action.n1, True, tangents):
                    pass
                for current, final, *_ in () if action.write_adj_deps else carried:
                    final.copy(current)
            elif isinstance(action, schedules.Copy | schedules.Move):
                for current, _, snapshots, _ in carried:
                    snapshots[depth - 1].copy(current)
                depth -= isinstance(action, schedules.Move)
            elif isinstance(action, schedules.Reverse):
                self.stepper.linearise(step)
                yield start + action.n0, step
            elif isinstance(action, schedules.EndReverse):
                return

    def forward(self, noise: Tables, warm: bool = False) -> float:
        """u_0 = initial state + its noise, u_(n+1) = step(u_n, xi_n), and F = f(u_N) + the running parts."""
        warm = warm and self._solved and not self._recomputes
        self.noise = noise
        self._solved = self._linearised = self._has_curvature = False
        self.method.begin()
        self._reach(0, self._rewind())
        value = 0.0
        for index, (step, state, _) in enumerate(self._march(0, self._count, True, warm=warm), start=1):
            value += float(self.stepper.running_part(step))
            self._reach(index, state)
        self._solved = True
        self._running = value
        self.final.copy(self._end)
        return self.observe()

    def observe(self) -> float:
        observable = self.equation.observable
        self._has_curvature = False
        return self._running + (observable.value(*self.end()) if observable else 0.0)

    def end(self) -> tuple[PETSc.Vec, float]:
        """The state that is observed, and its time."""
        return self._end, float(self.times[-1])

    def end_tangent(self, direction: Tables) -> np.ndarray:
        return self.tangents(direction, [self._count])[0]

    def _reach(self, index: int, state: PETSc.Vec) -> None:
        """Called by the forward sweep with each state."""
        if self.watch:
            self.watch(index, state, float(self.times[index]))

    def visit(self, indices: Sequence[int]) -> Iterator[tuple[PETSc.Vec, float]]:
        """The states at these rising indices, with their times. Each lasts until the next."""
        wanted = set(indices)
        first = self._rewind()
        states = chain([first], (state for _, state, _ in self._march(0, max(indices), self._recomputes)))
        return ((state, float(self.times[index])) for index, state in enumerate(states) if index in wanted)

    def _add_sources(self, index: int, adjoint: PETSc.Vec) -> None:
        """Add the gradient of whatever is observed at this time, apart from `observable` and `running`."""

    def _step_adjoint(self, index: int, step: Step, out: np.ndarray, stepper: LinearStepper | None = None) -> None:
        if index == self._count - 1:
            self._adjoint.zeroEntries()
            if self.equation.observable:
                self.equation.observable.gradient(self.final, float(self.times[-1]), self._adjoint)
            self._add_sources(index + 1, self._adjoint)
        (stepper or self._linear).adjoint(step, self._adjoint, out)
        self._add_sources(index, self._adjoint)

    def final_curvature(self, tangent: Columns, out: Columns) -> None:
        """f''(u_N) tangent"""
        out.zeroEntries()
        if observable := self.equation.observable:
            by_column(lambda x, y: observable.hessian_action(self.final, float(self.times[-1]), x, y), tangent, out)

    def gradient(self, out: Tables) -> None:
        """q_N = f'(u_N), and each step takes q_(n+1) to q_n and to dF/dxi_n."""
        for index, step in self.backwards(self._count):
            self._step_adjoint(index, step, out[0][index])
        self._finish_adjoint(self._adjoint, out)

    def parameter_gradient(
        self, stepper: LinearStepper, out: Tables, visit: Callable[[Step], None] | None = None
    ) -> tuple[np.ndarray, PETSc.Vec]:
        """`gradient`, with dF/dtheta by the stepper's `dependence`, and q_0. `visit` sees each solved step."""
        dependence = stepper.dependence
        assert dependence is not None
        dependence.collect()
        for index, step in self.backwards(self._count):
            if index == self._count - 1:
                dependence.total += self._observed_gradient(dependence.variables)
            self._step_adjoint(index, step, out[0][index], stepper)
            dependence.add_parameter_gradient(step, step)
            dependence.add_running(step)
            if visit:
                visit(step)
        start = self._adjoint.copy()
        dependence.add_start(float(self.times[0]), start)
        self._finish_adjoint(self._adjoint, out)
        return dependence.collect(), start

    def _observed_gradient(self, variables: Variables) -> np.ndarray | float:
        observable = self.equation.observable
        return observable.parameter_gradient(self.final, float(self.times[-1]), variables) if observable else 0.0

    def _prepare_curvature(self) -> None:
        if not (self._has_curvature or self._recomputes):
            for step in self._steps:
                self.stepper.prepare_curvature(step)
            self._has_curvature = True

    def curved_backwards(self, tangents: Tangents | None = None) -> Iterator[tuple[int, Step]]:
        """All steps with their second derivatives. Under Revolve, the first-order adjoint runs again for them."""
        self._prepare_curvature()
        unused = np.empty_like(self.noise[0][0])
        for index, step in self.backwards(self._count, tangents):
            if self._recomputes:
                self._step_adjoint(index, step, unused)
                self.stepper.prepare_curvature(step)
            yield index, step

    def curved_forwards(self) -> Iterator[Step]:
        """The same, first step first."""
        self._prepare_curvature()
        if self._recomputes:
            return self._forwards_with_adjoints(0, self._count, self._rewind().copy(), self._adjoint.copy())
        return iter(self._steps)

    def _forwards_with_adjoints(self, start: int, stop: int, state: PETSc.Vec, adjoint: PETSc.Vec) -> Iterator[Step]:
        """The steps in forward order with their adjoints, by recursive checkpointing of the adjoint sweep.

        It begins with the state at `start`, which moves along, and the adjoint at `stop`.
        One backward sweep leaves the adjoint at a few times between them, and each part is then treated alike.
        So time and memory grow by the logarithm of the count of steps.
        """
        parts = min(ADJOINT_SNAPSHOTS, stop - start)
        ends = [start + (stop - start) * part // parts for part in range(parts + 1)]
        adjoints = {stop: adjoint}
        unused = np.empty_like(self.noise[0][0])
        state.copy(self._steps[0].values[0])
        adjoint.copy(self._adjoint)
        for index, step in self._revolve(start, stop):
            self._step_adjoint(index, step, unused)
            if parts == 1:
                self.stepper.prepare_curvature(step)
                self.final.copy(state)
                yield step
                return
            if index in ends:
                adjoints[index] = self._adjoint.copy()
            if index == ends[1]:
                break
        for first, last in pairwise(ends):
            yield from self._forwards_with_adjoints(first, last, state, adjoints.pop(last))

    def hessian_action(self, direction: Tables, out: Tables) -> None:
        """Tangents du_n forwards. Then dq_N = f''(u_N) du_N, and each step takes dq_(n+1) to dq_n and to (H dxi)_n."""
        tangents = self._tangents_along(direction, keep=True)
        stepper = tangents.stepper
        adjoint = tangents.second_adjoint
        for index, step in self.curved_backwards(tangents):
            if index == self._count - 1:
                self.final_curvature(tangents.final, adjoint)
            stepper.second_order(step, tangents.of_step(index), direction[0][index], adjoint, out[0][index])
        self._finish_adjoint(adjoint, out)

    def _collect(self, indices: Sequence[int], tangents: Tangents | None) -> list[np.ndarray]:
        wanted = set(indices)
        first = self._rewind()
        found = {0: (tangents.of_step(0)[0] if tangents else first).array_r.copy()}
        for index, (_, state, tangent) in enumerate(self._march(0, max(indices), self._recomputes, tangents), start=1):
            if index in wanted:
                found[index] = (tangent if tangents else state).array_r.copy()
        return [found[index] for index in indices]

    def states(self, indices: Sequence[int]) -> list[np.ndarray]:
        return self._collect(indices, None)

    def tangents(self, direction: Tables, indices: Sequence[int]) -> list[np.ndarray]:
        self._linearise()
        return self._collect(indices, self._tangents_along(direction, keep=False))

    def _carry_back(self, covector: np.ndarray, index: int, out: Tables) -> PETSc.Vec:
        out[0][index:] = 0.0
        adjoint = self._single.second_adjoint
        adjoint.setArray(covector)
        for row, step in self.backwards(index):
            self._linear.tangent_transpose(step, adjoint, out[0][row])
        return adjoint

    def tangent_transpose(self, covector: np.ndarray, index: int, out: Tables) -> None:
        self._finish_adjoint(self._carry_back(covector, index, out), out)

    def linear_steps(self) -> Iterator[LinearStep]:
        gradient = [np.empty_like(block) for block in self.noise]
        self.gradient(gradient)
        return linear_steps(self, gradient)

    def column_steps(self, gradient: Tables) -> Iterator[ColumnStep]:
        return column_steps(self, gradient)

    def doubts(self) -> list[str]:
        observable = self.equation.observable
        end = self.equation.workspace.vector()
        if observable is None or observable.is_smooth:
            return []
        end.setArray(self.states([self._count])[0])
        return observable.doubts(end, float(self.times[-1]))
