"""Models whose equations take their inputs through an `InputMap`."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..adjoint.sweeps import Differentiable, Tables
from ..errors import ModelError, SolveFailure
from ..fem.forms import Parameter, holds, is_uniform, name_of
from ..fem.generators import Entries
from ..fem.internals import set_owned_values
from ..fem.parameters import Stencil
from ..inputs.input_map import InputMap, Inputs, RoughInput
from ..inputs.laws import Laws, size_of
from ..inputs.rough_laws import unsmoothed
from ..linalg.layout import NoiseLayout
from ..observables.base import Combined, Observable
from ..observables.extremes import has_extremes
from ..observables.pieces import Pieces, Pin, has_kinks
from ..observables.sites import Sites
from ..support.options import Options
from ..support.parallel import joined, on_any_rank
from .base import Model, Share, Value


class MappedModel(Model):
    """F(eta) = sweeps(inputs(eta)). The chain rule is here, so sweeps know no laws, and methods know neither."""

    inputs: InputMap
    observable: Observable | None
    has_parameter_derivatives = True
    is_steep = False
    """Whether its equations hold a fractional power or a tanh of the state, which may bend too sharply."""
    _time: Parameter | None = None

    def __init__(self, comm: MPI.Comm, options: Options, random: Mapping[Any, Any] | None) -> None:
        super().__init__(comm, options)
        self.laws = Laws(random)
        self.has_laws = self.laws.has_marginals

    @property
    @abstractmethod
    def sweeps(self) -> Differentiable: ...

    @abstractmethod
    def _parameter_gradient(self, parameter: Parameter) -> np.ndarray:
        """dF by a parameter's entries, through the equations alone."""

    @abstractmethod
    def _apply_pin(self) -> None:
        """Tell the sweeps and the observable of `pin`."""

    def _observe(self, observable: Observable | None, *formulas: object) -> None:
        """Take note of what the observable is made of."""
        self.observable = observable
        self.has_extremes = has_extremes(observable)
        functions = [each.formula for each in observable.walk() if isinstance(each, Combined)] if observable else []
        self.has_kinks = has_kinks(*formulas, *functions, *(observable.expressions() if observable else []))

    def aim(self, pin: Pin | None) -> None:
        before = self.pin
        self.pin = pin
        if pin == before:
            return
        if self._point is None or pin is None or before is None or pin.time != before.time:
            self._forget_point()
            return
        point = self._point
        self._forget_point()
        self._apply_pin()
        with suppress(SolveFailure):  # The next `value` will report it.
            if np.isfinite(value := self.sweeps.observe()):
                self._point = point
                self._value = value

    def pieces(self) -> Pieces:
        assert self.observable is not None
        rows = self._numbers_at(self.layout.vector(0.0))
        return Pieces(self.observable, rows, self._time)

    def _numbers_at(self, noise: PETSc.Vec) -> dict[Parameter, object]:
        values = self._inputs_at(noise).values() if self.laws.numbers else []
        return dict(zip(self.laws.numbers, values, strict=False))

    def sites(self) -> Sites | None:
        """Of the pinned piece, if it ranges over space."""
        return None

    def profiles(self, indices: Sequence[int] | None = None) -> np.ndarray:
        """The pinned piece at the present point, by time and by this rank's `sites`. The default time is the pin's."""
        return np.array([[self._value]])

    def profile_change(self, direction: PETSc.Vec) -> np.ndarray:
        """The change of `profiles` at the pin's time, with a small change of the noise."""
        raise NotImplementedError

    def _tangent_tables(self, direction: Tables) -> Tables:
        return direction if self.inputs.is_identity else self._inputs.tangent(direction)[0]

    def _map_inputs(self) -> InputMap:
        """For the Constants' present values, and with the same entries as any present map."""
        return InputMap(None, self.laws, self.comm)

    def _map_parameters(self) -> list[object]:
        return self.laws.expressions()

    def _probes(self) -> list[float]:
        return self.laws.probes()

    def _lay_out(self, inputs: InputMap) -> None:
        self.layout = NoiseLayout(self.comm, inputs.blocks)
        self.inputs = inputs

    def _inputs_at(self, noise: PETSc.Vec) -> Inputs:
        return self.inputs(self.layout.split(noise.array_r.copy()))

    def _forward(self, noise: Tables, warm: bool) -> float:
        self._apply_pin()
        if self.inputs.is_identity:
            return self.sweeps.forward(noise, warm)
        self._inputs = self.inputs(noise)
        if on_any_rank(self.comm, not np.isfinite(self._inputs.tables[-1]).all()):
            raise SolveFailure("a random input is not finite, so far out in its tail")
        return self.sweeps.forward(self._inputs.tables, warm)

    def _backward(self, out: Tables) -> None:
        if self.inputs.is_identity:
            self.sweeps.gradient(out)
            return
        self._covectors = list(map(np.zeros_like, self._inputs.tables))
        self.sweeps.gradient(self._covectors)
        self._inputs.transpose(self._covectors, out)

    def _second_order(self, direction: Tables, out: Tables) -> None:
        if self.inputs.is_identity:
            self.sweeps.hessian_action(direction, out)
            return
        tangent, changes = self._inputs.tangent(direction)
        image = list(map(np.zeros_like, tangent))
        self.sweeps.hessian_action(tangent, image)
        self._inputs.transpose(image, out, self._covectors, changes)

    def doubts(self) -> list[str]:
        return self.sweeps.doubts() + ([] if self.inputs.is_identity else self._inputs.doubts())

    @contextmanager
    def exact_laws(self) -> Iterator[None]:
        differs = self.inputs.is_smoothed
        if differs:
            self._forget_point()
        try:
            with unsmoothed():
                yield
        finally:
            if differs:
                self._forget_point()

    def rough_inputs(self, noise: PETSc.Vec) -> list[RoughInput]:
        """If there are any, it moves the model to this noise."""
        if not self._inputs_at(noise).rough():
            return []
        self.value(noise)
        self.gradient()
        return self._inputs.rough(self._covectors)

    def linear_change(self, noise: PETSc.Vec) -> tuple[float, list[RoughInput]]:
        """The change of F on the way to this noise, if it were linear in the inputs, and the rough inputs there."""
        other = self._inputs_at(noise)
        return other.pairing(self._covectors) - self._inputs.pairing(self._covectors), other.rough()

    def bounds_reached(self, noise: PETSc.Vec) -> list[str]:
        return self._inputs_at(noise).bounds_reached()

    def entries(self) -> Sequence[Entries | None]:
        own: list[Any] = self.inputs.transforms
        return [None] * self.inputs.first + own

    def _number_squares(self, noise: PETSc.Vec, is_elliptical: bool) -> np.ndarray:
        entries = self.layout.split(noise.array_r)[self.inputs.first][0]
        whitened = joined(self.comm, entries) ** 2
        correlated = self.inputs.transforms[0].gaussian(entries) ** 2
        return correlated * whitened.sum() / (correlated.sum() or 1.0) if is_elliptical else whitened

    def shares(self, noise: PETSc.Vec, is_elliptical: bool = False) -> list[Share]:
        laws = self.laws
        tables = self.layout.split(noise.array_r)
        squares = []
        if laws.numbers:
            parts = np.split(
                self._number_squares(noise, is_elliptical), np.cumsum(list(map(size_of, laws.numbers)))[:-1]
            )
            squares = [float(part.sum()) for part in parts]
        squares += [self.comm.allreduce(float((table**2).sum())) for table in tables[len(tables) - len(laws.fields) :]]
        by_target = dict(zip(map(id, laws.targets), squares, strict=True))
        return [Share(target, name_of(target), by_target[id(target)]) for target in laws.given]

    def design_point(self, noise: PETSc.Vec) -> list[tuple[object, str, Value]]:
        values = dict(zip(map(id, self.laws.targets), self._inputs_at(noise).values(), strict=True))
        return [(target, name_of(target), _like(target, values[id(target)])) for target in self.laws.given]

    def parameter_derivative(self, parameter: Parameter) -> np.ndarray | fd.Cofunction:
        if holds(self.laws.numbers, parameter):
            raise ModelError(
                "`parameter` is random, so its own value does not matter: put a Constant in its law, as in "
                "stats.norm(Constant(1), 0.1), and ask for that."
            )
        if not any(parameter is source for source in self._sources()):
            raise ModelError("`parameter` must be a Constant or Function that the model holds, other than `time`.")
        if isinstance(parameter, fd.Cofunction):
            raise ModelError("`parameter` is a Cofunction: write that mode as a form in a Function, and ask for that.")
        if not is_uniform(parameter) and parameter is parameter.function_space().subspaces[0].mesh().coordinates:
            raise ModelError("`parameter` is the mesh's coordinates: shape derivatives are not available.")
        self.gradient()
        slopes = self._parameter_gradient(parameter)
        if not is_uniform(parameter):
            slopes = slopes + (
                0.0 if self.inputs.is_identity else self._inputs.field_gradient(self._covectors, parameter)
            )
            return set_owned_values(fd.Cofunction(parameter.function_space().dual()), slopes)
        if holds(self._map_parameters(), parameter):
            # The adjoint has dF by the inputs. The map to those takes no solve, so it is differenced.
            tables = self.layout.split(np.asarray(self._point))
            maps = self._for_session("maps", parameter, lambda: Stencil(parameter, self._map_inputs))
            slopes = slopes + maps.gradient(lambda each: each(tables).pairing(self._covectors))
        return slopes.reshape(parameter.ufl_shape)


def _like(target: Parameter, values: np.ndarray) -> Value:
    if not is_uniform(target):
        return set_owned_values(fd.Function(target.function_space(), name=target.name()), values)
    return values.reshape(target.ufl_shape).copy() if target.ufl_shape else float(values[0])
