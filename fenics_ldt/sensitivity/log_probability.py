"""The derivative of an estimate's log P by Constants and fields."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import exp, expm1, sqrt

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
from ..laplace.outcome import Outcome
from ..seam.abilities import ParameterGradients, require
from ..seam.defaults import branch_of, bridge_trace_at
from ..seam.model import Point, name_of_kind
from ..support import checks
from ..support.field_version import using_field_version
from ..support.progress import unremarked
from .adjoint import Derivative

_SMALLEST_SHARE = 1e-3  # Of the best instanton's. One with less is below the derivative's own error.
_LARGEST_OVERLAP = 0.01  # Of log P, between branches. With more, P is no sum over them, and is differenced whole.
_NOTABLE_BRIDGE = 2e-3  # A smaller trace changes C by less than its tolerance.
_LONGEST_STEP = 0.01  # Of a Constant's value. A central difference then errs by about 1e-4.
_LARGEST_CHANGE = 0.5  # Of log P over a step, for a Constant that it depends on steeply.
_MOST_SHORTENINGS = 6  # Of a step that leaves the instanton's reach: twelve decades.
_SCATTER = 2e-3  # Of log P, as an integral over time or space adapts.


def _entries(slope: np.ndarray | fd.Cofunction) -> np.ndarray:
    return slope.ravel() if isinstance(slope, np.ndarray) else owned_values(slope)


class Derivatives:
    """Of the rare side's log P. Arrays hold this rank's entries of the parameters, end to end."""

    def __init__(self, outcome: Outcome, parameters: list[Parameter], eps: float, method: str) -> None:
        self._outcome = outcome
        self._parameters = parameters
        self._eps = eps
        self._method = method
        self._model = outcome.model
        self.has_adjoint = outcome.model.ability(ParameterGradients) is not None
        logs = [formulas.log_probability(each, eps, method) for each in outcome.minima]
        self.log_probability = formulas.total_log_probability(outcome.minima, eps, method)
        self._shares = formulas.shares(outcome.minima, eps, method)
        self.is_plain = np.logaddexp.reduce(logs) - self.log_probability < _LARGEST_OVERLAP and not any(
            each.spread for each, _ in self._relevant()
        )
        """Whether P is a sum over isolated instantons, so that `by_adjoint` is all of its derivative."""
        self.lacks_prefactor = any(each.curvature.excluded for each, _ in self._relevant())
        """Whether `by_adjoint` has only the rate's part, as at a corner or for a family."""

    def _relevant(self) -> list[tuple[Minimum, float]]:
        kept = self._shares * (self._shares >= _SMALLEST_SHARE * self._shares.max())
        return [pair for pair in zip(self._outcome.minima, kept / kept.sum(), strict=True) if pair[1]]

    def _by_parameters(self, point: Point) -> np.ndarray:
        gradients = require(self._model, ParameterGradients, "log_probability_derivative")
        return np.concatenate([_entries(gradients.parameter_derivative(point, each)) for each in self._parameters])

    def _size(self, gradient: np.ndarray) -> float:
        """About the change of log P if the parameters change by their own size."""
        comm = self._model.comm
        total = 0.0
        values = list(map(owned_values, self._parameters))
        parts = np.split(gradient, np.cumsum(list(map(len, values)))[:-1])
        for parameter, own, part in zip(self._parameters, values, parts, strict=True):
            scale = comm.allreduce(float(np.abs(own).max(initial=0.0)), op=MPI.MAX) or 1.0
            total += (scale * (MPI.COMM_SELF if is_uniform(parameter) else comm).allreduce(np.abs(part).sum())) ** 2
        return sqrt(total)

    def by_adjoint(self, is_leading: bool = False) -> np.ndarray:
        """It leaves out the change of the step factor, and of any factor for the event's extent."""
        parts = []
        with self._outcome.at_instanton("log_probability_derivative"):
            for minimum, share in self._relevant():
                derivative = Derivative(minimum, self._by_parameters, self._size)
                route = derivative.leading if is_leading or minimum.curvature.excluded else derivative.whole
                parts.append(share * route(self._eps, self._method))
        return np.sum(parts, axis=0)

    def _difference(self, parameter: Parameter, index: int, step: float, value: Callable[[Event], float]) -> float:
        """Between a step above and a step below one entry of a Constant. NaN if that leaves the instanton's reach."""
        model = self._model
        outcome = self._outcome
        values = owned_values(parameter)
        sides = []
        assert outcome.parameters is not None
        with using_field_version(outcome.parameters.field_version):
            centre = Parameters([parameter], model.comm)
        with centre.reinstated(), centre.restored(), nudging(centre), unremarked():
            for sign in (1.0, -1.0):
                set_owned_values(parameter, values + sign * step * (np.arange(len(values)) == index))
                try:
                    with model.session():
                        event = Event(model, outcome.z, model.at_zero().value)
                        sides.append(value(event) if event.sign * (outcome.z - outcome.origin) > 0 else np.nan)
                except (ConvergenceError, ModelError):
                    return np.nan
        return sides[0] - sides[1]

    def _differences(
        self, parameter: Parameter, value: Callable[[Event], float], rough: np.ndarray, share: float = 1.0
    ) -> np.ndarray:
        """For each entry of a Constant, the change of the value and the distance. `rough` sets the step."""
        assert self._outcome.parameters is not None
        rows = []
        with self._outcome.parameters.reinstated():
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
        return [each for each in self._outcome.noises if each.size == self._model.layout.size]

    def _log_probability(self, event: Event) -> float:
        settings = replace(self._outcome.settings, starts=1)
        journal = Journal(None, self._model.layout)
        minima = find_minima(event, settings, self._guesses(), journal, MPI.COMM_SELF)
        return formulas.total_log_probability(minima, self._eps, self._method)

    def _by_differences(self, parameter: Parameter, rough: np.ndarray) -> np.ndarray:
        """Of whole estimates, for a Constant. The `rough` gradient sets the step."""
        changes, distances = self._differences(parameter, self._log_probability, rough)
        scatter = self._outcome.minima[0].curvature.remainder.prefactor_error / 4 + _SCATTER * (not self.is_plain)
        if (change := np.abs(changes).max()) < 20 * scatter:
            warn_accuracy(
                f"log P changes by only {change:.1g} over a step of {distances.max():.2g}, which is near its own "
                "scatter, so the derivative is small but rough."
            )
        return changes / distances

    def of_constants(self) -> np.ndarray:
        """All of it, if the parameters are Constants."""
        sizes = np.cumsum([len(owned_values(each)) for each in self._parameters])
        is_whole = self.is_plain and self.has_adjoint
        gradient = self.by_adjoint(not is_whole) if self.has_adjoint else np.zeros(sizes[-1])
        pairs = zip(self._parameters, np.split(gradient, sizes[:-1]), strict=True)
        if is_whole:
            return gradient + np.concatenate([self._of_step_factor(*pair) for pair in pairs])
        return np.concatenate([self._by_differences(*pair) for pair in pairs])

    def _bridge(self, minimum: Minimum, event: Event) -> float:
        layout = self._model.layout
        if minimum.instanton.noise.size != layout.size:
            return minimum.curvature.bridge_trace
        branch = branch_of(self._model, minimum.instanton.pin)
        own = Event(branch, event.z, branch.at_zero().value)
        found = Continuation(own, self._outcome.settings, Journal(None, layout)).run(minimum.instanton.noise, "")
        return found.multiplier * bridge_trace_at(found.point())

    def _of_step_factor(self, parameter: Parameter, gradient: np.ndarray) -> np.ndarray:
        """For a Constant."""
        result = 0.0 * gradient
        for minimum, share in self._relevant():
            if abs(minimum.curvature.bridge_trace) * share > _NOTABLE_BRIDGE:
                changes, distances = self._differences(parameter, partial(self._bridge, minimum), gradient, 0.1)
                weight = formulas.curvature_weight(minimum, self._eps, self._method)
                result += share * weight * changes / (2 * distances)
        return result


