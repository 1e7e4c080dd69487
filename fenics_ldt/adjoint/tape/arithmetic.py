"""Operations that need no mesh: parts of arrays, arithmetic on numbers, and assignment."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.core.expr import Expr

from ...fem.forms import Parameter, components, is_uniform, shaped
from ...fem.internals import set_owned_values
from ...fem.kernels import twin
from ...fem.point_function import PointFunction
from ...fem.variables import directional
from ...support.parallel import summed
from .program import Operation, Partial, Record


class Part(Operation):
    def __init__(self, place: slice) -> None:
        self._place = place

    def value(self, record: Record) -> np.ndarray:
        return record.inputs[0][self._place]

    def tangent(self, record: Record, changes: Partial) -> np.ndarray:
        return changes[0][self._place]

    def adjoint(self, record: Record, covector: np.ndarray, keep: bool = False) -> Partial:
        whole = np.zeros(len(record.inputs[0]))
        whole[self._place] = covector
        return [whole]


class Gather(Operation):
    """Pieces of the inputs, side by side. Each of the `pieces` is (input, place in it, place in the output)."""

    def __init__(self, pieces: Sequence[tuple[int, slice, slice]], size: int, active: Sequence[bool]) -> None:
        self._pieces = pieces
        self._size = size
        self._active = active

    def value(self, record: Record) -> np.ndarray:
        return self.tangent(record, record.inputs)

    def tangent(self, record: Record, changes: Partial) -> np.ndarray:
        whole = np.zeros(self._size)
        for index, source, target in self._pieces:
            if changes[index] is not None:
                whole[target] = changes[index][source]
        return whole

    def adjoint(self, record: Record, covector: np.ndarray, keep: bool = False) -> Partial:
        pairs = zip(record.inputs, self._active, strict=True)
        parts: Partial = [np.zeros(len(values)) if is_active else None for values, is_active in pairs]
        for index, source, target in self._pieces:
            if self._active[index]:
                parts[index][source] += covector[target]
        return parts


class Arithmetic(Operation):
    """A function of numbers. Outside its domain it is NaN, where Python's would be complex or raise."""

    def __init__(self, derivative: Callable[..., Callable[..., float]], active: Sequence[bool]) -> None:
        self._derivative = derivative
        self._active = [index for index, is_active in enumerate(active) if is_active]
        self._functions: dict[tuple[int, ...], Callable[..., float]] = {}

    def _at(self, record: Record, *by: int) -> float:
        if by not in self._functions:
            self._functions[by] = self._derivative(diff=by)
        with np.errstate(all="ignore"):
            return self._functions[by](*(each[0] for each in record.inputs))

    def value(self, record: Record) -> np.ndarray:
        return np.array([self._at(record)], dtype=float)

    def tangent(self, record: Record, changes: Partial) -> np.ndarray:
        return np.array([sum(self._at(record, index) * changes[index][0] for index in self._active)], dtype=float)

    def adjoint(self, record: Record, covector: np.ndarray, keep: bool = False) -> Partial:
        return [self._at(record, i) * covector if i in self._active else None for i in range(len(record.inputs))]

    def second_order(
        self, record: Record, changes: Partial, change: np.ndarray, covector: np.ndarray, second: np.ndarray
    ) -> Partial:
        parts = list(self.adjoint(record, second))
        for i in self._active:
            parts[i] = parts[i] + covector * sum(self._at(record, i, j) * changes[j] for j in self._active)
        return parts

    def is_additive(self, indices: Sequence[int], varying: Sequence[int]) -> bool:
        return False


