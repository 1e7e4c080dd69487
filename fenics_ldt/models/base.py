"""Points for models whose solvers hold one solution at a time.

Only one trajectory or factorisation fits in memory. So a point keeps just its noise and its value, and before any
derivative it has the solvers go back there, which costs nothing unless they have been elsewhere since.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from math import inf, isfinite
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakSet

import numpy as np
import pyadjoint
from mpi4py import MPI
from petsc4py import PETSc

from ..adjoint.sweeps import Tables
from ..errors import ModelError, SolveFailure
from ..fem import internals
from ..fem.forms import Parameter
from ..fem.parameters import Parameters
from ..linalg.layout import NoiseLayout
from ..observables.pieces import Pin
from ..seam.abilities import Budget, Discretisation, Sampling, Smoothness
from ..seam.model import NO_GRADIENT, NO_HESSIAN, NO_VALUE, Model, Point
from ..seam.sampler import Sampler
from ..support.accuracy import accuracy, solving_to
from ..support.failures import failing_together
from ..support.memory import memory_per_rank
from ..support.options import Options, logged
from ..support.parallel import on_any_rank, summed

_Kept = TypeVar("_Kept")
_Ability = TypeVar("_Ability")
_NEARBY = 0.05  # A trajectory this close, relatively, is a better first guess than the last time step.


class Selection(NamedTuple):
    """Which F the solvers compute."""

    pin: Pin | None = None
    has_exact_laws: bool = False


class SolverModel(Model, Budget, Discretisation, Sampling, Smoothness):
    """Subclasses give the sweeps. Those act on the solution that is held, which no caller can see."""

    has_extremes = False
    has_kinks = False
    is_steep = False
    _failure_remedy = "Check the signs and the initial state, or take shorter steps."

    def __init__(self, comm: MPI.Comm, options: Options) -> None:
        super().__init__(NoiseLayout(comm, []))  # `_rebuild` lays the noise out.
        self.options = options
        self.options_prefix = options.prefix
        self._built_with: dict[str, Any] = {}
        self._in_session = False
        self._kept: dict[tuple[str, int], Any] = {}
        self._selected = Selection()
        self._twins = WeakSet([self])
        """The models that share its solvers, as those on other time grids do."""
        self._forget_solution()

    @abstractmethod
    def _sources(self) -> list[Parameter]:
        """The user's Constants and Functions that F depends on."""

    @abstractmethod
    def _rebuild(self) -> None:
        """Renew all that was computed from the sources and the options."""

    @abstractmethod
    def _forward(self, noise: Tables, warm: bool) -> float: ...

    @abstractmethod
    def _backward(self, out: Tables) -> None: ...

    @abstractmethod
    def _second_order(self, direction: Tables, out: Tables) -> None: ...

    def _observe_again(self) -> float:
        """F of another piece at the same time, from the solution that is held. NaN asks for a new solve."""
        return np.nan

    def _highest_so_far(self) -> float:
        """If F is a maximum over time, its value over the steps that the last forward solve completed."""
        return -inf

    def _doubts(self) -> list[str]:
        return []

    def _sampler(self, model: Model) -> Sampler:
        """For this model or a `Variant` of it."""
        return Sampler(model)

    def _probes(self) -> list[float]:
        """Values of the user's Python functions that F depends on, by which a change in them is noticed."""
        return []

    def _borrow(self, stack: ExitStack) -> None:
        """Arrange for whatever the model overwrites to be put back when `stack` closes."""

    # Sessions

    def session(self, parameters: Parameters | None = None) -> AbstractContextManager[None]:
        """Work with the model, leaving the user's tape, options and Functions as they were.

        The model takes its Constants and Functions as they are now, or as in `parameters`.
        """
        return nullcontext() if self._in_session else self._new_session(parameters)

    @contextmanager
    def _new_session(self, parameters: Parameters | None) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(pyadjoint.stop_annotating())
            stack.enter_context(self.options.inserted())
            if parameters is not None:
                stack.enter_context(parameters.reinstated())
            self._borrow(stack)
            self._in_session = True
            stack.callback(setattr, self, "_in_session", False)
            stack.callback(self._kept.clear)
            with failing_together(self.comm):
                self._synchronise()
                if parameters is not None and not parameters.same_probes(self.parameters):
                    raise ModelError(
                        "A `kernel` or `spectrum` has changed since this estimate: run ldt.estimate again."
                    )
                yield
        PETSc.garbage_cleanup(self.comm)

    def _for_session(self, name: str, parameter: Parameter, make: Callable[[], _Kept]) -> _Kept:
        """What the derivatives by one parameter need, made once until the session ends."""
        if (name, id(parameter)) not in self._kept:
            self._kept[name, id(parameter)] = make()
        return self._kept[name, id(parameter)]

    def _synchronise(self) -> None:
        """Take up any change of the sources or of PETSc's options."""
        present = Parameters(self._sources(), self.comm, self._probes())
        for source in present.sources:
            internals.refresh_component_halo(source)
        if not present.matches(self.parameters) or self.options.values != self._built_with:
            present.require_finite()
            self.parameters = None
            self._selected = Selection()
            self._forget_solution()
            self._rebuild()
            self.parameters = present
            self._built_with = self.options.values
        self.layout.vec_type = self.options.values.get("vec_type", "standard")

    # The solution that is held

    def _forget_solution(self) -> None:
        self._solved_at: np.ndarray | None = None
        self._value = 0.0
        self._gradient: PETSc.Vec | None = None

    def _take_solvers(self) -> None:
        for twin in self._twins:
            if twin is not self:
                twin._forget_solution()

    def _select(self, selection: Selection) -> None:
        """For a sampler that goes past `_solve`."""
        self._take_solvers()
        if selection != self._selected:
            self._selected = selection
            self._forget_solution()

    def _serves(self, selection: Selection) -> bool:
        """Whether the states that are held are also those of this selection."""
        held = self._selected
        is_same_time = held.pin is not None and selection.pin is not None and held.pin.time == selection.pin.time
        return selection == held or (is_same_time and held.has_exact_laws == selection.has_exact_laws)

    @logged("Forward")
    def _solve(self, selection: Selection, entries: np.ndarray) -> None:
        distance = inf
        size = 0.0
        if self._solved_at is not None and self._serves(selection):
            change = entries - self._solved_at
            distance, size = np.sqrt(summed(self.comm, np.array([change @ change, entries @ entries])))
        if distance == 0 and selection == self._selected:
            self._solved_at = entries
            return
        self._selected = selection
        self._forget_solution()
        value = np.nan
        if distance == 0:
            with suppress(SolveFailure):  # The solve below will report it.
                value = self._observe_again()
        if not isfinite(value):
            value = self._solve_afresh(entries, bool(0 < distance < _NEARBY * size))
        self._solved_at = entries
        self._value = value

    def _solve_afresh(self, entries: np.ndarray, warm: bool) -> float:
        self._take_solvers()
        self.counts["forward solves"] += 1
        try:
            if not isfinite(value := self._forward(self.layout.split(entries), warm)):
                raise SolveFailure(NO_VALUE)
        except SolveFailure as failure:
            failure.reached = self._highest_so_far()
            raise
        return value

    def _evaluate(self, model: Model, noise: PETSc.Vec) -> Point:
        with model.session():
            entries = noise.array_r.copy()
            self._solve(selection_of(model), entries)
            return _SolvedPoint(self, model, entries, self._value)

    @contextmanager
    def _holding(self, point: Point) -> Iterator[None]:
        """A session in which the solvers are at this point."""
        if point.model.whole is not self:
            raise ModelError("The point belongs to another model: pass one from this model's `at`.")
        with self.session(point.parameters):
            if point.parameters is not self.parameters and not cast(Parameters, point.parameters).matches(
                self.parameters
            ):
                raise ModelError("The model's Constants have changed since this point: evaluate it again.")
            selection = selection_of(point.model)
            if self._solved_at is not point.entries or selection != self._selected:
                self._solve(selection, point.entries)
            yield

    def _held_gradient(self) -> PETSc.Vec:
        if self._gradient is None:
            self._gradient = self._adjoint_sweep()
        return self._gradient

    @logged("Gradient")
    def _adjoint_sweep(self) -> PETSc.Vec:
        if self.has_extremes and self._selected.pin is None:
            raise ModelError("A maximum or a minimum has no gradient: ask this of a model with one smooth branch.")
        self.counts["gradients"] += 1
        gradient = self.layout.fill(self.layout.vector(), self._backward)
        if not isfinite(gradient.norm()):
            raise SolveFailure(NO_GRADIENT)
        return gradient

    @logged("HessianAction")
    def _held_hessian(self, direction: PETSc.Vec, out: PETSc.Vec | None) -> PETSc.Vec:
        self._held_gradient()
        self.counts["Hessian actions"] += 1
        out = self.layout.vector() if out is None else out
        with solving_to(accuracy().hessians):
            self.layout.fill(out, partial(self._second_order, self.layout.split(direction.array_r)))
        if not isfinite(out.norm()):
            raise SolveFailure(NO_HESSIAN)
        return out

    @logged("HessianAction")
    def _held_hessians(self, directions: Sequence[PETSc.Vec]) -> list[PETSc.Vec]:
        self._held_gradient()
        self.counts["Hessian actions"] += len(directions)
        columns = np.column_stack([each.array_r for each in directions])
        images = np.zeros_like(columns)
        with solving_to(accuracy().hessians):
            self._second_order(self.layout.split(columns), self.layout.split(images))
        if on_any_rank(self.comm, not np.isfinite(images).all()):
            raise SolveFailure(NO_HESSIAN)
        return [self.layout.vector(image) for image in images.T]

    # The seam

    def at(self, noise: PETSc.Vec) -> Point:
        return self._evaluate(self, noise)

    def at_zero(self) -> Point:
        with self.session():  # It may lay the noise out anew.
            return super().at_zero()

    def doubts(self, point: Point) -> list[str]:
        with self._holding(point):
            return self._doubts()

    def sampler(self) -> Sampler:
        return self._sampler(self)

    def make_room(self, size: float) -> float:
        return memory_per_rank(self.comm)

    def release_memory(self) -> None:
        self._forget_solution()

    def block_width(self) -> int:
        return 1

    def numbering(self) -> list[np.ndarray]:
        return [block.keys for block in self.layout.blocks]

    def resolution(self) -> dict[str, float]:
        return {"noise entries": self.layout.size}


