"""An instanton, and what can be asked of it without its spectrum."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..errors import ModelError
from ..fem.forms import Parameter, is_uniform
from ..fem.parameters import Parameters
from ..files import exports
from ..laplace.by_input import ByInput, Shares, shares_of
from ..laplace.minimum import Instanton
from ..models.base import Model, Value
from ..models.dynamic import DynamicModel, Instant, State
from ..models.field_model import FieldModel
from ..models.random_pde import RandomPDE
from ..models.taped import TapedModel
from ..support import checks
from ..support.checks import FilePath
from ..support.display import table_as_html
from ..support.field_version import LATEST


class Solution:
    """The result of `find_instanton`: the noise eta that minimises `I = |eta|^2 / 2` subject to F(eta) = z.

    It keeps the values that the model's Constants and Functions had when it was found. A request that
    does not apply to its kind of model, or needs a model that was not loaded, raises `ModelError`.

    Attributes
    ----------
    z, noise_free_value : float
        The level, and F without noise.
    rate : float
        I, so that log P ~ -I / eps.
    multiplier : float
        lambda = dI/dz. It is negative in the lower tail.
    noise : petsc4py.PETSc.Vec
        eta, whitened.
    iterations : int
        Of the optimiser.
    counts : dict
        The forward solves, gradients and Hessian actions that it took.
    field_version : int
        Of its random fields: 2, or 1 if it comes from a file or restart folder with the earlier ones.
    """

    def __init__(
        self,
        instanton: Instanton,
        z: float,
        noise_free_value: float,
        counts: dict[str, int],
        parameters: Parameters | None,
    ) -> None:
        self.model = instanton.model
        self.noise = instanton.noise
        self._value = instanton.value
        self.rate = instanton.rate
        self.multiplier = instanton.multiplier
        self.iterations = instanton.iterations
        self._saved_inputs = instanton.inputs or {}
        self._pin = instanton.pin
        self.z = z
        self.noise_free_value = noise_free_value
        self.counts = counts
        self.parameters = parameters
        self.field_version = parameters.field_version if parameters else LATEST

    def __repr__(self) -> str:
        return f"Solution(z={self.z:.6g}, rate={self.rate:.6g}, multiplier={self.multiplier:.6g})"

    def _rows(self) -> dict[str, str]:
        return {"z": f"{self.z:.8g}", "rate I": f"{self.rate:.6g}", "multiplier": f"{self.multiplier:.6g}"}

    def _repr_html_(self) -> str:
        return table_as_html(type(self).__name__, self._rows())

    @property
    def noises(self) -> list[PETSc.Vec]:
        """The noise of each instanton."""
        return [self.noise]

    def model_for(self, request: str, kind: Any) -> Any:
        if self.model is None:
            raise ModelError(f"`{request}` needs the model: load the estimate with ldt.load(path, model).")
        if not isinstance(self.model, kind):
            raise ModelError(f"`{request}` does not apply to a {type(self.model).__name__}: see its help().")
        return self.model

    @contextmanager
    def at_instanton(self, request: str, kind: Any = DynamicModel) -> Iterator[Any]:
        """The model, with the parameters of this estimate, moved to the dominant instanton."""
        model: Any = self.model_for(request, kind)
        with model.session(self.parameters), model.pinned(self._pin):
            value = model.value(self.noise)
            expected = self._value
            if abs(value - expected) > 1e-4 * abs(self.z - self.noise_free_value):
                raise ModelError(f"`{request}`: the model has changed since this estimate. Run ldt.estimate again.")
            yield model

    def _run_until(self, model: DynamicModel, instants: list[Instant]) -> None:
        """Within `at_instanton`, go on beyond the time at which it reaches z, if these need it."""
        last = max((index for instant in instants for index, _ in instant), default=0)
        if self._pin and last > model.stop:
            model.aim(self._pin._replace(time=float(model.times[last])))
            model.value(self.noise)

    def event_time(self, model: DynamicModel) -> float:
        return float(model.times[-1] if self._pin is None or self._pin.time is None else self._pin.time)

    def state(self, t: float | None = None) -> State:
        """The most likely state at one time, given the event.

        Parameters
        ----------
        t : float, optional
            A time within the model's grid, by default that at which the instanton reaches z. Between its times,
            states are interpolated linearly.

        Returns
        -------
        numpy.ndarray or firedrake.Function
            For an SDE, and for an SPDE or a RandomPDE.
        """
        with self.at_instanton("state", DynamicModel | RandomPDE) as model:
            if isinstance(model, DynamicModel):
                self._run_until(model, instants := [model.instant(self.event_time(model) if t is None else t)])
                return model.present_state(model.states(instants)[0])
            if t is not None:
                raise ModelError("A RandomPDE has no time: call `state` without `t`.")
            return model.state()

    def path(self, times: ArrayLike | None = None) -> np.ndarray | list[State]:
        """`state` at several times, from one sweep.

        Parameters
        ----------
        times : array_like, optional
            The default is the model's grid.

        Returns
        -------
        numpy.ndarray or list of firedrake.Function
            Indexed by time.
        """
        with self.at_instanton("state") as model:
            self._run_until(model, instants := model.instants(times))
            return model.present_paths([model.states(instants)])[0]

    @property
    def has_laws(self) -> bool:
        return self.model.has_laws if self.model else self._saved_inputs.get("has_laws", False)

    def _saved(self, name: str) -> list[tuple[object, str, Any]] | None:
        """Without the model, what the file has by the inputs' names."""
        if self.model is not None or name not in self._saved_inputs:
            return None
        return [(key, key, value) for key, value in self._saved_inputs[name].items()]

    @property
    def design_point(self) -> ByInput[Value]:
        """The most likely values of the random targets, in their own units: a dict of numbers and Functions.

        Its keys are the targets or, for a `LimitState` or `TapedModel`, their indices. Without the model, it has
        the numbers, by name.
        """
        if (saved := self._saved("design_point")) is not None:
            return ByInput(saved)
        with (model := self.model_for("design_point", Model)).session(self.parameters):
            return ByInput(model.design_point(self.noise))

    @property
    def controls(self) -> list[Value]:
        """The values of `design_point`, in the order of `random`, the laws or the controls."""
        with self.at_instanton("controls", Model) as model:
            if not (rows := model.design_point(self.noise)):
                raise ModelError(f"`controls` does not apply to a {type(model).__name__} without `random`.")
            return [value for _, _, value in rows]

    def importance(self, method: str = "whitened") -> Shares:
        """Each input's share of the rate I. For independent numbers, these are the importance factors alpha^2.

        Parameters
        ----------
        method : {"whitened", "elliptical"}
            They differ only for `Correlated` numbers. In the first, each has the share of what is independent of those
            before it. In the second, the numbers' joint share is split as their squared normal scores are.

        Returns
        -------
        dict
            Shares that add up to 1, by target and by noise. A `LimitState` or `TapedModel` has indices as keys, and
            an `SDE` has "noise" and "initial_noise". Without the model, all are names.
        """
        is_elliptical = checks.one_of("method", method, ("whitened", "elliptical")) == "elliptical"
        if not is_elliptical and (saved := self._saved("importance")) is not None:
            return Shares(saved)
        with (model := self.model_for("importance", Model)).session(self.parameters):
            return shares_of(model, self.noise, is_elliptical)

    def sensitivity(self, parameter: Parameter) -> float | np.ndarray | fd.Cofunction:
        """dI/dparameter = -lambda dF/dparameter, so log P changes by about -dI / eps.

        Parameters
        ----------
        parameter : firedrake.Constant or Function
            One that the model holds: in its forms, `bcs` or initial state, in a noise or in a law. A Function to which
            a noise in `random` is added stands for its mean.

        Returns
        -------
        float, numpy.ndarray or firedrake.Cofunction
            For a scalar Constant, another Constant, and a field.

        Raises
        ------
        ModelError
            If the model does not hold it, or is taped.
        """
        with self.at_instanton("sensitivity", Model) as model:
            slope = model.parameter_derivative(parameter)
            if isinstance(slope, np.ndarray):
                return -self.multiplier * (slope if slope.ndim else float(slope))
            slope *= -self.multiplier
            return slope

    def write_paraview(self, path: FilePath, times: ArrayLike | None = None) -> None:
        """Write the instanton for ParaView, with the fields of `design_point`.

        Parameters
        ----------
        path : path
            A .pvd file. The data go to a folder beside it.
        times : array_like, optional
            The default is about 50 of the model's times.

        Raises
        ------
        ModelError
            If the model has no mesh, or VTK is not installed.
        StorageError
            If a file cannot be written.
        """
        self._write_fields(path, times, {})

    def _write_fields(
        self, path: FilePath, times: ArrayLike | None, extras: dict[str, Callable[[float], fd.Function]]
    ) -> None:
        model: Any = self.model_for("write_paraview", FieldModel | RandomPDE | TapedModel)
        exports.require_paraview(model.comm)
        with model.session(self.parameters):
            inputs = {name: x for name, x in self.design_point.names.items() if isinstance(x, fd.Function)}
            inputs = {name: x for name, x in inputs.items() if not is_uniform(x)}
            if not isinstance(model, FieldModel):
                frames = [(0.0, {"instanton": self.state(), **inputs} if isinstance(model, RandomPDE) else inputs)]
            else:
                times = model.some_times(51) if times is None else checks.finite_vector("times", times)
                frames = [(t, {"instanton": state, **inputs}) for t, state in zip(times, self.path(times), strict=True)]
                for t, fields in frames:
                    fields.update((name, field(t)) for name, field in extras.items())
            exports.write_paraview(checks.file_path("path", path), frames, model.comm)
