"""One time step: forward, tangent, adjoint and second-order adjoint.

With c = a h and s = a sqrt(h), stage i of a scheme (see `schemes`) solves

    R_i = M (V_i - sum_j previous_ij V_j) - c F_I(V_i) - h sum_j explicit_ij F_E(V_j) - s N(V_0) xi = 0,

and the step ends in sum_j output_j V_j. All else follows from the Lagrangian

    L = q . sum_j output_j V_j + h sum_i quadrature_i g(V_i) - sum_i p_i . R_i,

where q is the adjoint at the step's end, and g the running observable. With K_i = M - c F_I'(V_i):

    sweep           solves            with
    `advance`       R_i = 0           Newton's method
    `tangent`       dR_i = 0          K_i, first stage first
    `adjoint`       dL/dV_i = 0       K_i^T, last stage first. Then dL/dV_0 is the adjoint at the
                                      step's start, and dL/dxi the gradient.
    `second_order`  d(dL/dV_i) = 0    the same K_i^T, and the sources L'' (dV, dxi)

In the code, V is `values`, dV `tangents`, p `adjoints`, and L'' `curvatures`.
"""

from collections.abc import Sequence
from functools import partial
from math import sqrt
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...errors import SolveFailure
from ...fem.forcing import FormForcing
from ...fem.solvers import Solver
from ...fem.terms import Derivative
from .equation import Equation


class Step:
    """What is known about one step. Lists run over V_0 (the start) and the stages."""

    def __init__(self, equation: Equation) -> None:
        count = len(equation.scheme.stages) + 1

        def vectors(wanted: Sequence[bool]) -> list[PETSc.Vec]:
            return [equation.workspace.vector() if each else None for each in wanted]

        self.size = 0.0
        self.times: list[float] = []
        self.noise = np.empty(0)
        self.values = vectors([True] * count)
        self.tangents = vectors([True] * count)
        self.adjoints = vectors([index > 0 for index in range(count)])
        """The multipliers of the stages' equations."""
        self.explicit_adjoints = vectors([equation.explicit is not None] * (count - 1))
        """What multiplies F_E(V_j) in the Lagrangian."""
        self.solvers: list[Solver | None] = [None] * count
        self.solves: list[Any] = [None] * count
        self.transposed_solves: list[Any] = [None] * count
        self.jacobians: list[PETSc.Mat] = [None] * count
        self.curvatures: list[PETSc.Mat] = [None] * count
        self.explicit_curvatures: list[PETSc.Mat] = [None] * count


def _combine(weights: Sequence[float], vectors: Sequence[PETSc.Vec], out: PETSc.Vec) -> PETSc.Vec:
    """A sum of the first and the last vector that have weights: in `out`, or the first itself if it is alone."""
    if len(weights) == 1:
        return vectors[0]
    vectors[len(weights) - 1].copy(out)
    if weights[0]:
        out.axpby(weights[0], weights[-1], vectors[0])
    return out


