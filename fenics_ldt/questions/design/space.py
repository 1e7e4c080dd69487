"""Design variables and their cost, as an optimiser sees them: one array, whole and alike on every rank."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.core.expr import Expr

from ...errors import ModelError
from ...fem.forms import Parameter, holds, is_uniform, name_of, terminals, with_fixed_quadrature
from ...fem.internals import owned_values, set_owned_values
from ...fem.nodes import entry_keys, lumped_weights
from ...fem.parameters import differenced
from ...fem.point_function import PointFunction
from ...observables.base import is_number
from ...seam.abilities import Value
from ...support import checks, limits
from ...support.parallel import joined

_WIDEST_RATIO = 1e3  # A lower bound below this share of the upper one stands for zero.


class _Variable:
    """Its entries are ordered by their keys, so that the optimiser does the same on any number of ranks."""

    def __init__(self, parameter: Parameter, bounds: Any, comm: MPI.Comm) -> None:
        checks.instance("variables", parameter, fd.Constant | fd.Function, "a dict from Constants or Functions")
        self.parameter = parameter
        self.name = name_of(parameter)
        self._comm = MPI.COMM_SELF if is_uniform(parameter) else comm
        self.local_size = len(owned_values(parameter))
        self._order = np.arange(self.local_size)
        self.weights = np.ones(self.local_size)
        if not is_uniform(parameter):
            space = parameter.function_space()
            if len(space) > 1 or space.ufl_element().family() not in ("Lagrange", "Discontinuous Lagrange", "Q", "DQ"):
                raise ModelError(
                    f"The variable '{self.name}' must lie on a CG or DG space, where bounds have a meaning."
                )
            self._order = np.argsort(joined(comm, entry_keys(space)))
            self.weights = self.whole(lumped_weights(space, fd.dx))
            self.weights /= self.weights.sum()
        if not (isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2):
            raise ModelError(f"The variable '{self.name}' needs its bounds as a pair (lower, upper).")
        self.lower, self.upper = map(self._bound, bounds)
        if (self.lower > self.upper).any():
            raise ModelError(f"The variable '{self.name}' has a lower bound above its upper one: swap them.")

    def _bound(self, bound: Any) -> np.ndarray:
        name = f"bounds of '{self.name}'"
        parameter = self.parameter
        if isinstance(bound, Expr) and not is_uniform(parameter):
            values = owned_values(fd.Function(parameter.function_space()).interpolate(bound))
            return checks.finite_array(name, self.whole(values))
        values = checks.finite_array(name, owned_values(bound) if is_uniform(bound) else bound).ravel()
        if len(values) not in (1, int(np.prod(parameter.ufl_shape))):
            raise ModelError(f"The {name} must be numbers, or have its shape {parameter.ufl_shape}.")
        return self.whole(np.resize(values, self.local_size))

    def whole(self, local: np.ndarray) -> np.ndarray:
        return joined(self._comm, local)[self._order]

    def local(self, whole: np.ndarray) -> np.ndarray:
        start = self._comm.exscan(self.local_size) or 0
        unsorted = np.empty_like(whole)
        unsorted[self._order] = whole
        return unsorted[start : start + self.local_size]

    def value(self) -> Value:
        parameter = self.parameter
        values = owned_values(self.parameter)
        if not is_uniform(parameter):
            return set_owned_values(fd.Function(parameter.function_space(), name=self.name), values)
        return values.reshape(parameter.ufl_shape) if parameter.ufl_shape else float(values[0])


class DesignSpace:
    """x runs from 0 to `widths` between the bounds. A field's widths make the norm of x an L2 norm.

    Between positive bounds x is logarithmic, since most responses are about a power of a size.
    """

    def __init__(self, variables: Mapping[Parameter, Any], cost: object, comm: MPI.Comm) -> None:
        if not (isinstance(variables, Mapping) and variables):
            raise ModelError("`variables` must be a dict from Constants or Functions to their bounds (lower, upper).")
        self._variables = [_Variable(*pair, comm) for pair in variables.items()]
        self.parameters = [each.parameter for each in self._variables]
        self._lower, self._upper, weights = (
            np.concatenate([getattr(each, name) for each in self._variables]) for name in ("lower", "upper", "weights")
        )
        if len(weights) > limits.DESIGN_ENTRIES:
            raise ModelError(
                f"`variables` have {len(weights)} entries, above the limit of {limits.DESIGN_ENTRIES}: use a coarser "
                "space, or a Constant for each region."
            )
        self._is_positive = (self._lower > 0) & (self._upper < _WIDEST_RATIO * self._lower)
        spans = self._stretched(self._upper) - self._stretched(self._lower)
        self._scales = np.where(spans > 0, spans, 1.0) / np.sqrt(weights)
        self.widths = spans / self._scales
        is_form = isinstance(cost, ufl.Form) and not cost.arguments()
        if not (is_form or (isinstance(cost, Expr) and is_number(cost))):
            raise ModelError("`cost` must be a UFL expression in Constants, or a 0-form such as thickness * dx.")
        if not any(holds(self.parameters, each) for each in terminals(cost)):
            raise ModelError("`cost` holds none of the `variables`: write it with them, and not with their values.")
        self._cost = with_fixed_quadrature(cost) if is_form else cost
        self._formula = None if is_form else PointFunction([cost], comm)

    def _stretched(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.astype(float), where=self._is_positive)

    def _whole(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([each.whole(part) for each, part in zip(self._variables, parts, strict=True)])

    def present(self) -> np.ndarray:
        """The variables' own values, within the bounds."""
        values = checks.finite_array("variables", self._whole(list(map(owned_values, self.parameters))))
        return (self._stretched(values.clip(self._lower, self._upper)) - self._stretched(self._lower)) / self._scales

    def move(self, x: np.ndarray) -> None:
        values = self._stretched(self._lower) + x * self._scales
        values = np.exp(values, out=values, where=self._is_positive).clip(self._lower, self._upper)
        values = np.where(x <= 0, self._lower, np.where(x >= self.widths, self._upper, values))
        parts = np.split(values, np.cumsum([len(each.lower) for each in self._variables])[:-1])
        for variable, part in zip(self._variables, parts, strict=True):
            set_owned_values(variable.parameter, variable.local(part))

    def by_x(self, slopes: np.ndarray) -> np.ndarray:
        """From derivatives by this rank's entries, at the last `move`."""
        whole = self._whole(np.split(slopes, np.cumsum([each.local_size for each in self._variables])[:-1]))
        values = self._whole(list(map(owned_values, self.parameters)))
        return whole * self._scales * np.where(self._is_positive, values, 1.0) * (self.widths > 0)

    def values(self) -> list[tuple[object, str, Value]]:
        return [(each.parameter, each.name, each.value()) for each in self._variables]

    def cost(self) -> float:
        formula = self._formula
        value = formula.values(formula.point()[None])[0, 0] if formula else fd.assemble(self._cost)
        if not np.isfinite(value):
            raise ModelError("`cost` is not finite at some values within the bounds: narrow them.")
        return float(value)

    def cost_slopes(self) -> np.ndarray:
        slopes = self.by_x(np.concatenate(list(map(self._cost_slopes, self.parameters))))
        if not np.isfinite(slopes).all():
            raise ModelError(
                "`cost` has no finite slope at some values within the bounds, as a root at 0: narrow them."
            )
        return slopes

    def _cost_slopes(self, parameter: Parameter) -> np.ndarray:
        if not holds(self._cost, parameter):
            return 0.0 * owned_values(parameter)
        if self._formula:
            return self._formula.jacobian(self._formula.point())[self._formula.place(parameter), 0]
        if is_uniform(parameter):
            return differenced(parameter, self.cost)
        return owned_values(fd.assemble(fd.derivative(self._cost, parameter)))
