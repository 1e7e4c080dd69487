"""An SDE's UFL expressions and their derivatives, compiled with the loops of the C files."""

from collections.abc import Callable, Sequence
from ctypes import CDLL
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import ufl
from mpi4py import MPI
from ufl.core.expr import Expr

from ...errors import SolveFailure
from ...fem import internals
from ...fem.forms import Parameter, holds, shaped, terminals
from ...fem.internals import owned_values
from ...fem.point_function import compile_functions, point_derivative
from ...fem.powers import has_cusps, may_be_steep, with_linear_powers
from . import native

_PARAMETER_GRADIENT = """
void parameter_gradient(long points, const double *w, const double *c, const double *dc, double *result)
{
    for (long p = 0; p < points; p++)
        by_parameter(result + p * OUTPUTS, w + p * WIDTH, c + p * CONSTANTS, dc);
}
"""


def _call(function: Callable[..., int], *arguments: int | float | np.ndarray) -> int:
    contiguous = [np.ascontiguousarray(each) if isinstance(each, np.ndarray) else each for each in arguments]
    return native.call(function, *contiguous)


class SamplePath(NamedTuple):
    times: np.ndarray
    theta: float
    table: np.ndarray
    states: np.ndarray
    noise: np.ndarray


class Adjoints(NamedTuple):
    """Derivatives by the initial state and by each step's noise."""

    start: np.ndarray
    noise: np.ndarray


class SDEKernels:
    """`outputs` are (drift, running observable, sigma xi, observable), as functions of w = (x, xi).

    `series` are scalar Constants whose values come from a table, with a row for each time and each step's noise.
    """

    def __init__(
        self,
        outputs: Sequence[Expr],
        w: ufl.Coefficient,
        time: Parameter | None,
        series: Sequence[Parameter],
        comm: MPI.Comm,
    ) -> None:
        self.state_size = (len(outputs) - 2) // 2
        self.width = w.ufl_shape[0]
        self.drift_and_running = slice(0, self.state_size + 1)
        self.load = slice(self.state_size + 1, len(outputs) - 1)
        self.observable = slice(len(outputs) - 1, len(outputs))
        self.parameters = [each for each in terminals(list(outputs)) if not holds([time, *series], each)]
        self._comm = comm
        self._series = len(series)
        ends = np.cumsum([1 + len(series)] + [int(np.prod(each.ufl_shape)) for each in self.parameters]).tolist()
        self._slots = [range(start, end) for start, end in pairwise(ends)]
        c = internals.point_variable(ends[-1])
        places = {time: c[0]} if time is not None else {}
        places.update((each, c[slot]) for slot, each in enumerate(series, start=1))
        for each, slots in zip(self.parameters, self._slots, strict=True):
            places[each] = shaped([c[slot] for slot in slots], each.ufl_shape)
        self._value = ufl.replace(ufl.as_vector(list(outputs)), places)
        self._variables = (w, c)
        dw = internals.point_variable(self.width)
        dv = internals.point_variable(self.width)
        slope = point_derivative(self._value, w, dw)
        sizes = {"STATE": self.state_size, "MODES": self.width - self.state_size, "WIDTH": self.width}
        sizes.update(OUTPUTS=len(outputs), CONSTANTS=ends[-1], SERIES=len(series))
        self._compile = partial(compile_functions, sizes=sizes, comm=comm)
        functions = {
            "value": (self._value, (w, c)),
            "slope": (slope, (w, c, dw)),
            "curvature": (point_derivative(slope, w, dv), (w, c, dw, dv)),
        }
        drift = ufl.as_vector([self._value[index] for index in range(self.state_size)])
        self.is_steep = may_be_steep(drift, w)
        sizes.update(HAS_CUSPS=int(has_cusps(drift, w)))
        if sizes["HAS_CUSPS"]:
            linear = with_linear_powers(drift, w, dv, 1.0)
            functions["drift_limit"] = ufl.replace(linear, {dv: w}), (w, c)
            functions["secant"] = ufl.replace(point_derivative(linear, w, dw), {dv: w}), (w, c, dw)
        loops = native.source("basics.c", "roots.c", "steps.c", "derivatives.c", "normals.c")
        self._library = self._compile(functions, loops=loops)

    def _constants(self, table: np.ndarray) -> np.ndarray:
        """Places for the time and the series, the parameters, and then the series' table."""
        return np.concatenate([np.zeros(1 + self._series), *map(owned_values, self.parameters), table.ravel()])

    def _along(self, path: SamplePath, function: Callable[..., int], *arrays: np.ndarray) -> int:
        times, theta, table, states, noise = path
        return _call(function, len(noise), theta, times, self._constants(table), states, noise, *arrays)

    def march(self, path: SamplePath) -> np.ndarray:
        """The observable of each path. `states[0]` is the start; further rows, if any, are filled."""
        times, theta, table, states, noise = path
        paths = noise.shape[-1]
        observed = np.empty(paths)
        shape = len(times) - 1, paths, int(len(states) > 1)
        _call(self._library.march, *shape, theta, times, self._constants(table), noise, states, observed)
        return observed

    def _no_adjoints(self, steps: int) -> Adjoints:
        return Adjoints(np.zeros(self.state_size), np.zeros((steps, self.width - self.state_size)))

    def cotangents(self, path: SamplePath) -> tuple[Adjoints, np.ndarray]:
        """The gradient, and what multiplies each output at each time in the Lagrangian."""
        adjoints = self._no_adjoints(len(path.noise))
        weights = np.empty((len(path.times), self.observable.stop))
        if not self._along(path, self._library.cotangents, *adjoints, weights):
            raise SolveFailure("a step's Jacobian is singular")
        return adjoints, weights

    def transitions(self, path: SamplePath) -> np.ndarray:
        result = np.empty((len(path.noise), self.state_size, self.width))
        self._along(path, self._library.transitions, result)
        return result

    def curvatures(self, path: SamplePath, weights: np.ndarray) -> np.ndarray:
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

    @cached_property
    def _parameter_library(self) -> CDLL:
        w, c = self._variables
        dc = internals.point_variable(c.ufl_shape[0])
        return self._compile(
            {"by_parameter": (point_derivative(self._value, c, dc), (w, c, dc))}, loops=_PARAMETER_GRADIENT
        )

    def parameter_gradient(self, parameter: Parameter, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The derivatives of all outputs, by entry of the parameter and by point. `rows` has time and series."""
        c = self._variables[1]
        library = self._parameter_library
        slots = next(slots for each, slots in zip(self.parameters, self._slots, strict=True) if each is parameter)
        result = np.empty((len(slots), len(points), self.observable.stop))
        constants = np.tile(self._constants(np.empty(0)), (len(rows), 1))
        constants[:, : rows.shape[1]] = rows
        for unit, table in zip(np.eye(c.ufl_shape[0])[slots], result, strict=True):
            _call(library.parameter_gradient, len(points), points, constants, unit, table)
        return result
