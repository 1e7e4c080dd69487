"""The tangent, adjoint and second-order adjoint of one time step, on a vector or a block of columns.

With the stages' equations R_i = 0 of `stepper`, all follows from the Lagrangian

    L = q . sum_j output_j V_j + h sum_i quadrature_i g(V_i) - sum_i p_i . R_i,

where q is the adjoint at the step's end, and g the running observable. With K_i = M - c F_I'(V_i):

    sweep           solves            with
    `tangent`       dR_i = 0          K_i, first stage first
    `adjoint`       dL/dV_i = 0       K_i^T, last stage first. Then dL/dV_0 is the adjoint at the
                                      step's start, and dL/dxi the gradient.
    `second_order`  d(dL/dV_i) = 0    the same K_i^T, and the sources L'' (dV, dxi)

In the code, dV is `tangents`, p `adjoints`, and L'' `curvatures`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...linalg.block import Columns, LinearMap, by_column, multiply, multiply_transposed
from .dependence import StepDependence
from .equation import Equation
from .stepper import Step, combine, noise_scale


def _curvatures(step: Step) -> Iterator[tuple[LinearMap | None, ...]]:
    return zip(step.curvatures, step.explicit_curvatures, step.mass_curvatures, strict=True)


class LinearStepper:
    """For blocks of `width` columns, or single vectors. A block's noise has the column as its last axis."""

    def __init__(self, equation: Equation, width: int | None = None, dependence: StepDependence | None = None) -> None:
        """With a `dependence`, which takes single vectors, theta changes too."""
        self.equation = equation
        self.width = width
        self.dependence = dependence
        self._scheme = equation.scheme
        self._stages = list(enumerate(equation.scheme.stages, start=1))
        self._modes: Any = equation.modes if equation.is_multiplicative else None
        self._constrain = equation.boundary.zero if equation.boundary.bcs else None
        self._rhs, self._work, self.load = (equation.workspace.columns(width) for _ in range(3))
        # The sources of V_j, and multipliers that are not kept.
        self._scratch = Step(equation, width)
        self._forces = self._scratch.explicit_adjoints

    def new_tangents(self) -> list[Columns]:
        return [self.equation.workspace.columns(self.width) for _ in self._scratch.values]

    def solve(self, step: Step, index: int, transposed: bool, rhs: Columns, out: Columns) -> None:
        """With K_i or its transpose, for homogeneous Dirichlet values. It overwrites `rhs`."""
        if self._constrain:
            self._constrain(rhs)
        solver = step.solvers[index]
        if solver is None:
            point = step.values[index], step.times[index], self._scheme.diagonal * step.size
            self.equation.implicit.solve_linearised(*point, transposed, rhs, out)
        elif self.width:
            solver.solve_block(transposed, rhs, out)
        else:
            (solver.solve_transpose if transposed else solver.solve)(rhs, out)

    def set_load(self, step: Step, direction: np.ndarray) -> None:
        """`load` = N dxi, for the next `tangent`."""
        noise_scale(self.equation, step)
        self.equation.forcing.load(direction, self.load)

    def tangent(self, step: Step, tangents: Sequence[Columns], out: Columns) -> None:
        """Carry dV_0 = `tangents[0]` and N dxi = `load` through the step:

        K_i dV_i = M sum_j previous_ij dV_j + s N dxi + s (N' dV_0) xi + h sum_j explicit_ij F_E'(V_j) dV_j.
        """
        rhs = self._rhs
        scale = noise_scale(self.equation, step)
        if self._modes:
            self._add(lambda x, y: self._modes.add_load_tangent(step.noise, x, 1.0, y), tangents[0], self.load)
        for index, stage in self._stages:
            if self.equation.mass_term:
                rhs.zeroEntries()
                for weight, mass, tangent in zip(stage.previous, step.masses, tangents, strict=False):
                    multiply(mass, tangent, self._work)
                    rhs.axpy(weight, self._work)
            else:
                multiply(self.equation.mass, combine(stage.previous, tangents, self._work), rhs)
            rhs.axpy(scale, self.load)
            if step.jacobians[0] is not None:
                multiply(step.jacobians[index - 1], tangents[index - 1], self._forces[index - 1])
                rhs.maxpy([step.size * weight for weight in stage.explicit], self._forces[:index])
            if self.dependence:
                self.dependence.add_load(step, index, rhs)
            self.solve(step, index, False, rhs, tangents[index])
            if self.dependence:
                self.dependence.lift(step, index, tangents[index])
        combine(self._scheme.output, tangents, out)

    def _add(self, adding: Callable[[PETSc.Vec, PETSc.Vec], None], x: Columns, out: Columns) -> None:
        """For a function that adds to single vectors."""

        def from_zero(column: PETSc.Vec, result: PETSc.Vec) -> None:
            result.zeroEntries()
            adding(column, result)

        by_column(from_zero, x, self._rhs)
        out.axpy(1.0, self._rhs)

    def adjoint(self, step: Step, adjoint: PETSc.Vec, out: np.ndarray) -> None:
        """Carry q back over the step in place, with the sources h quadrature_i g'(V_i), and keep each p_i."""
        sources = self._no_sources()
        if running := self.equation.running:
            for index, stage in self._stages:
                running.gradient(step.values[index], step.times[index], sources[index])
                sources[index].scale(step.size * stage.quadrature)
        self._transpose(step, step, adjoint, out)

    def tangent_transpose(self, step: Step, adjoint: Columns, out: np.ndarray) -> None:
        """The transpose of `tangent`, in place."""
        self._no_sources()
        self._transpose(step, self._scratch, adjoint, out)
        if self.dependence:
            self.dependence.add_parameter_gradient(step, self._scratch)

    def _no_sources(self) -> list[Columns]:
        for source in self._scratch.values:
            source.zeroEntries()
        return self._scratch.values

    def curved_stages(self, step: Step) -> list[int]:
        """Those for which `curvature_sources` may not be zero."""
        return [
            index
            for index, curvatures in enumerate(_curvatures(step))
            if any(each is not None for each in curvatures) or (index and self.equation.running)
        ]

    def curvature_sources(self, step: Step, tangents: Sequence[Columns]) -> list[Columns]:
        """For each stage, (c p_i . F_I''(V_i) + w_i . F_E''(V_i) + h quadrature_i g''(V_i)) dV_i."""
        sources = self._scratch.values
        work = self._work
        running = self.equation.running
        for index, (source, tangent, curvatures) in enumerate(zip(sources, tangents, _curvatures(step), strict=True)):
            present = [each for each in curvatures if each is not None]
            if present:
                multiply(present[0], tangent, source)
            else:
                source.zeroEntries()
            for curvature in present[1:]:
                multiply(curvature, tangent, work)
                source.axpy(1.0, work)
            if running and index:
                weight = step.size * self._scheme.stages[index - 1].quadrature
                action = partial(running.hessian_action, step.values[index], step.times[index])
                if self.dependence:
                    self.dependence.total += weight * action(tangent, work, self.dependence.variables)
                else:
                    by_column(action, tangent, work)
                source.axpy(weight, work)
        return sources

    def add_noise_curvature(
        self, step: Step, tangent: Columns, direction: np.ndarray, by_state: Columns, by_noise: np.ndarray
    ) -> None:
        """For multiplicative noise, add the Hessian of s (sum_i p_i) . N(V_0) xi applied to (dV_0, dxi)."""
        if not self._modes:
            return
        total = step.adjoints[1].copy()
        total.maxpy([1.0] * (len(self._stages) - 1), step.adjoints[2:])
        scale = noise_scale(self.equation, step)
        noises = zip(np.atleast_2d(direction.T), np.atleast_2d(by_noise.T), strict=True)

        def add(column: PETSc.Vec, out: PETSc.Vec) -> None:
            change, result = next(noises)
            self._modes.add_curvature(step.noise, total, (column, change), scale, (out, result))

        self._add(add, tangent, by_state)

    def second_order(
        self, step: Step, tangents: Sequence[Columns], direction: np.ndarray, adjoint: Columns, out: np.ndarray
    ) -> None:
        """Carry dq back over the step in place. It is the tangent of `adjoint`."""
        sources = self.curvature_sources(step, tangents)
        if self.dependence:
            self.dependence.add_curvature(step, tangents, sources)
        self._transpose(step, self._scratch, adjoint, out)
        self.add_noise_curvature(step, tangents[0], direction, adjoint, out)
        if self.dependence:
            self.dependence.add_parameter_gradient(step, self._scratch)
            self.dependence.add_noise_curvature(step, direction, out)

    def _transpose(self, step: Step, multipliers: Step, adjoint: Columns, out: np.ndarray) -> None:
        """Solve for the multipliers, last stage first. The scratch values hold the sources.

        K_j^T p_j = source_j + output_j q + M^T sum_i previous_ij p_i + F_E'(V_j)^T w_j.

        For j = 0 the right-hand side is the new q. `out` takes s N^T sum_i p_i, as each stage has the same noise.
        """
        cotangents = self._scratch.values
        work = self._work
        carried = self._scheme.output[0]
        mass = self.equation.mass_term
        cotangents[-1].axpy(self._scheme.output[-1], adjoint)
        for index, stage in reversed(self._stages):
            multiplier = multipliers.adjoints[index]
            if self.dependence and self.dependence.boundary.exists:
                self.solve(step, index, True, cotangents[index].copy(work), multiplier)
                multipliers.reactions[index] = self.dependence.reactions(step, index, cotangents[index], multiplier)
            else:
                self.solve(step, index, True, cotangents[index], multiplier)
            if mass:
                multiply_transposed(step.masses[index - 1], multiplier, work)
            else:
                multiply(self.equation.mass_transposed, multiplier, work)
            if stage.explicit:
                self._transpose_explicit(step, multipliers, index - 1)
            if index > 1:
                cotangents[1].axpy(stage.previous[1], work)
                if mass:
                    multiply_transposed(step.masses[0], multiplier, work)
            adjoint.axpby(stage.previous[0], carried, work)
            carried = 1.0
        if self.equation.explicit or mass or self.dependence:
            adjoint.axpy(1.0, cotangents[0])
        total = combine((1.0,) * len(self._stages), multipliers.adjoints[1:], work)
        scale = noise_scale(self.equation, step)
        self.equation.forcing.pull_back(total, scale, out)
        if self._modes:
            self._add(lambda x, y: self._modes.add_state_adjoint(step.noise, x, scale, y), total, adjoint)

    def _transpose_explicit(self, step: Step, multipliers: Step, source: int) -> None:
        """Add F_E'(V_j)^T w_j to the source of V_j, with w_j = h sum_i explicit_ij p_i."""
        weighted = multipliers.explicit_adjoints[source]
        weighted.zeroEntries()
        for index, stage in self._stages[source:]:
            weighted.axpy(step.size * stage.explicit[source], multipliers.adjoints[index])
        if step.jacobians[source] is None:
            return
        if step.transposed_jacobians[source] is None:
            multiply_transposed(step.jacobians[source], weighted, self._rhs)
        else:
            multiply(step.transposed_jacobians[source], weighted, self._rhs)
        self._scratch.values[source].axpy(1.0, self._rhs)