class Stepper:
    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.keeps_factors = self.keeps_derivatives = False
        self._scheme = equation.scheme
        self._stages = list(enumerate(equation.scheme.stages, start=1))
        self._stages_reversed = self._stages[::-1]
        self._explicit = equation.explicit is not None
        self._forcing: Any = equation.forcing
        self._noise_varies = isinstance(equation.forcing, FormForcing)
        self._multiplicative = isinstance(equation.forcing, FormForcing) and equation.forcing.multiplicative
        self._constrain = equation.boundary.zero if equation.boundary.bcs else None
        self._rhs, self._work, self._sum = (equation.workspace.vector() for _ in range(3))
        # Scratch for the backward sweeps: the cotangents of V_j, and multipliers that are not kept.
        self._scratch = Step(equation)
        self._offsets = self._scratch.tangents
        self._forces = self._scratch.explicit_adjoints

    def place(self, step: Step, start: float, size: float) -> None:
        step.size = size
        step.times = [start] + [start + stage.time * size for _, stage in self._stages]

    def restart(self) -> None:
        """Forget the last step's corrections, which predict the next step's."""
        for offset in self._offsets:
            offset.zeroEntries()

    def _noise_scale(self, step: Step) -> float:
        if self._noise_varies:
            self.equation.workspace.move(step.values[0], step.times[0] + step.size / 2)
        return self._scheme.diagonal * sqrt(step.size)

    def advance(self, step: Step, out: PETSc.Vec, warm: bool = False) -> None:
        """Solve each R_i = 0. With `warm`, the step still holds a nearby trajectory to start from."""
        equation, values, rhs = self.equation, step.values, self._rhs
        for index, stage in self._stages:
            equation.mass.mult(_combine(stage.previous, values, self._work), rhs)
            self._forcing.add_load(step.noise, self._noise_scale(step), rhs)
            if equation.explicit:
                equation.explicit.evaluate(values[index - 1], step.times[index - 1], self._forces[index - 1])
                rhs.maxpy([step.size * weight for weight in stage.explicit], self._forces[:index])
            self._solve_stage(step, index, warm)
        _combine(self._scheme.output, values, out)

    def _solve_stage(self, step: Step, index: int, warm: bool) -> None:
        implicit, boundary = self.equation.implicit, self.equation.boundary
        state, offset, time = step.values[index], self._offsets[index], step.times[index]
        weight = self._scheme.diagonal * step.size
        terms = boundary.bcs and [
            (share, step.times[0] + instant * step.size) for share, instant in self._scheme.stages[index - 1].boundary
        ]
        reference = state.copy(self._work) if warm else step.values[0]
        state.waxpy(1.0, offset, reference)
        boundary.impose(state, terms)
        if not implicit.solve(state, self._rhs, time, weight, step.solvers[index] if warm else None):
            step.values[index - 1].copy(state)
            boundary.impose(state, terms)
            try:
                implicit.solve_carefully(state, self._rhs, time, weight)
            except SolveFailure as failure:
                raise SolveFailure(f"in the step from t = {step.times[0]:.6g}, {failure}") from None
        offset.waxpy(-1.0, reference, state)

    def running_part(self, step: Step) -> float:
        running = self.equation.running
        if running is None:
            return 0.0
        return step.size * sum(
            stage.quadrature * running.value(step.values[index], step.times[index]) for index, stage in self._stages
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
        implicit, explicit = self.equation.implicit, self.equation.explicit
        for index, _ in self._stages:
            point = step.values[index], step.times[index], self._scheme.diagonal * step.size
            if self.keeps_factors:
                solver = step.solvers[index] = implicit.factorised(*point, step.solvers[index])
                step.solves[index], step.transposed_solves[index] = solver.solve, solver.solve_transpose
            else:
                step.solves[index] = partial(implicit.solve_linearised, *point, False)
                step.transposed_solves[index] = partial(implicit.solve_linearised, *point, True)
            if explicit:
                old = step.jacobians[index - 1]
                step.jacobians[index - 1] = self._derivative(explicit.jacobian, step, index - 1, None, old)

    def prepare_curvature(self, step: Step) -> None:
        """Prepare c p_i . F_I''(V_i) and w_j . F_E''(V_j), after `adjoint`. w_j is `explicit_adjoints`."""
        curvature, explicit = self.equation.implicit.drift.curvature, self.equation.explicit
        for index, _ in self._stages:
            step.curvatures[index] = self._derivative(
                curvature, step, index, step.adjoints[index], step.curvatures[index], self._scheme.diagonal * step.size
            )
            if explicit:
                j = index - 1
                step.explicit_curvatures[j] = self._derivative(
                    explicit.curvature, step, j, step.explicit_adjoints[j], step.explicit_curvatures[j]
                )

    def tangent(self, step: Step, direction: np.ndarray, out: PETSc.Vec) -> None:
        """Carry dV_0 = `step.tangents[0]` and dxi = `direction` through the step:

        K_i dV_i = M sum_j previous_ij dV_j + s N dxi + s (N' dV_0) xi + h sum_j explicit_ij F_E'(V_j) dV_j.
        """
        tangents, rhs = step.tangents, self._rhs
        for index, stage in self._stages:
            self.equation.mass.mult(_combine(stage.previous, tangents, self._work), rhs)
            scale = self._noise_scale(step)
            self._forcing.add_load(direction, scale, rhs)
            if self._multiplicative:
                self._forcing.add_load_tangent(step.noise, tangents[0], scale, rhs)
            if step.jacobians[0] is not None:
                step.jacobians[index - 1].mult(tangents[index - 1], self._forces[index - 1])
                rhs.maxpy([step.size * weight for weight in stage.explicit], self._forces[:index])
            if self._constrain:
                self._constrain(rhs)
            step.solves[index](rhs, tangents[index])
        _combine(self._scheme.output, tangents, out)

    def adjoint(self, step: Step, adjoint: PETSc.Vec, out: np.ndarray) -> None:
        """Carry q back over the step in place, with the sources h quadrature_i g'(V_i), and keep each p_i."""
        sources = self._no_sources()
        running = self.equation.running
        for index, stage in self._stages if running else []:
            assert running is not None
            running.gradient(step.values[index], step.times[index], sources[index])
            sources[index].scale(step.size * stage.quadrature)
        self._transpose(step, step, adjoint, out)

    def tangent_transpose(self, step: Step, adjoint: PETSc.Vec, out: np.ndarray) -> None:
        """The transpose of `tangent`, in place."""
        self._no_sources()
        self._transpose(step, self._scratch, adjoint, out)

    def _no_sources(self) -> list[PETSc.Vec]:
        for source in self._scratch.values:
            source.zeroEntries()
        return self._scratch.values

    def second_order(self, step: Step, direction: np.ndarray, adjoint: PETSc.Vec, out: np.ndarray) -> None:
        """Carry dq back over the step in place. It is the tangent of `adjoint`, with the sources

        (c p_i . F_I''(V_i) + w_i . F_E''(V_i) + h quadrature_i g''(V_i)) dV_i,

        and for multiplicative noise the Hessian of s (sum_i p_i) . N(V_0) xi applied to (dV_0, dxi).
        """
        sources, tangents, work = self._scratch.values, step.tangents, self._work
        running = self.equation.running
        if self._explicit:
            sources[0].zeroEntries()
        for index, stage in self._stages:
            source = sources[index]
            if step.curvatures[index] is None:
                source.zeroEntries()
            else:
                step.curvatures[index].mult(tangents[index], source)
            if step.explicit_curvatures[0] is not None:
                step.explicit_curvatures[index - 1].mult(tangents[index - 1], work)
                sources[index - 1].axpy(1.0, work)
            if running:
                running.hessian_action(step.values[index], step.times[index], tangents[index], work)
                source.axpy(step.size * stage.quadrature, work)
        self._transpose(step, self._scratch, adjoint, out)
        if self._multiplicative:
            self._forcing.add_curvature(
                step.noise, self.noise_adjoint(step), (tangents[0], direction), self._noise_scale(step), (adjoint, out)
            )

    def noise_adjoint(self, multipliers: Step) -> PETSc.Vec:
        """The sum of the stages' multipliers, since each stage has the same noise."""
        return _combine((1.0,) * len(self._stages), multipliers.adjoints[1:], self._sum)

    def _transpose(self, step: Step, multipliers: Step, adjoint: PETSc.Vec, out: np.ndarray) -> None:
        """Solve for the multipliers, last stage first. The scratch values hold the sources.

        K_j^T p_j = source_j + output_j q + M^T sum_i previous_ij p_i + F_E'(V_j)^T w_j.

        For j = 0 the right-hand side is the new q. `out` takes s N^T sum_i p_i.
        """
        cotangents, work, carried = self._scratch.values, self._work, self._scheme.output[0]
        cotangents[-1].axpy(self._scheme.output[-1], adjoint)
        for index, stage in self._stages_reversed:
            if self._constrain:
                self._constrain(cotangents[index])
            step.transposed_solves[index](cotangents[index], multipliers.adjoints[index])
            self.equation.mass.multTranspose(multipliers.adjoints[index], work)
            if stage.explicit:
                self._transpose_explicit(step, multipliers, index - 1)
            if index > 1:
                cotangents[1].axpy(stage.previous[1], work)
            adjoint.axpby(stage.previous[0], carried, work)
            carried = 1.0
        if self._explicit:
            adjoint.axpy(1.0, cotangents[0])
        total, scale = self.noise_adjoint(multipliers), self._noise_scale(step)
        self._forcing.transpose(total, scale, out)
        if self._multiplicative:
            self._forcing.add_state_adjoint(step.noise, total, scale, adjoint)

    def _transpose_explicit(self, step: Step, multipliers: Step, source: int) -> None:
        """Add F_E'(V_j)^T w_j to the source of V_j, with w_j = h sum_i explicit_ij p_i."""
        weighted = multipliers.explicit_adjoints[source]
        weighted.zeroEntries()
        for index, stage in self._stages[source:]:
            weighted.axpy(step.size * stage.explicit[source], multipliers.adjoints[index])
        if step.jacobians[source] is not None:
            step.jacobians[source].multTranspose(weighted, self._rhs)
            self._scratch.values[source].axpy(1.0, self._rhs)
