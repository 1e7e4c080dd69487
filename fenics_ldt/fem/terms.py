"""Nonlinear forms with the derivatives that UFL derives from them.

A derivative at a point is an object with PETSc's `mult` and `multTranspose`: either a kept
matrix, or a kernel that applies it without one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..support.parallel import summed
from .forms import derivative, weighted_by_cell
from .kernels import MatrixKernel, VectorKernel, Workspace
from .spaces import cell_space
from .variables import Variables


@dataclass(slots=True)
class _Action:
    workspace: Workspace
    state: PETSc.Vec
    time: float
    adjoint: PETSc.Vec | None
    scale: float
    forward: VectorKernel
    transposed: VectorKernel

    def _apply(self, kernel: VectorKernel, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        self.workspace.move(self.state, self.time)
        self.workspace.direction.set(direction)
        if self.adjoint is not None:
            self.workspace.adjoint.set(self.adjoint)
        kernel(out)
        out.scale(self.scale)

    def mult(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        self._apply(self.forward, direction, out)

    def multTranspose(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        self._apply(self.transposed, direction, out)


class Derivative:
    """The derivative of a 1-form by the state. The form may hold the workspace's adjoint."""

    def __init__(self, form: ufl.Form, workspace: Workspace, symmetric: bool = False) -> None:
        state = workspace.state.function
        direction = workspace.direction.function
        self._workspace = workspace
        self.bilinear = derivative(form, state)
        self.matrix = MatrixKernel(self.bilinear)
        self._forward = VectorKernel(derivative(form, state, direction))
        self._transposed = self._forward if symmetric else VectorKernel(derivative(fd.action(form, direction), state))

    def action(self, state: PETSc.Vec, time: float, adjoint: PETSc.Vec | None = None, scale: float = 1.0) -> _Action:
        return _Action(self._workspace, state, time, adjoint, scale, self._forward, self._transposed)

    def assembled(
        self, state: PETSc.Vec, time: float, adjoint: PETSc.Vec | None, scale: float, storage: PETSc.Mat | None
    ) -> PETSc.Mat:
        self._workspace.move(state, time)
        if adjoint is not None:
            self._workspace.adjoint.set(adjoint)
        matrix = self.matrix()
        matrix.scale(scale)
        return self._workspace.keep(matrix, storage)


def _derivative_or_none(form: ufl.Form | None, workspace: Workspace, symmetric: bool) -> Derivative | None:
    result = None if form is None else Derivative(form, workspace, symmetric)
    return None if result is None or result.bilinear is None else result


class Term:
    """A 1-form F(u; v), with `jacobian` F' and `curvature` <p, F''>. Each is None if it vanishes."""

    def __init__(self, form: ufl.Form, workspace: Workspace) -> None:
        self.form = form
        self._workspace = workspace
        self._kernel = VectorKernel(form)
        pulled_back = derivative(fd.action(form, workspace.adjoint.function), workspace.state.function)
        self.jacobian = _derivative_or_none(form, workspace, symmetric=False)
        self.curvature = _derivative_or_none(pulled_back, workspace, symmetric=True)

    def evaluate(self, state: PETSc.Vec, time: float, out: PETSc.Vec) -> None:
        self._workspace.move(state, time)
        self._kernel(out)

    def at(self, time: float) -> Callable[[PETSc.Vec, PETSc.Vec], None]:
        return lambda state, out: self.evaluate(state, time, out)


class Quantity(Protocol):
    """A quantity of interest: a number f(u, theta) at one time."""

    is_smooth: bool
    """Whether it never has `doubts`."""

    def value(self, state: PETSc.Vec, time: float) -> float: ...

    def gradient(self, state: PETSc.Vec, time: float, out: PETSc.Vec) -> None:
        """out = f_u"""

    def parameter_gradient(self, state: PETSc.Vec, time: float, variables: Variables) -> np.ndarray:
        """f_theta"""

    def hessian_action(
        self, state: PETSc.Vec, time: float, direction: PETSc.Vec, out: PETSc.Vec, variables: Variables | None = None
    ) -> np.ndarray | float:
        """out = the change of f_u along `direction` and any `variables`' own. Returns that of f_theta, or 0."""

    def doubts(self, state: PETSc.Vec, time: float) -> list[str]:
        """Reasons for which f may not be smooth near here."""


class FormQuantity:
    """A 0-form as a `Quantity`."""

    is_smooth = True

    def __init__(self, form: ufl.Form, workspace: Workspace) -> None:
        self._form = form
        self._workspace = workspace
        self._gradient = VectorKernel(derivative(form, workspace.state.function))
        self._hessian = VectorKernel(
            derivative(self._gradient.form, workspace.state.function, workspace.direction.function)
        )
        self._by_cell = VectorKernel(weighted_by_cell(form, fd.TestFunction(cell_space(workspace.space))))

    def value(self, state: PETSc.Vec, time: float) -> float:
        self._workspace.move(state, time)
        return summed(self._workspace.comm, float(self._by_cell.array().sum()))

    def gradient(self, state: PETSc.Vec, time: float, out: PETSc.Vec) -> None:
        self._workspace.move(state, time)
        self._gradient(out)

    def parameter_gradient(self, state: PETSc.Vec, time: float, variables: Variables) -> np.ndarray:
        self._workspace.move(state, time)
        return variables.dependence(self._form).parameter_gradient()

    def hessian_action(
        self, state: PETSc.Vec, time: float, direction: PETSc.Vec, out: PETSc.Vec, variables: Variables | None = None
    ) -> np.ndarray | float:
        self._workspace.move(state, time)
        self._workspace.direction.set(direction)
        self._hessian(out)
        if variables is None:
            return 0.0
        dependence = variables.dependence(self._form)
        dependence.mixed.add(1.0, out)
        return dependence.curvature()

    def doubts(self, state: PETSc.Vec, time: float) -> list[str]:
        return []