def log_probability_derivative(
    outcome: Outcome, parameter: Parameter, eps: float, method: str, is_complement: bool
) -> float | np.ndarray | fd.Cofunction:
    checks.instance("parameter", parameter, fd.Constant | fd.Function, "a Constant or Function that the model holds")
    derivatives = Derivatives(outcome, [parameter], eps, method)
    is_read = is_uniform(parameter) and outcome.parameters and holds(outcome.parameters.sources, parameter)
    if not (derivatives.has_adjoint or is_read):
        raise ModelError(f"`parameter` must be a Constant that this {name_of_kind(outcome.model)} reads at each call.")
    if is_uniform(parameter):
        gradient = derivatives.of_constants()
    else:
        gradient = derivatives.by_adjoint()
        if not derivatives.is_plain:
            warn_accuracy(
                "This derivative is that of the likeliest time, place or corner, and leaves out how the event's extent "
                "changes. For the whole along one shape, multiply that shape by a Constant, and ask for the Constant."
            )
    if is_complement:
        rare = min(derivatives.log_probability, -1e-300)
        gradient = gradient * exp(rare) / expm1(rare)
    if not is_uniform(parameter):
        return set_owned_values(fd.Cofunction(parameter.function_space().dual()), gradient)
    return gradient.reshape(parameter.ufl_shape) if parameter.ufl_shape else float(gradient[0])
