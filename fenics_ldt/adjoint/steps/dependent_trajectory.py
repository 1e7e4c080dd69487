"""The sweeps of a stochastic PDE that has random targets, or readings before its end.

To the observable, both are variables theta. The targets' values come as the noise's last table. An earlier
reading's is set when the forward sweep ends, and its derivative goes back into the adjoint at its own time.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ...fem.terms import Quantity
from ...fem.variables import Variables
from ...linalg.block import Columns
from ..sweeps import Tables, interpolation_in
from .method import Method
from .storage import Storage
from .tangents import Tangents
from .trajectory import Trajectory


class DependentTrajectory(Trajectory):
    def __init__(self, method: Method, times: np.ndarray, storage: Storage) -> None:
        super().__init__(method, times, storage)
        equation = method.equation
        self._dependence = self._linear.dependence
        self._variables: Variables = self._dependence.variables
        self._first = self._variables.size - len(equation.earlier)
        """The place of the first earlier reading among the variables."""
        self._readings: dict[int, list[tuple[int, float, Quantity]]] = defaultdict(list)
        for number, (_, reading, time) in enumerate(equation.earlier):
            for index, weight in interpolation_in(times, time):
                self._readings[index].append((number, weight, reading))
        vector = equation.workspace.vector
        self._kept = {index: (vector(), vector()) for index in self._readings}
        """The state and its tangent."""
        self._work = vector()
        self._weights = np.zeros(len(equation.earlier))
        """The observable's derivatives by the earlier readings."""

    def _at(self, index: int) -> Iterator[tuple[int, float, Quantity, tuple[PETSc.Vec, float]]]:
        for number, weight, reading in self._readings.get(index, ()):
            yield number, weight, reading, (self._kept[index][0], float(self.times[index]))

    def _everywhere(self) -> Iterator[tuple[int, float, Quantity, tuple[PETSc.Vec, float]]]:
        return (each for index in sorted(self._kept) if index <= self._count for each in self._at(index))

    def _targets(self, tables: Tables) -> np.ndarray:
        return tables[-1][0] if self.equation.workspace.copies else np.empty(0)

    def _reach(self, index: int, state: PETSc.Vec) -> None:
        super()._reach(index, state)
        if index in self._kept:
            state.copy(self._kept[index][0])
        if index == self._count and self._kept:
            values = np.zeros(len(self._weights))
            for number, weight, reading, point in self._everywhere():
                values[number] += weight * reading.value(*point)
            for earlier, value in zip(self.equation.earlier, values, strict=True):
                earlier.symbol.assign(value)

    def forward(self, noise: Tables, warm: bool = False) -> float:
        self._variables.set(self._targets(noise))
        return super().forward(noise, warm)

    def _observed_gradient(self, variables: Variables) -> np.ndarray | float:
        total = super()._observed_gradient(variables)
        if self._kept:
            own = total if variables is self._variables else super()._observed_gradient(self._variables)
            self._weights = np.asarray(own)[self._first :]
        for number, weight, reading, point in self._everywhere():
            total = total + weight * self._weights[number] * reading.parameter_gradient(*point, variables)
        return total

    def _add_sources(self, index: int, adjoint: PETSc.Vec, weights: np.ndarray | None = None) -> None:
        for number, weight, reading, point in self._at(index):
            reading.gradient(*point, self._work)
            adjoint.axpy(weight * (self._weights if weights is None else weights)[number], self._work)

    def gradient(self, out: Tables) -> None:
        slopes, self._start_adjoint = self.parameter_gradient(self._linear, out)
        self._targets(out)[:] = slopes[: self._first]

    def _watch(self, index: int, tangent: Columns) -> None:
        if index in self._kept:
            tangent.copy(self._kept[index][1])

    def _tangents_along(self, direction: Tables, keep: bool) -> Tangents:
        self._variables.set_tangent(self._targets(direction))
        tangents = super()._tangents_along(direction, keep)
        self._dependence.add_start_tangent(float(self.times[0]), tangents.of_step(0)[0])
        tangents.watch = self._watch
        self._watch(0, tangents.of_step(0)[0])
        return tangents

    def _turn_readings(self) -> None:
        """Complete dtheta by the earlier readings' changes."""
        variables = self._variables
        direction = self._variables.direction.copy()
        for index, (_, tangent) in sorted(self._kept.items()):
            for number, weight, reading, point in self._at(index) if index <= self._count else ():
                reading.gradient(*point, self._work)
                change = self._work.dot(tangent) + variables.dot(
                    reading.parameter_gradient(*point, variables), variables.direction
                )
                direction[self._first + number] += weight * change
        variables.set_tangent(direction)

    def _add_second_sources(self, index: int, adjoint: PETSc.Vec, changes: np.ndarray) -> None:
        """The change of `_add_sources`, where `changes` is that of the weights."""
        self._add_sources(index, adjoint, changes)
        for number, weight, reading, point in self._at(index):
            rows = reading.hessian_action(*point, self._kept[index][1], self._work, self._variables)
            adjoint.axpy(weight * self._weights[number], self._work)
            slopes = reading.parameter_gradient(*point, self._variables)
            self._dependence.total += weight * (self._weights[number] * rows + changes[number] * slopes)

    def hessian_action(self, direction: Tables, out: Tables) -> None:
        tangents = self._tangents_along(direction, keep=True)
        dependence = self._dependence
        adjoint = tangents.second_adjoint
        observable = self.equation.observable
        changes = np.empty(0)
        dependence.collect()
        for index, step in self.curved_backwards(tangents):
            if index == self._count - 1:
                adjoint.zeroEntries()
                if self._kept:
                    self._turn_readings()
                if observable:
                    point = self.final, float(self.times[-1])
                    dependence.total += observable.hessian_action(*point, tangents.final, adjoint, self._variables)
                changes = dependence.total[self._first :].copy()
                self._add_second_sources(index + 1, adjoint, changes)
            tangents.stepper.second_order(step, tangents.of_step(index), direction[0][index], adjoint, out[0][index])
            self._add_second_sources(index, adjoint, changes)
        dependence.add_start(float(self.times[0]), self._start_adjoint, is_curvature=True)
        self._finish_transpose(adjoint, out)

    def _finish_transpose(self, adjoint: Columns, out: Tables) -> None:
        self._dependence.add_start(float(self.times[0]), adjoint)
        self._targets(out)[:] = self._dependence.collect()[: self._first]
        self._finish_adjoint(adjoint, out)

    def tangent_transpose(self, covector: np.ndarray, index: int, out: Tables) -> None:
        self._dependence.collect()
        self._finish_transpose(self._carry_back(covector, index, out), out)

    def doubts(self) -> list[str]:
        earlier = [doubt for _, _, reading, point in self._everywhere() for doubt in reading.doubts(*point)]
        return super().doubts() + earlier