class Assignment(Operation):
    """sum_k w_k f_k + c, where the weights w and the components c are functions of the numbers among the inputs."""

    def __init__(
        self, expression: Expr, inputs: Sequence[Parameter], active: Sequence[bool], target: Parameter, comm: MPI.Comm
    ) -> None:
        self._fields = [index for index, each in enumerate(inputs) if not is_uniform(each)]
        self._numbers = [index for index, each in enumerate(inputs) if is_uniform(each)]
        self._active = active
        self._comm = MPI.COMM_SELF if is_uniform(target) else comm
        self._size = sum(part.data_ro.size for part in target.dat)
        self._twins = [twin(inputs[index]) for index in self._numbers]
        symbols = [fd.Constant(np.zeros(inputs[index].ufl_shape)) for index in self._fields]
        places = zip([inputs[index] for index in self._numbers + self._fields], self._twins + symbols, strict=True)
        whole = ufl.replace(expression, dict(places))
        weights = []
        for symbol in symbols:
            slope = directional(whole, symbol, shaped([1.0] * len(components(symbol)), symbol.ufl_shape))
            weights.append(ufl.zero() if slope is None else components(slope)[0])
        offset = ufl.replace(whole, {symbol: ufl.zero(*symbol.ufl_shape) for symbol in symbols})
        self._outputs = weights + components(offset)
        self._width = len(components(offset))
        self._has_offset = not isinstance(offset, ufl.classes.Zero)
        self._kept: tuple[bytes, np.ndarray] | None = None
        self._function = None
        if any(active[index] for index in self._numbers):
            self._function = PointFunction(self._outputs, comm, self._twins)
            self._ends = np.cumsum([len(components(each)) for each in self._twins])[:-1]

    def _point(self, arrays: Partial, record: Record) -> np.ndarray:
        parts = [np.zeros_like(record.inputs[i]) if arrays[i] is None else arrays[i] for i in self._numbers]
        return np.concatenate([[], *parts])

    def _weights(self, record: Record) -> np.ndarray:
        key = b"".join(record.inputs[index].tobytes() for index in self._numbers)
        if self._kept is None or self._kept[0] != key:
            if self._function:
                self._kept = key, self._function.values(self._point(record.inputs, record)[None])[0]
            else:
                for each, index in zip(self._twins, self._numbers, strict=True):
                    set_owned_values(each, record.inputs[index])
                self._kept = key, np.array([float(each) for each in self._outputs])
        return self._kept[1]

    def _combined(self, weights: np.ndarray, arrays: Partial, with_offset: bool) -> np.ndarray:
        result = np.zeros(self._size)
        if with_offset and self._has_offset:
            result.reshape(-1, self._width)[:] = weights[len(self._fields) :]
        for weight, index in zip(weights, self._fields, strict=False):
            if arrays[index] is not None:
                result += weight * arrays[index]
        return result

    def _by_weights(self, covector: np.ndarray, arrays: Partial, with_offset: bool) -> np.ndarray:
        """The transpose of `_combined`, as a function of the weights."""
        products = [0.0 if arrays[index] is None else covector @ arrays[index] for index in self._fields]
        return summed(
            self._comm, np.concatenate([products, with_offset * covector.reshape(-1, self._width).sum(axis=0)])
        )

    def _parts(self, by_fields: list[np.ndarray], by_numbers: np.ndarray | None) -> Partial:
        parts = dict(zip(self._fields, by_fields, strict=True))
        if by_numbers is not None:
            parts.update(zip(self._numbers, np.split(by_numbers, self._ends), strict=True))
        return [parts[index] if is_active else None for index, is_active in enumerate(self._active)]

    def value(self, record: Record) -> np.ndarray:
        return self._combined(self._weights(record), record.inputs, True)

    def tangent(self, record: Record, changes: Partial) -> np.ndarray:
        result = self._combined(self._weights(record), changes, False)
        if self._function:
            jacobian = self._function.jacobian(self._point(record.inputs, record))
            result += self._combined(self._point(changes, record) @ jacobian, record.inputs, True)
        return result

    def adjoint(self, record: Record, covector: np.ndarray, keep: bool = False) -> Partial:
        by_fields = [weight * covector for weight in self._weights(record)[: len(self._fields)]]
        if not self._function:
            return self._parts(by_fields, None)
        jacobian = self._function.jacobian(self._point(record.inputs, record))
        return self._parts(by_fields, jacobian @ self._by_weights(covector, record.inputs, True))

    def second_order(
        self, record: Record, changes: Partial, change: np.ndarray, covector: np.ndarray, second: np.ndarray
    ) -> Partial:
        if not self._function:
            return self.adjoint(record, second)
        point = self._point(record.inputs, record)
        direction = self._point(changes, record)
        jacobian = self._function.jacobian(point)
        curvatures = self._function.curvatures(point, direction)
        pairs = list(zip(self._weights(record), direction @ jacobian, strict=True))[: len(self._fields)]
        by_weights = self._by_weights(second, record.inputs, True) + self._by_weights(covector, changes, False)
        by_numbers = jacobian @ by_weights + curvatures @ self._by_weights(covector, record.inputs, True)
        return self._parts([weight * second + slope * covector for weight, slope in pairs], by_numbers)

    def is_additive(self, indices: Sequence[int], varying: Sequence[int]) -> bool:
        return set(varying).isdisjoint(self._numbers)
