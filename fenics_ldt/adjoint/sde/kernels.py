"""An SDE's UFL expressions and their derivatives, compiled with the loops of the C files."""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ...errors import SolveFailure
from ...fem import internals
from ...fem.forms import Parameter, terminals
from ...fem.internals import owned_values
from ...support.failures import collective_errors
from . import native

_PARAMETER_SLOPES = """
void parameter_slopes(long points, const double *w, const double *c, const double *dc, double *result)
{
    for (long p = 0; p < points; p++)
        by_parameter(result + p * OUTPUTS, w + p * WIDTH, c + p * CONSTANTS, dc);
}
"""


def _call(function: Callable[..., int], *arguments: int | float | np.ndarray) -> int:
    contiguous = [np.ascontiguousarray(each) if isinstance(each, np.ndarray) else each for each in arguments]
    return native.call(function, *contiguous)


class Path(NamedTuple):
    times: np.ndarray
    theta: float
    states: np.ndarray
    noise: np.ndarray


class Adjoints(NamedTuple):
    """Derivatives by the initial state and by each step's noise."""

    start: np.ndarray
    noise: np.ndarray


class SDEKernels:
    """`outputs` are (drift, running observable, sigma xi, observable), as functions of w = (x, xi)."""

    def __init__(self, outputs: Sequence[Expr], w: ufl.Coefficient, time: Parameter | None, comm: MPI.Comm) -> None:
        self.state_size = (len(outputs) - 2) // 2
        self.width = w.ufl_shape[0]
        self.drift_and_running = slice(0, self.state_size + 1)
        self.load = slice(self.state_size + 1, len(outputs) - 1)
        self.observable = slice(len(outputs) - 1, len(outputs))
        self.parameters = [each for each in terminals(list(outputs)) if each is not time]
        self._comm = comm
        ends = np.cumsum([1] + [int(np.prod(each.ufl_shape)) for each in self.parameters]).tolist()
        self._slots = [range(start, end) for start, end in pairwise(ends)]
        c = internals.point_variable(ends[-1])
        places = {time: c[0]} if time is not None else {}
        for each, slots in zip(self.parameters, self._slots, strict=True):
            places[each] = _shaped([c[slot] for slot in slots], each.ufl_shape)
        self._value = ufl.replace(ufl.as_vector(list(outputs)), places)
        self._variables = (w, c)
        dw, dv = internals.point_variable(self.width), internals.point_variable(self.width)
        slope = _derivative(self._value, w, dw)
        sizes = {"STATE": self.state_size, "MODES": self.width - self.state_size, "WIDTH": self.width}
        sizes.update(OUTPUTS=len(outputs), CONSTANTS=ends[-1])
        self._header = "#include <math.h>\n#define INLINE static inline __attribute__((always_inline))\n"
        self._header += "".join(f"#define {name} {size}\n" for name, size in sizes.items())
        functions = {
            "value": (self._value, (w, c)),
            "slope": (slope, (w, c, dw)),
            "curvature": (_derivative(slope, w, dv), (w, c, dw, dv)),
        }
        self._library = self._compile(functions, native.source("steps.c", "derivatives.c", "normals.c"))

    def _compile(self, functions: Mapping[str, tuple[Expr, Sequence[ufl.Coefficient]]], loops: str) -> ctypes.CDLL:
        """Rank 0 alone turns the expressions into C."""
        source = self._header
        with collective_errors(self._comm):
            if self._comm.rank == 0:
                source += "".join(internals.point_function(name, *each) for name, each in functions.items())
        return internals.compile_library(self._comm.bcast(source + loops), self._comm)

    def _constants(self) -> np.ndarray:
        """A place for the time, and then the parameters."""
        return np.concatenate([[0.0], *map(owned_values, self.parameters)])

    def _along(self, path: Path, function: Callable[..., int], *arrays: np.ndarray) -> int:
        times, theta, states, noise = path
        return _call(function, len(noise), theta, times, self._constants(), states, noise, *arrays)

    def march(self, times: np.ndarray, theta: float, noise: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The observable of each path. `states[0]` is the start; further rows, if any, are filled."""
        paths = noise.shape[-1]
        observed = np.empty(paths)
        shape = len(times) - 1, paths, int(len(states) > 1)
        _call(self._library.march, *shape, theta, times, self._constants(), noise, states, observed)
        return observed

    def _no_adjoints(self, steps: int) -> Adjoints:
        return Adjoints(np.zeros(self.state_size), np.zeros((steps, self.width - self.state_size)))

    def cotangents(self, path: Path) -> tuple[Adjoints, np.ndarray]:
        """The gradient, and what multiplies each output at each time in the Lagrangian."""
        adjoints, weights = self._no_adjoints(len(path.noise)), np.empty((len(path.times), self.observable.stop))
        if not self._along(path, self._library.cotangents, *adjoints, weights):
            raise SolveFailure("a step's Jacobian is singular")
        return adjoints, weights

    def transitions(self, path: Path) -> np.ndarray:
        result = np.empty((len(path.noise), self.state_size, self.width))
        self._along(path, self._library.transitions, result)
        return result

    def curvatures(self, path: Path, weights: np.ndarray) -> np.ndarray:
        result = np.zeros((len(path.times), self.width, self.width))
        self._along(path, self._library.curvatures, weights, result)
        return result

    def normals(self, names: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """`hashing.normal(names[:, None], labels)`, up to rounding, for arrays of uint64."""
        result = np.empty((len(names), len(labels)))
        _call(self._library.normals, *result.shape, names, labels, result)
        return result

    def tangent(self, transitions: np.ndarray, start: np.ndarray | float, noise: np.ndarray) -> np.ndarray:
        states = np.empty((len(noise) + 1, self.state_size))
        states[0] = start
        _call(self._library.tangent, len(noise), transitions, noise, states)
        return states

    def adjoint(self, transitions: np.ndarray, covector: np.ndarray, index: int) -> Adjoints:
        """The transpose of `tangent`, for the state at one time."""
        adjoints = self._no_adjoints(len(transitions))
        adjoints.start[:] = covector
        _call(self._library.adjoint, range(len(transitions) + 1)[index], transitions, *adjoints)
        return adjoints

    def second_order(
        self, transitions: np.ndarray, curvatures: np.ndarray, noise: np.ndarray, tangents: np.ndarray
    ) -> Adjoints:
        adjoints = self._no_adjoints(len(noise))
        _call(self._library.second_order, len(noise), transitions, curvatures, noise, tangents, *adjoints)
        return adjoints

    def parameter_slopes(self, parameter: Parameter, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The derivatives of all outputs, by component of the parameter and by point."""
        w, c = self._variables
        dc = internals.point_variable(c.ufl_shape[0])
        library = self._compile({"by_parameter": (_derivative(self._value, c, dc), (w, c, dc))}, _PARAMETER_SLOPES)
        slots = next(slots for each, slots in zip(self.parameters, self._slots, strict=True) if each is parameter)
        result = np.empty((len(slots), len(points), self.observable.stop))
        constants = np.tile(self._constants(), (len(times), 1))
        constants[:, 0] = times
        for unit, table in zip(np.eye(c.ufl_shape[0])[slots], result, strict=True):
            _call(library.parameter_slopes, len(points), points, constants, unit, table)
        return result


def _derivative(expression: Expr, variable: ufl.Coefficient, direction: ufl.Coefficient) -> Expr:
    if isinstance(expression, ufl.classes.Zero):
        return expression
    return expand_derivatives(ufl.derivative(expression, variable, direction))


def _shaped(entries: list[Expr], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return entries[0]
    length = len(entries) // shape[0]
    return ufl.as_tensor([_shaped(entries[row * length : (row + 1) * length], shape[1:]) for row in range(shape[0])])
