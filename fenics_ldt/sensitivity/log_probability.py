"""The derivative of an estimate's log P by Constants and fields."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import exp, expm1, sqrt
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ConvergenceError, ModelError, warn_accuracy
from ..events.system import find_minima
from ..fem.forms import Parameter, holds, is_uniform, name_of
from ..fem.internals import owned_values, set_owned_values
from ..fem.parameters import Parameters, nudging
from ..files.journal import Journal
from ..instanton.continuation import Continuation
from ..laplace import formulas
from ..laplace.event import Event
from ..laplace.minimum import Minimum
from ..models.base import Model
from ..support import checks
from ..support.field_version import using_field_version
from ..support.progress import unremarked
from .adjoint import Derivative

if TYPE_CHECKING:
    from ..results.estimate import Estimate

_SMALLEST_SHARE = 1e-3
_LARGEST_OVERLAP = 0.01
_NOTABLE_BRIDGE = 2e-3
# Of a Constant's value, and of log P.
_LONGEST_STEP = 0.01
_LARGEST_CHANGE = 0.5
_MOST_SHORTENINGS = 6
_SCATTER = 2e-3  # Of log P, as an integral over time or space adapts.


def _entries(slope: np.ndarray | fd.Cofunction) -> np.ndarray:
    return slope.ravel() if isinstance(slope, np.ndarray) else owned_values(slope)


class Derivatives:
    """Of the rare side's log P. Arrays hold this rank's entries of the parameters, end to end."""

    def __init__(self, estimate: "Estimate", parameters: list[Parameter], eps: float, method: str) -> None:
        self._estimate = estimate
        self._parameters = parameters
        self._eps = eps
        self._method = method
        self._model: Model = estimate.model_for("log_probability_derivative", Model)
        logs = [formulas.log_probability(each, eps, method) for each in estimate.minima]
        self.log_probability = formulas.total_log_probability(estimate.minima, eps, method)
        self._shares = formulas.shares(estimate.minima, eps, method)
        self.is_plain = np.logaddexp.reduce(logs) - self.log_probability < _LARGEST_OVERLAP and not any(
            each.spread for each, _ in self._relevant()
        )
        """Whether P is a sum over isolated instantons, so that `by_adjoint` is all of its derivative."""
        self.lacks_prefactor = any(each.curvature.excluded for each, _ in self._relevant())
        """Whether `by_adjoint` has only the rate's part, as at a corner or for a family."""

    def _relevant(self) -> list[tuple[Minimum, float]]:
        kept = self._shares * (self._shares >= _SMALLEST_SHARE * self._shares.max())
        return [pair for pair in zip(self._estimate.minima, kept / kept.sum(), strict=True) if pair[1]]

    def _slopes(self) -> np.ndarray:
        return np.concatenate([_entries(self._model.parameter_derivative(each)) for each in self._parameters])

    def _size(self, slopes: np.ndarray) -> float:
        """About the change of log P if the parameters change by their own size."""
        comm = self._model.comm
        total = 0.0
        values = list(map(owned_values, self._parameters))
        parts = np.split(slopes, np.cumsum(list(map(len, values)))[:-1])
        for parameter, own, part in zip(self._parameters, values, parts, strict=True):
            scale = comm.allreduce(float(np.abs(own).max(initial=0.0)), op=MPI.MAX) or 1.0
            total += (scale * (MPI.COMM_SELF if is_uniform(parameter) else comm).allreduce(np.abs(part).sum())) ** 2
        return sqrt(total)

    def by_adjoint(self, is_leading: bool = False) -> np.ndarray:
        """It leaves out the change of the step factor, and of any factor for the event's extent."""
        parts = []
        with self._estimate.at_instanton("log_probability_derivative", Model):
            for minimum, share in self._relevant():
                derivative = Derivative(self._model, minimum, self._slopes, self._size)
                route = derivative.leading if is_leading or minimum.curvature.excluded else derivative.whole
                parts.append(share * route(self._eps, self._method))
        return np.sum(parts, axis=0)

    def _difference(self, parameter: Parameter, index: int, step: float, value: Callable[[Event], float]) -> float:
        """Between a step above and a step below one entry of a Constant. NaN if that leaves the instanton's reach."""
        model = self._model
        estimate = self._estimate
        values = owned_values(parameter)
        sides = []
        with using_field_version(estimate.field_version):
            centre = Parameters([parameter], model.comm)
        with centre.reinstated(), centre.restored(), nudging(centre), unremarked():
            for sign in (1.0, -1.0):
                set_owned_values(parameter, values + sign * step * (np.arange(len(values)) == index))
                try:
                    with model.session():
                        event = Event(model, estimate.z, model.noise_free_value())
                        sides.append(value(event) if event.sign * estimate.multiplier > 0 else np.nan)
                except (ConvergenceError, ModelError):
                    return np.nan
        return sides[0] - sides[1]

    def _differences(
        self, parameter: Parameter, value: Callable[[Event], float], rough: np.ndarray, share: float = 1.0
    ) -> np.ndarray:
        """For each entry of a Constant, the change of the value and the distance. `rough` slopes set the step."""
        assert self._estimate.parameters is not None
        rows = []
        with self._estimate.parameters.reinstated():
            for index, (entry, slope) in enumerate(zip(owned_values(parameter), rough, strict=True)):
                steps = [_LONGEST_STEP * abs(entry), _LARGEST_CHANGE / abs(slope) if slope else 0.0]
                step = share * min(filter(None, steps), default=_LONGEST_STEP)
                for _ in range(_MOST_SHORTENINGS):
                    if abs(change := self._difference(parameter, index, step, value)) <= 4 * _LARGEST_CHANGE:
                        break
                    step *= 1e-2 if np.isnan(change) else 2 * _LARGEST_CHANGE / abs(change)
                else:
                    raise ConvergenceError(f"The estimate fails, or jumps, at any change of '{name_of(parameter)}'.")
                rows.append((change, 2 * step))
        return np.transpose(rows)

    def _guesses(self) -> list[PETSc.Vec]:
        return [each for each in self._estimate.noises if each.size == self._model.layout.size]

    def _log_probability(self, event: Event) -> float:
        settings = replace(self._estimate.settings, starts=1)
        journal = Journal(None, self._model.layout)
        minima = find_minima(event, settings, self._guesses(), journal, MPI.COMM_SELF)
        return formulas.total_log_probability(minima, self._eps, self._method)

    def _by_differences(self, parameter: Parameter, rough: np.ndarray) -> np.ndarray:
        """Of whole estimates, for a Constant. `rough` slopes set the step."""
        changes, distances = self._differences(parameter, self._log_probability, rough)
        scatter = self._estimate.prefactor_error / 4 + _SCATTER * (not self.is_plain)
        if (change := np.abs(changes).max()) < 20 * scatter:
            warn_accuracy(
                f"log P changes by only {change:.1g} over a step of {distances.max():.2g}, which is near its own "
                "scatter, so the derivative is small but rough."
            )
        return changes / distances

    def of_constants(self) -> np.ndarray:
        """All of it, if the parameters are Constants."""
        sizes = np.cumsum([len(owned_values(each)) for each in self._parameters])
        is_whole = self.is_plain and self._model.has_parameter_derivatives
        slopes = self.by_adjoint(not is_whole) if self._model.has_parameter_derivatives else np.zeros(sizes[-1])
        pairs = zip(self._parameters, np.split(slopes, sizes[:-1]), strict=True)
        if is_whole:
            return slopes + np.concatenate([self._of_step_factor(*pair) for pair in pairs])
        return np.concatenate([self._by_differences(*pair) for pair in pairs])

    def _bridge(self, minimum: Minimum, event: Event) -> float:
        model = self._model
        if minimum.instanton.noise.size != model.layout.size:
            return minimum.curvature.bridge_trace
        with model.pinned(minimum.instanton.pin):
            own = Event(model, event.z, model.noise_free_value())
            found = Continuation(own, self._estimate.settings, Journal(None, model.layout)).run(
                minimum.instanton.noise, ""
            )
            model.value(found.noise)
            return found.multiplier * model.bridge_trace()

    def _of_step_factor(self, parameter: Parameter, slopes: np.ndarray) -> np.ndarray:
        """For a Constant."""
        result = 0.0 * slopes
        for minimum, share in self._relevant():
            if abs(minimum.curvature.bridge_trace) * share > _NOTABLE_BRIDGE:
                changes, distances = self._differences(parameter, partial(self._bridge, minimum), slopes, 0.1)
                weight = formulas.curvature_weight(minimum, self._eps, self._method)
                result += share * weight * changes / (2 * distances)
        return result


