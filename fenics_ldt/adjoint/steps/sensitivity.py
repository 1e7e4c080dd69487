"""The derivative of an SPDE's observable by a parameter, from the first-order adjoint."""

from math import sqrt
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ...fem.forms import Parameter, derivative, holds, is_uniform, weighted_by_cell
from ...fem.internals import owned_values, set_owned_values
from ...fem.kernels import VectorKernel
from ...fem.spaces import Space, cell_space
from ...support.parallel import joined

if TYPE_CHECKING:
    from .trajectory import Trajectory


class _Total:
    """A running sum of the derivatives of 0-forms by one parameter."""

    def __init__(self, parameter: Parameter, space: Space) -> None:
        self._parameter, self._space = parameter, space
        self._kernels: dict[int, tuple[Any, list[VectorKernel]]] = {}
        self._uniform = is_uniform(parameter)
        size = int(np.prod(parameter.ufl_shape)) if self._uniform else len(owned_values(parameter))
        self.values = np.zeros(size)

    def _differentiate(self, form: ufl.Form) -> list[VectorKernel]:
        parameter = self._parameter
        if not holds(form, parameter):
            return []
        if not self._uniform:
            return [VectorKernel(derivative(form, parameter))]
        shift, weight = ufl.variable(fd.Constant(0.0)), fd.TestFunction(cell_space(self._space))
        kernels = []
        for unit in np.eye(len(self.values)):
            direction = ufl.as_tensor(unit.reshape(parameter.ufl_shape).tolist()) if parameter.ufl_shape else 1
            shifted = ufl.replace(form, {parameter: parameter + shift * direction})
            slope = expand_derivatives(ufl.diff(shifted, shift))
            kernels.append(VectorKernel(None if slope.empty() else weighted_by_cell(slope, weight)))
        return kernels

    def add(self, scale: float, form: ufl.Form) -> None:
        if id(form) not in self._kernels:
            self._kernels[id(form)] = form, self._differentiate(form)
        for index, kernel in enumerate(self._kernels[id(form)][1]):
            if kernel.form is not None and self._uniform:
                self.values[index] += scale * kernel.array().sum()
            elif kernel.form is not None:
                self.values += scale * kernel.array()

    def result(self) -> np.ndarray | fd.Cofunction:
        if self._uniform:
            return self._space.comm.allreduce(self.values).reshape(self._parameter.ufl_shape)
        return set_owned_values(fd.Cofunction(self._parameter.function_space().dual()), self.values)


def parameter_derivative(trajectory: "Trajectory", parameter: Parameter) -> np.ndarray | fd.Cofunction:
    """Sum multiplier * d(stage equation)/d(parameter): an array for a Constant, else a Cofunction."""
    equation = trajectory.equation
    workspace, scheme, modes = equation.workspace, equation.scheme, equation.modes
    total = _Total(parameter, workspace.space)
    mass, implicit, explicit, noise = (
        None if form is None else fd.action(form, workspace.adjoint.function)
        for form in (
            equation.mass_form,
            equation.implicit.drift.form,
            equation.explicit and equation.explicit.form,
            modes and modes.form,
        )
    )
    change = workspace.vector()
    end = float(trajectory.times[-1])
    steps = trajectory.adjoint_steps([np.empty_like(block) for block in trajectory.noise])
    for number, (step, adjoint) in enumerate(steps, start=1):
        if number == 1 and equation.observable:
            total.add(1.0, equation.observable.form_at(trajectory.final, end))
        for index, stage in enumerate(scheme.stages, start=1):
            state, time = step.values[index], step.times[index]
            workspace.adjoint.set(step.adjoints[index])
            workspace.move(state, time)
            total.add(scheme.diagonal * step.size, implicit)
            state.copy(change)
            change.maxpy([-weight for weight in stage.previous], step.values[:index])
            workspace.state.set(change)
            total.add(-1.0, mass)
            if modes:
                workspace.move(step.values[0], step.times[0] + step.size / 2)
                modes.set_amplitudes(joined(workspace.comm, step.noise))
                total.add(scheme.diagonal * sqrt(step.size), noise)
            if equation.explicit:
                workspace.adjoint.set(step.explicit_adjoints[index - 1])
                workspace.move(step.values[index - 1], step.times[index - 1])
                total.add(1.0, explicit)
            if equation.running:
                total.add(step.size * stage.quadrature, equation.running.form_at(state, time))
        if number == len(trajectory.times) - 1 and parameter is equation.initial_state:
            equation.boundary.zero(adjoint)
            total.values += adjoint.array_r
    return total.result()
