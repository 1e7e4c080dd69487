"""What theta adds to the sweeps of `linear`.

Each stage's equation is a sum of terms T at the stages' values: -R_i = sum of w_i T(V_j, theta). So the Lagrangian
holds a . T(V_j, theta) with a = sum_i w_i p_i, and one rule serves the mass, both drifts and the noise.
Dirichlet values add the equations V_i = g(theta) on the boundary, whose multipliers are the reactions.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from petsc4py import PETSc

from ...fem.boundary import BoundaryDependence
from ...fem.nodal import NodalDependence
from ...fem.variables import Dependence, Variables
from ...linalg.block import LinearMap
from .equation import Equation, Evolution
from .stepper import Step, boundary_terms, mass_weights, noise_scale

_Step = TypeVar("_Step")


class _Placement(NamedTuple):
    term: Dependence
    source: int
    """j"""
    time: float
    weights: Sequence[float]


class EvolutionDependence(ABC, Generic[_Step]):
    """For any method. Sweeps add their derivative by theta to `total`, and `collect` ends the sum."""

    def __init__(self, evolution: Evolution, variables: Variables) -> None:
        self.variables = variables
        self._workspace = evolution.workspace
        self._conditions = evolution.boundary
        self._initial = evolution.initial and NodalDependence(evolution.initial, variables)
        self.boundary = BoundaryDependence(evolution.boundary, variables)
        self.total = np.zeros(variables.size)

    def collect(self) -> np.ndarray:
        total = self.total + self.boundary.collect()
        self.total = np.zeros(self.variables.size)
        return total

    @abstractmethod
    def add_parameter_gradient(self, step: _Step, multipliers: _Step) -> None:
        """The part of dL/dtheta that is linear in the multipliers."""

    @abstractmethod
    def add_running(self, step: _Step) -> None:
        """The running observable's own derivative by theta, over the step."""

    def add_start_tangent(self, time: float, tangent: PETSc.Vec) -> None:
        if self._initial and self._initial.exists:
            self._workspace.set_time(time)
            tangent.setArray(tangent.array_r + self._initial.tangent())
            self._conditions.zero(tangent)
        if self.boundary.exists:
            self.boundary.impose_tangent(tangent, [(1.0, time)])

    def add_start(self, time: float, adjoint: PETSc.Vec, is_curvature: bool = False) -> None:
        """The transpose of `add_start_tangent`, or its change with theta."""
        covector = adjoint.array_r.copy()
        entries = self._conditions.entries
        self.boundary.add(covector[entries], [(1.0, time)], is_curvature)
        covector[entries] = 0.0
        if self._initial and self._initial.exists:
            self._workspace.set_time(time)
            self.total += (self._initial.curvature if is_curvature else self._initial.parameter_gradient)(covector)


class StepDependence(EvolutionDependence[Step]):
    """For the stages of a scheme."""

    def __init__(self, equation: Equation, variables: Variables) -> None:
        super().__init__(equation, variables)
        self._equation = equation
        self._stages = equation.scheme.stages
        forms = [equation.implicit.drift, equation.explicit, equation.modes]
        self._mass = variables.dependence(equation.mass_form)
        self._implicit, self._explicit, self._noise = (each and variables.dependence(each.form) for each in forms)
        self._work = self._workspace.vector()
        self._lift = self._workspace.vector()

    def _placements(self, step: Step) -> Iterator[_Placement]:
        """Those of the terms that hold theta."""
        scheme = self._equation.scheme
        count = len(self._stages)
        for j, time in enumerate(step.times):
            if self._mass.exists:
                yield _Placement(self._mass, j, time, mass_weights(scheme, j))
            if j and self._implicit and self._implicit.exists:
                yield _Placement(self._implicit, j, time, scheme.diagonal * step.size * np.eye(count)[j - 1])
            if j < count and self._explicit and self._explicit.exists:
                weights = [step.size * (*stage.explicit, 0.0)[j] for stage in self._stages]
                yield _Placement(self._explicit, j, time, weights)
        if self._noise and self._noise.exists:
            yield self._place_noise(step, step.noise)

    def _place_noise(self, step: Step, entries: np.ndarray) -> _Placement:
        assert self._equation.modes and self._noise
        self._equation.modes.set_entries(entries)
        weights = [noise_scale(self._equation, step)] * len(self._stages)
        return _Placement(self._noise, 0, step.times[0] + step.size / 2, weights)

    def _move(self, step: Step, placement: _Placement, multipliers: Step) -> None:
        self._workspace.move(step.values[placement.source], placement.time)
        self._work.zeroEntries()
        self._work.maxpy(list(placement.weights), multipliers.adjoints[1:])
        self._workspace.adjoint.set(self._work)

    def _jacobian(self, step: Step, index: int) -> LinearMap:
        weight = self._equation.scheme.diagonal * step.size
        return self._equation.implicit.jacobian(step.values[index], step.times[index], weight)

    def add_load(self, step: Step, index: int, rhs: PETSc.Vec) -> None:
        """rhs -= the change of R_i with theta, also through its Dirichlet values."""
        for term, source, time, weights in self._placements(step):
            if weights[index - 1]:
                self._workspace.move(step.values[source], time)
                term.tangent.add(weights[index - 1], rhs)
        if self.boundary.exists:
            self.lift(step, index, self._lift)
            self._jacobian(step, index).mult(self._lift, self._work)
            rhs.axpy(-1.0, self._work)

    def lift(self, step: Step, index: int, tangent: PETSc.Vec) -> None:
        if self.boundary.exists:
            self.boundary.impose_tangent(tangent, boundary_terms(self._stages[index - 1], step))

    def reactions(self, step: Step, index: int, source: PETSc.Vec, multiplier: PETSc.Vec) -> np.ndarray:
        """What K_i^T p_i = source leaves over on the boundary."""
        self._jacobian(step, index).multTranspose(multiplier, self._work)
        return (source.array_r - self._work.array_r)[self._equation.boundary.entries]

    def add_parameter_gradient(self, step: Step, multipliers: Step) -> None:
        for placement in self._placements(step):
            self._move(step, placement, multipliers)
            self.total += placement.term.parameter_gradient()
        for stage, reactions in zip(self._stages, multipliers.reactions[1:], strict=True):
            self.boundary.add(reactions, boundary_terms(stage, step))

    def add_running(self, step: Step) -> None:
        running = self._equation.running
        for stage, value, time in zip(self._stages, step.values[1:], step.times[1:], strict=True):
            self.total += (
                step.size * stage.quadrature * running.parameter_gradient(value, time, self.variables) if running else 0
            )

    def add_curvature(self, step: Step, tangents: Sequence[PETSc.Vec], sources: Sequence[PETSc.Vec]) -> None:
        """Apply the second derivatives of L that involve theta to (dV, dtheta)."""
        for placement in self._placements(step):
            self._move(step, placement, step)
            self._workspace.direction.set(tangents[placement.source])
            placement.term.mixed.add(1.0, sources[placement.source])
            self.total += placement.term.curvature()
        for stage, reactions in zip(self._stages, step.reactions[1:], strict=True):
            self.boundary.add(reactions, boundary_terms(stage, step), is_curvature=True)

    def add_noise_curvature(self, step: Step, direction: np.ndarray, out: np.ndarray) -> None:
        """Likewise for those between theta and xi."""
        if self._equation.modes and self._noise and self._noise.exists:
            self._move(step, self._place_noise(step, direction), step)
            self.total += self._noise.parameter_gradient()
            out += self._equation.modes.mixed(self.variables)