def log_probability_derivative(
    estimate: "Estimate", parameter: Parameter, eps: float, method: str
) -> float | np.ndarray | fd.Cofunction:
    checks.instance("parameter", parameter, fd.Constant | fd.Function, "a Constant or Function that the model holds")
    derivatives = Derivatives(estimate, [parameter], eps, method)
    model = estimate.model_for("derivative", Model)
    is_read = is_uniform(parameter) and estimate.parameters and holds(estimate.parameters.sources, parameter)
    if not (model.has_parameter_derivatives or is_read):
        raise ModelError(f"`parameter` must be a Constant that this {type(model).__name__} reads at each call.")
    if is_uniform(parameter):
        slopes = derivatives.of_constants()
    else:
        slopes = derivatives.by_adjoint()
        if not derivatives.is_plain:
            warn_accuracy(
                "This derivative is that of the likeliest time, place or corner, and leaves out how the event's extent "
                "changes. For the whole along one shape, multiply that shape by a Constant, and ask for the Constant."
            )
    if estimate.is_complement:
        rare = min(derivatives.log_probability, -1e-300)
        slopes = slopes * exp(rare) / expm1(rare)
    if not is_uniform(parameter):
        return set_owned_values(fd.Cofunction(parameter.function_space().dual()), slopes)
    return slopes.reshape(parameter.ufl_shape) if parameter.ufl_shape else float(slopes[0])