class Variant(Model, Sampling):
    """One piece of a model, or the model with its exact laws. It keeps the Constants' values that it was made with."""

    def __init__(self, whole: SolverModel, selection: Selection) -> None:
        super().__init__(whole.layout)
        self._whole = whole
        self.selection = selection
        self.pin = selection.pin
        self.counts = whole.counts
        self.parameters = whole.parameters
        self.options_prefix = whole.options_prefix
        self.eigenvalue_tolerance = whole.eigenvalue_tolerance
        self.earlier_slack = whole.earlier_slack
        self._failure_remedy = whole._failure_remedy

    @property
    def whole(self) -> SolverModel:
        return self._whole

    def at(self, noise: PETSc.Vec) -> Point:
        return self._whole._evaluate(self, noise)

    def ability(self, kind: type[_Ability]) -> _Ability | None:
        return super().ability(kind) or self._whole.ability(kind)

    def session(self, parameters: Parameters | None = None) -> AbstractContextManager[None]:
        return self._whole.session(parameters or self.parameters)

    def sampler(self) -> Sampler:
        return self._whole._sampler(self)


def selection_of(model: Model) -> Selection:
    return model.selection if isinstance(model, Variant) else Selection()


class _SolvedPoint(Point):
    def __init__(self, solver: SolverModel, model: Model, entries: np.ndarray, value: float) -> None:
        super().__init__(model, entries, value)
        self._solver = solver
        self.parameters = solver.parameters

    def gradient(self) -> PETSc.Vec:
        with self._solver._holding(self):
            return self._solver._held_gradient()

    def hessian(self, direction: PETSc.Vec, out: PETSc.Vec | None = None) -> PETSc.Vec:
        with self._solver._holding(self):
            return self._solver._held_hessian(direction, out)

    def hessians(self, directions: Sequence[PETSc.Vec]) -> list[PETSc.Vec]:
        width = self._solver.block_width() if len(directions) > 1 else 1
        images = []
        with self._solver._holding(self):
            for first in range(0, len(directions), width):
                block = directions[first : first + width]
                images += self._solver._held_hessians(block) if len(block) > 1 else [self.hessian(block[0])]
        return images
