"""One time step, and its derivatives as matrices or kernels.

With c = a h and s = a sqrt(h), stage i of a scheme (see `schemes`) solves

    R_i = m(V_i) - sum_j previous_ij m(V_j) - c F_I(V_i) - h sum_j explicit_ij F_E(V_j) - s N(V_0) xi = 0

by Newton's method, and the step ends in sum_j output_j V_j. Mostly m(V) = M V. In the code, V is `values`.
"""

from collections.abc import Sequence
from math import sqrt
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...errors import SolveFailure
from ...fem.boundary import Terms
from ...fem.solvers import Solver
from ...fem.terms import Derivative
from ...linalg.block import Block, Columns, by_column, multiply
from .equation import Equation, observe
from .schemes import Scheme, Stage


class Step:
    """What is known about one step. Lists run over V_0 (the start) and the stages."""

    def __init__(self, equation: Equation, width: int | None = None) -> None:
        count = len(equation.scheme.stages) + 1
        columns = equation.workspace.columns
        self.size = 0.0
        self.times: list[float] = []
        self.noise = np.empty(0)
        self.values = [columns(width) for _ in range(count)]
        self.adjoints: list[Any] = [columns(width) if index else None for index in range(count)]
        """The multipliers of the stages' equations."""
        self.explicit_adjoints: list[Any] = [columns(width) if equation.explicit else None for _ in range(count - 1)]
        """What multiplies F_E(V_j) in the Lagrangian."""
        self.solvers: list[Solver | None] = [None] * count
        self.jacobians: list[PETSc.Mat] = [None] * count
        self.transposed_jacobians: list[PETSc.Mat] = [None] * count
        """Kept on devices only."""
        self.curvatures: list[PETSc.Mat] = [None] * count
        self.explicit_curvatures: list[PETSc.Mat] = [None] * count
        self.masses: list[PETSc.Mat] = [None] * count
        self.mass_curvatures: list[PETSc.Mat] = [None] * count
        self.mass_adjoints: list[PETSc.Vec] = [None] * count
        self.reactions: list[Any] = [None] * count
        """The multipliers of the stages' Dirichlet values, where those depend on something."""


def combine(weights: Sequence[float], vectors: Sequence[Columns], out: Columns) -> Columns:
    """A sum of the first and the last vector that have weights: in `out`, or the first itself if it is alone."""
    if len(weights) == 1:
        return vectors[0]
    vectors[len(weights) - 1].copy(out)
    if weights[0]:
        out.axpby(weights[0], weights[-1], vectors[0])
    return out


def boundary_terms(stage: Stage, step: Step) -> Terms:
    return [(share, step.times[0] + instant * step.size) for share, instant in stage.boundary]


def mass_weights(scheme: Scheme, index: int) -> list[float]:
    """What m(V_index) is multiplied by in each -R_i."""
    return [
        -1.0 if number == index else stage.previous[index] if number > index else 0.0
        for number, stage in enumerate(scheme.stages, start=1)
    ]


def noise_scale(equation: Equation, step: Step) -> float:
    """s. Modes that vary are moved to the step."""
    if equation.forcing is equation.modes:
        equation.workspace.set_time(step.times[0] + step.size / 2)
        if equation.is_multiplicative:
            equation.workspace.state.set(step.values[0])
    return equation.scheme.diagonal * sqrt(step.size)


