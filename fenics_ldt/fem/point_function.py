"""UFL expressions in Constants alone, compiled to C with their first two derivatives."""

import ctypes
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..support.failures import collective_errors
from . import internals
from .forms import Parameter, shaped, terminals, with_bounded_tanh
from .internals import owned_values

_HEADER = "#include <math.h>\n#define INLINE static inline __attribute__((always_inline))\n"
_LOOPS = """
void values(long count, const double *w, const double *unused, double *out)
{
    for (long p = 0; p < count; p++) value(out + p * OUTPUTS, w + p * INPUTS);
}

void jacobian(long count, const double *w, const double *unused, double *out)
{
    double unit[INPUTS];
    for (long j = 0; j < count; j++) {
        for (int i = 0; i < INPUTS; i++) unit[i] = i == j;
        slope(out + j * OUTPUTS, w, unit);
    }
}

void curvatures(long count, const double *w, const double *direction, double *out)
{
    double unit[INPUTS];
    for (long j = 0; j < count; j++) {
        for (int i = 0; i < INPUTS; i++) unit[i] = i == j;
        curvature(out + j * OUTPUTS, w, unit, direction);
    }
}
"""

Functions = Mapping[str, tuple[Expr, Sequence[ufl.Coefficient]]]


def point_derivative(expression: Expr, variable: ufl.Coefficient, direction: ufl.Coefficient) -> Expr:
    if isinstance(expression, ufl.classes.Zero):
        return expression
    return expand_derivatives(ufl.derivative(with_bounded_tanh(expression), variable, direction))


def compile_functions(functions: Functions, sizes: Mapping[str, int], loops: str, comm: MPI.Comm) -> ctypes.CDLL:
    """`loops` is C that calls the functions and knows the sizes. Rank 0 alone turns the expressions into C."""
    source = _HEADER + "".join(f"#define {name} {size}\n" for name, size in sizes.items())
    with collective_errors(comm):
        if comm.rank == 0:
            source += "".join(internals.point_function(name, *each) for name, each in functions.items())
    return internals.compile_library(comm.bcast(source + loops), comm)


class PointFunction:
    """`outputs` as a function of w: the entries of all their Constants, end to end. The `first` ones lead."""

    def __init__(self, outputs: Sequence[Expr], comm: MPI.Comm, first: Sequence[Parameter] = ()) -> None:
        self._outputs = list(outputs)
        self._comm = comm
        self.inputs = terminals(list(first), self._outputs)
        ends = np.cumsum([0, *(int(np.prod(each.ufl_shape)) for each in self.inputs)]).tolist()
        self.size = ends[-1]
        self._places = {id(each): slice(*ends[index : index + 2]) for index, each in enumerate(self.inputs)}

    @cached_property
    def _library(self) -> ctypes.CDLL:
        w, dw, dv = (internals.point_variable(self.size) for _ in range(3))
        entries = [w[index] for index in range(self.size)]
        places = {each: shaped(entries[self._places[id(each)]], each.ufl_shape) for each in self.inputs}
        value = ufl.replace(ufl.as_vector(self._outputs), places)
        slope = point_derivative(value, w, dw)
        functions = {"value": (value, [w]), "slope": (slope, [w, dw])}
        functions["curvature"] = point_derivative(slope, w, dv), [w, dw, dv]
        return compile_functions(functions, {"INPUTS": self.size, "OUTPUTS": len(self._outputs)}, _LOOPS, self._comm)

    def _call(self, name: str, count: int, *arrays: np.ndarray) -> np.ndarray:
        arguments = [*map(np.ascontiguousarray, arrays), result := np.empty((count, len(self._outputs)))]
        getattr(self._library, name)(ctypes.c_int64(count), *(ctypes.c_void_p(each.ctypes.data) for each in arguments))
        return result

    def place(self, terminal: Parameter) -> slice | None:
        return self._places.get(id(terminal))

    def point(self) -> np.ndarray:
        """w, as the Constants have it now."""
        return np.concatenate(list(map(owned_values, self.inputs)))

    def values(self, points: np.ndarray) -> np.ndarray:
        """By point and output. The first call is collective."""
        return self._call("values", len(points), points, points)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """By entry of w and output."""
        return self._call("jacobian", self.size, point, point)

    def curvatures(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The change of `jacobian` along a direction."""
        return self._call("curvatures", self.size, point, direction)
