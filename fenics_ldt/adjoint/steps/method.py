"""A one-step method, as a `Trajectory` needs it, and the stages of a `Scheme` as one."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Protocol, TypeVar

import numpy as np
from petsc4py import PETSc

from ...linalg.block import Block, Columns
from ..sweeps import ColumnStep, Images
from .dependence import EvolutionDependence, StepDependence
from .equation import Equation, Evolution
from .linear import LinearStepper
from .stepper import Step, Stepper, noise_scale
from .storage import Storage


class StoredStep(Protocol):
    """What a `Trajectory` reads and writes of a step. The rest is the method's own."""

    noise: np.ndarray
    values: list[Columns]
    """The first is the state at its start."""


_Step = TypeVar("_Step", bound=StoredStep)
_GivenStep = TypeVar("_GivenStep", bound=StoredStep, contravariant=True)
_Tangents = TypeVar("_Tangents")


class Stepping(Protocol[_GivenStep]):
    """The steps themselves. `Stepper` describes the members."""

    def place(self, step: _GivenStep, start: float, size: float) -> None: ...

    def restart(self) -> None: ...

    def advance(self, step: _GivenStep, out: Columns, warm: bool = False) -> None: ...

    def running_part(self, step: _GivenStep) -> float | np.ndarray: ...

    def linearise(self, step: _GivenStep) -> None: ...

    def prepare_curvature(self, step: _GivenStep) -> None: ...


class LinearStepping(Protocol[_Step, _Tangents]):
    """Their tangent, adjoint and second-order adjoint. `LinearStepper` describes the members."""

    @property
    def equation(self) -> Evolution: ...

    @property
    def width(self) -> int | None: ...

    @property
    def dependence(self) -> EvolutionDependence[_Step] | None: ...

    def new_tangents(self) -> _Tangents:
        """Those of one step. Item 0 is the change of the state at its start."""

    def set_load(self, step: _Step, direction: np.ndarray) -> None: ...

    def tangent(self, step: _Step, tangents: _Tangents, out: Columns) -> None: ...

    def adjoint(self, step: _Step, adjoint: PETSc.Vec, out: np.ndarray) -> None: ...

    def tangent_transpose(self, step: _Step, adjoint: Columns, out: np.ndarray) -> None: ...

    def second_order(
        self, step: _Step, tangents: _Tangents, direction: np.ndarray, adjoint: Columns, out: np.ndarray
    ) -> None: ...


_Linear = TypeVar("_Linear", bound=LinearStepping, covariant=True)


class Method(Protocol[_Step, _Linear]):
    """It has its own kinds of step and of linear stepper."""

    equation: Evolution
    stepper: Stepping[_Step]

    def new_step(self) -> _Step: ...

    def linear(self, width: int | None = None) -> _Linear: ...

    def begin(self) -> None:
        """A forward sweep at a new noise is about to start."""

    def column_steps(self) -> Callable[[_Step, np.ndarray], ColumnStep]:
        """From a step and its gradient. The work arrays last as long as the function."""


class StageMethod(Method[Step, LinearStepper]):
    equation: Equation
    stepper: Stepper

    def __init__(self, equation: Equation, storage: Storage, dependence: StepDependence | None = None) -> None:
        self.equation = equation
        equation.implicit.cache_size = storage.cached_solvers
        self._dependence = dependence
        self.stepper = Stepper(equation)
        self.stepper.keeps_factors = storage.keeps_factors
        self.stepper.keeps_derivatives = storage.keeps_derivatives

    def new_step(self) -> Step:
        return Step(self.equation)

    def linear(self, width: int | None = None) -> LinearStepper:
        return LinearStepper(self.equation, width, self._dependence)

    def begin(self) -> None:
        self.equation.implicit.forget()

    def column_steps(self) -> Callable[[Step, np.ndarray], ColumnStep]:
        return _Operators(self.equation)


class _Operators:
    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._work = lru_cache(maxsize=1)(self._allocate)

    def __call__(self, step: Step, gradient: np.ndarray) -> ColumnStep:
        forcing = self._equation.forcing
        varies = self._equation.forcing is self._equation.modes
        return ColumnStep(partial(self.advance, step), partial(self.loads, step), gradient, forcing, varies)

    def _allocate(self, width: int) -> tuple[LinearStepper, list[Columns], Block]:
        stepper = LinearStepper(self._equation, width)
        return stepper, stepper.new_tangents(), self._block(width)

    def _block(self, width: int) -> Block:
        return Block(self._equation.workspace.prototype, width)

    def loads(self, step: Step, noises: np.ndarray) -> np.ndarray:
        block = self._block(noises.shape[1])
        noise_scale(self._equation, step)
        self._equation.forcing.load(noises, block)
        loads = block.array.copy("F")
        block.matrix.destroy()
        return loads

    def advance(self, step: Step, states: np.ndarray, noises: np.ndarray, loads: np.ndarray) -> Images:
        """The curvature between columns needs their tangents alone, and no second-order adjoint."""
        stepper, tangents, moved = self._work(states.shape[1])
        tangents[0].setArray(states)
        stepper.load.setArray(loads)
        stepper.tangent(step, tangents, moved)
        sources = stepper.curvature_sources(step, tangents)
        stages = stepper.curved_stages(step)
        factors = []
        if self._equation.is_multiplicative:
            factors = [(noises, np.zeros(noises.shape))]
            stages = sorted({0, *stages})
            stepper.add_noise_curvature(step, tangents[0], noises, sources[0], factors[0][1])
        return Images(moved.array, factors + [(tangents[index].array, sources[index].array) for index in stages])
