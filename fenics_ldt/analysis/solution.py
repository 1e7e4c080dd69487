"""An instanton, and what can be asked of it without its spectrum."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import ModelError
from ..fem.parameters import Parameters
from ..files import exports
from ..laplace.instanton.continuation import Instanton
from ..models.base import Model
from ..models.dynamic import DynamicModel
from ..models.spde import SPDE
from ..models.taped import TapedModel
from ..support import checks


class Solution:
    """It remembers the values of the model's Constants and Functions that it was found with."""

    def __init__(
        self,
        instanton: Instanton,
        z: float,
        noise_free_value: float,
        counts: dict[str, int],
        parameters: Parameters | None,
    ) -> None:
        self.model, self.noise, self._value = instanton.model, instanton.noise, instanton.value
        self.rate, self.multiplier, self.iterations = (instanton.rate, instanton.multiplier, instanton.iterations)
        self.z, self.noise_free_value, self.counts, self.parameters = z, noise_free_value, counts, parameters

    def __repr__(self) -> str:
        return f"Solution(z={self.z:.6g}, rate={self.rate:.6g}, multiplier={self.multiplier:.6g})"

    @property
    def noises(self) -> list[Any]:
        """The noise of each instanton."""
        return [self.noise]

    def model_for(self, request: str, kind: Any) -> Any:
        if self.model is None:
            raise ModelError(f"`{request}` needs the model: load the estimate with ldt.load(path, model).")
        if not isinstance(self.model, kind):
            raise ModelError(f"`{request}` does not apply to a {type(self.model).__name__}: see docs/api.md.")
        return self.model

    @contextmanager
    def at_instanton(self, request: str, kind: Any = DynamicModel) -> Iterator[Any]:
        """The model, with the parameters of this estimate, moved to the dominant instanton."""
        model: Any = self.model_for(request, kind)
        with model.session(self.parameters):
            value, expected = model.value(self.noise), self._value
            if abs(value - expected) > 1e-4 * abs(self.z - self.noise_free_value):
                raise ModelError(f"`{request}`: the model has changed since this estimate. Run ldt.estimate again.")
            yield model

    def state(self, t: float) -> Any:
        """The instanton at time t: an array for an SDE, a Function for an SPDE."""
        with self.at_instanton("state") as model:
            return model.present_state(model.states([model.instant(t)])[0])

    def path(self, times: Any = None) -> Any:
        """The instanton at several times, by default the model's, from one sweep."""
        with self.at_instanton("state") as model:
            return model.present_paths([model.states(model.instants(times))])[0]

    @property
    def controls(self) -> list[Any]:
        """The most likely values of a TapedModel's controls."""
        with self.at_instanton("controls", TapedModel) as model:
            return model.controls_at(self.noise)

    def sensitivity(self, parameter: Any) -> Any:
        """dI/dparameter = -lambda dF/dparameter: a number or array for a Constant, a Cofunction for a field."""
        with self.at_instanton("sensitivity", Model) as model:
            slope = model.parameter_derivative(parameter)
            if isinstance(slope, np.ndarray):
                return -self.multiplier * (slope if slope.ndim else float(slope))
            slope *= -self.multiplier
            return slope

    def write_paraview(self, path: Any, times: Any = None) -> None:
        """Write the instanton, by default at about 50 times, to a .pvd file."""
        self._write_fields(path, times, {})

    def _write_fields(self, path: Any, times: Any, extras: dict[str, Callable[[float], Any]]) -> None:
        model: Any = self.model_for("write_paraview", SPDE | TapedModel)
        with model.session(self.parameters):
            if isinstance(model, TapedModel):
                frames = [(0.0, {f"control_{i}": each for i, each in enumerate(self.controls) if model.is_field(i)})]
            else:
                times = model.some_times(51) if times is None else checks.finite_vector("times", times)
                frames = [(t, {"instanton": state}) for t, state in zip(times, self.path(times), strict=True)]
                for t, fields in frames:
                    fields.update((name, field(t)) for name, field in extras.items())
            exports.write_paraview(checks.file_path("path", path), frames, model.comm)