class Stepper:
    """Given a `width`, it takes so many paths at once. That needs a linear implicit part and additive noise."""

    def __init__(self, equation: Equation, width: int | None = None) -> None:
        self.equation = equation
        self.keeps_factors = self.keeps_derivatives = False
        self._keeps_transposes = equation.workspace.mat_type != "aij"
        self._scheme = equation.scheme
        columns = equation.workspace.columns
        self._stages = list(enumerate(equation.scheme.stages, start=1))
        self._rhs, self._work, self._load = (columns(width) for _ in range(3))
        self._offsets = [equation.workspace.vector() for _ in range(len(self._stages) + 1)]
        self._forces = [columns(width) for _ in self._stages if equation.explicit]

    def place(self, step: Step, start: float, size: float) -> None:
        step.size = size
        step.times = [start] + [start + stage.time * size for _, stage in self._stages]

    def restart(self) -> None:
        """Forget the last step's corrections, which predict the next step's."""
        for offset in self._offsets:
            offset.zeroEntries()

    def advance(self, step: Step, out: Columns, warm: bool = False) -> None:
        """Solve each R_i = 0. With `warm`, the step still holds a nearby trajectory to start from."""
        equation = self.equation
        values = step.values
        rhs = self._rhs
        scale = noise_scale(equation, step)
        equation.forcing.load(step.noise, self._load)
        for index, stage in self._stages:
            if mass := equation.mass_term:
                rhs.zeroEntries()
                for weight, value, time in zip(stage.previous, values, step.times, strict=False):
                    mass.evaluate(value, time, self._work)
                    rhs.axpy(weight, self._work)
            else:
                multiply(equation.mass, combine(stage.previous, values, self._work), rhs)
            rhs.axpy(scale, self._load)
            if equation.explicit:
                by_column(equation.explicit.at(step.times[index - 1]), values[index - 1], self._forces[index - 1])
                rhs.maxpy([step.size * weight for weight in stage.explicit], self._forces[:index])
            self._solve_stage(step, index, warm)
        combine(self._scheme.output, values, out)

    def _solve_stage(self, step: Step, index: int, warm: bool) -> None:
        implicit = self.equation.implicit
        boundary = self.equation.boundary
        state = step.values[index]
        offset = self._offsets[index]
        time = step.times[index]
        weight = self._scheme.diagonal * step.size
        terms = boundary_terms(self._scheme.stages[index - 1], step) if boundary.bcs else []
        if isinstance(state, Block):
            boundary.impose(offset, terms)
            implicit.solve_block(offset, self._rhs, time, weight, state)
            return
        reference = state.copy(self._work) if warm else step.values[0]
        state.waxpy(1.0, offset, reference)
        boundary.impose(state, terms)
        problem = state, self._rhs, time, weight
        if not (implicit.solve(*problem, step.solvers[index] if warm else None) and implicit.is_root(*problem)):
            try:
                self._solve_again(problem, step.values[index - 1], terms)
            except SolveFailure as failure:
                raise SolveFailure(f"in the step from t = {step.times[0]:.6g}, {failure}") from None
        offset.waxpy(-1.0, reference, state)

    def _solve_again(self, problem: tuple[PETSc.Vec, PETSc.Vec, float, float], start: PETSc.Vec, terms: Terms) -> None:
        """By damped Newton steps and then by bracketed ones, each from the last stage."""
        implicit = self.equation.implicit
        self.equation.boundary.impose(start.copy(problem[0]), terms)
        try:
            implicit.solve_carefully(*problem)
            if implicit.is_root(*problem):
                return
        except SolveFailure:
            if implicit.is_linear:
                raise
        self.equation.boundary.impose(start.copy(problem[0]), terms)
        implicit.solve_by_bracketing(*problem)

    def running_part(self, step: Step) -> float | np.ndarray:
        running = self.equation.running
        if running is None:
            return 0.0
        return step.size * sum(
            stage.quadrature * observe(running, step.values[index], step.times[index]) for index, stage in self._stages
        )

    def _derivative(
        self,
        derivative: Derivative | None,
        step: Step,
        index: int,
        adjoint: PETSc.Vec | None,
        old: PETSc.Mat,
        scale: float = 1.0,
    ) -> PETSc.Mat | None:
        if derivative is None:
            return None
        if self.keeps_derivatives:
            return derivative.assembled(step.values[index], step.times[index], adjoint, scale, old)
        return derivative.action(step.values[index], step.times[index], adjoint, scale)

    def linearise(self, step: Step) -> None:
        """Prepare K_i and F_E'(V_j), after `advance`."""
        implicit = self.equation.implicit
        explicit = self.equation.explicit
        for index, _ in self._stages:
            if self.keeps_factors:
                point = step.values[index], step.times[index], self._scheme.diagonal * step.size
                step.solvers[index] = implicit.factorised(*point, step.solvers[index])
            if mass := self.equation.mass_term:
                step.masses[index - 1] = self._derivative(mass.jacobian, step, index - 1, None, step.masses[index - 1])
            if explicit:
                old = step.jacobians[index - 1]
                step.jacobians[index - 1] = self._derivative(explicit.jacobian, step, index - 1, None, old)
                if self._keeps_transposes and self.keeps_derivatives and explicit.jacobian:
                    step.transposed_jacobians[index - 1] = self.equation.workspace.transposed(step.jacobians[index - 1])

    def prepare_curvature(self, step: Step) -> None:
        """Prepare c p_i . F_I''(V_i), w_j . F_E''(V_j) and the like of m, after `adjoint`."""
        curvature = self.equation.implicit.drift.curvature
        explicit = self.equation.explicit
        for index, _ in self._stages:
            step.curvatures[index] = self._derivative(
                curvature, step, index, step.adjoints[index], step.curvatures[index], self._scheme.diagonal * step.size
            )
            if explicit:
                j = index - 1
                step.explicit_curvatures[j] = self._derivative(
                    explicit.curvature, step, j, step.explicit_adjoints[j], step.explicit_curvatures[j]
                )
        mass = self.equation.mass_term
        for j in range(len(step.values)) if mass and mass.curvature else ():
            assert mass is not None
            adjoint = step.mass_adjoints[j] = step.mass_adjoints[j] or self.equation.workspace.vector()
            adjoint.zeroEntries()
            adjoint.maxpy(mass_weights(self._scheme, j), step.adjoints[1:])
            step.mass_curvatures[j] = self._derivative(mass.curvature, step, j, adjoint, step.mass_curvatures[j])
