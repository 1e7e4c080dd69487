"""An instanton, and what can be asked of it without its spectrum."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..errors import ModelError
from ..fem.forms import Parameter
from ..fem.parameters import Parameters
from ..files import exports
from ..laplace.minimum import Instanton
from ..models.base import Model
from ..models.dynamic import DynamicModel, State
from ..models.spde import SPDE
from ..models.taped import ControlValue, TapedModel
from ..support import checks
from ..support.checks import FilePath


class Solution:
    """The result of `find_instanton`: the noise eta that minimises I = |eta|^2 / 2 subject to F(eta) = z.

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
    """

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
    def noises(self) -> list[PETSc.Vec]:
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

    def state(self, t: float) -> State:
        """The most likely state at one time, given the event.

        Parameters
        ----------
        t : float
            A time within the model's grid. Between its times, states are interpolated linearly.

        Returns
        -------
        numpy.ndarray or firedrake.Function
            For an SDE and an SPDE.
        """
        with self.at_instanton("state") as model:
            return model.present_state(model.states([model.instant(t)])[0])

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
            return model.present_paths([model.states(model.instants(times))])[0]

    @property
    def controls(self) -> list[ControlValue]:
        """The most likely values of a TapedModel's controls."""
        with self.at_instanton("controls", TapedModel) as model:
            return model.controls_at(self.noise)

    def sensitivity(self, parameter: Parameter) -> float | np.ndarray | fd.Cofunction:
        """dI/dparameter = -lambda dF/dparameter, so log P changes by about -dI / eps.

        Parameters
        ----------
        parameter : firedrake.Constant or Function
            One that an SDE or SPDE holds. The initial state counts.

        Returns
        -------
        float, numpy.ndarray or firedrake.Cofunction
            For a scalar Constant, another Constant, and a field.

        Raises
        ------
        ModelError
            If the model does not hold it, or it is a field in `bcs` or in a random field.
        """
        with self.at_instanton("sensitivity", Model) as model:
            slope = model.parameter_derivative(parameter)
            if isinstance(slope, np.ndarray):
                return -self.multiplier * (slope if slope.ndim else float(slope))
            slope *= -self.multiplier
            return slope

    def write_paraview(self, path: FilePath, times: ArrayLike | None = None) -> None:
        """Write the instanton for ParaView.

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
