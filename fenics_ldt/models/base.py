"""The seam between models and methods: F(noise), its gradient and its Hessian action."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from math import inf, isfinite
from typing import Any, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI
from petsc4py import PETSc

from ..adjoint.sweeps import Tables
from ..adjoint.tape import block
from ..errors import ModelError, SolveFailure, warn_accuracy
from ..fem import internals
from ..fem.forms import Parameter
from ..fem.generators import Entries
from ..fem.parameters import Parameters
from ..linalg.layout import NoiseLayout
from ..linalg.spectrum import Operator, Spectrum
from ..observables.pieces import Pieces, Pin
from ..support import checks
from ..support.failures import failing_together
from ..support.joint_exit import ensure_joint_exit
from ..support.memory import memory_per_rank
from ..support.options import Options, logged
from ..support.parallel import on_any_rank, summed

Value: TypeAlias = fd.Function | float | np.ndarray

_Kept = TypeVar("_Kept")
_NEARBY = 0.05  # A trajectory this close, relatively, is a better first guess than the last time step.
_SMALL_WORK = 100_000
_NOT_TWICE_DIFFERENTIABLE = "the Hessian is not finite, so the model is not twice differentiable there"
_KRYLOV_SHARE = 0.5  # Of a rank's memory, for a count of eigenvalues that is left to grow.


KINDS = "an SPDE, an SDE, a RandomPDE, a LimitState, a TapedSPDE or a TapedModel"


@dataclass
class Share:
    """One input's part of |eta|^2. `key` is the user's own object, and `name` stands for it in files."""

    key: object
    name: str
    square: float


def warn_of_strength(has_laws: bool, eps: float) -> None:
    if has_laws and eps != 1:
        warn_accuracy(
            f"The laws of the random inputs hold only at eps = 1. At eps = {eps:g}, the normal numbers behind them are "
            "scaled by sqrt(eps), which gives other laws."
        )


def require_real_scalars(scalar_type: type = PETSc.ScalarType) -> None:
    if np.dtype(scalar_type) != np.float64:
        raise ModelError(
            f"This PETSc computes in {np.dtype(scalar_type)}, but fenics_ldt needs a real, "
            "double-precision build rather than a complex one: use Firedrake's default configuration."
        )


def require_model(model: object) -> None:
    checks.instance("model", model, Model, KINDS)


class Model(ABC):
    """A function F of a standard normal, distributed vector.

    `value` moves the model to a point, and derivatives refer to that point. `counts` tallies
    forward solves, gradients and Hessian actions.
    """

    layout: NoiseLayout
    eigenvalue_tolerance = 1e-7
    has_laws = False
    """Whether some input has a law that is given whole, so that it holds only at eps = 1."""

    has_extremes = False
    """Whether F is a maximum or a minimum. Then only its pieces have derivatives."""
    has_kinks = False
    """Whether the observable takes UFL's max_value or min_value."""
    has_parameter_derivatives = False
    pin: Pin | None = None

    def __init__(self, comm: MPI.Comm, options: Options) -> None:
        require_real_scalars()
        ensure_joint_exit(comm)
        self.comm = comm
        self.options = options
        self.counts: Counter[str] = Counter()
        self.parameters: Parameters | None = None
        self._built_with: dict[str, Any] = {}
        self._in_session = False
        self._kept: dict[tuple[str, int], Any] = {}
        self._forget_point()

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

    def _probes(self) -> list[float]:
        """Values of the user's Python functions that F depends on, by which a change in them is noticed."""
        return []

    def _borrow(self, stack: ExitStack) -> None:  # noqa: B027
        """Arrange for whatever the model overwrites to be put back when `stack` closes."""

    def _forget_point(self) -> None:
        self._point: np.ndarray | None = None
        self._value = 0.0
        self._gradient: PETSc.Vec | None = None

    def aim(self, pin: Pin | None) -> None:
        """Let F be this smooth piece of the observable or, for None, the whole."""
        self.pin = pin

    @contextmanager
    def pinned(self, pin: Pin | None) -> Iterator[None]:
        """`aim`, until the block ends."""
        before = self.pin
        with self.session():
            try:
                self.aim(pin)
                yield
            finally:
                self.aim(before)

    def pieces(self) -> Pieces:
        """Of a model that `has_extremes`, for its Constants' present values."""
        raise NotImplementedError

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
                self.synchronise()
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

    def synchronise(self) -> None:
        """Take up any change of the sources or of PETSc's options."""
        present = Parameters(self._sources(), self.comm, self._probes())
        for source in present.sources:
            internals.refresh_component_halo(source)
        if not present.matches(self.parameters) or self.options.values != self._built_with:
            present.require_finite()
            self.parameters = None
            self._forget_point()
            self._rebuild()
            self.parameters = present
            self._built_with = self.options.values
        self.layout.vec_type = self.options.values.get("vec_type", "standard")

    @logged("Forward")
    def value(self, noise: PETSc.Vec) -> float:
        """Move the model to a noise, and return F there.

        Parameters
        ----------
        noise : petsc4py.PETSc.Vec
            Whitened noise, from ``layout.vector()``.

        Raises
        ------
        ConvergenceError
            If a solve fails. The model can still be used at other noises.
        """
        with self.session():
            point = noise.array_r.copy()
            distance = np.inf
            size = 0.0
            if self._point is not None:
                change = point - self._point
                distance, size = np.sqrt(summed(self.comm, np.array([change @ change, point @ point])))
                if distance == 0:
                    return self._value
            self._forget_point()
            self.counts["forward solves"] += 1
            value = self._forward(self.layout.split(point), bool(distance < _NEARBY * size))
            if not isfinite(value):
                raise SolveFailure("the observable is not finite")
            self._point = point
            self._value = value
            return value

    @logged("Gradient")
    def gradient(self) -> PETSc.Vec:
        """The gradient of F. The vector is the model's: copy it before changing it."""
        with self.session():
            if self._point is None:
                raise ModelError("The model is at no point, or has changed since: call `value` first.")
            if self.has_extremes and self.pin is None:
                raise ModelError("A maximum or a minimum has no gradient: ask this of a model with one smooth branch.")
            if self._gradient is None:
                self.counts["gradients"] += 1
                gradient = self.layout.fill(self.layout.vector(), self._backward)
                if not isfinite(gradient.norm()):
                    raise SolveFailure("the gradient is not finite, so the model is not smooth there")
                self._gradient = gradient
            return self._gradient

    @logged("HessianAction")
    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec | None = None) -> PETSc.Vec:
        """The Hessian of F at the last `value`, applied to a vector.

        Parameters
        ----------
        direction : petsc4py.PETSc.Vec
            From ``layout.vector()``.
        out : petsc4py.PETSc.Vec, optional
            Takes the result, in place of a new vector.
        """
        with self.session():
            self.gradient()
            self.counts["Hessian actions"] += 1
            out = self.layout.vector() if out is None else out
            self.layout.fill(out, partial(self._second_order, self.layout.split(direction.array_r)))
            if not isfinite(out.norm()):
                raise SolveFailure(_NOT_TWICE_DIFFERENTIABLE)
            return out

    def block_width(self) -> int:
        """How many directions are worth carrying through one sweep, and fit in memory."""
        return 1

    @logged("HessianAction")
    def hessian_actions(self, directions: Sequence[PETSc.Vec]) -> list[PETSc.Vec]:
        """`hessian_action` on each of up to `block_width` directions."""
        if len(directions) == 1:
            return [self.hessian_action(directions[0])]
        self.gradient()
        self.counts["Hessian actions"] += len(directions)
        columns = np.column_stack([each.array_r for each in directions])
        images = np.zeros_like(columns)
        self._second_order(self.layout.split(columns), self.layout.split(images))
        if on_any_rank(self.comm, not np.isfinite(images).all()):
            raise SolveFailure(_NOT_TWICE_DIFFERENTIABLE)
        return [self.layout.vector(image) for image in images.T]

    def bridge_trace(self) -> float:
        """What the noise within the time steps would add to the Hessian's trace, at the present point."""
        return 0.0

    def noise_free_value(self) -> float:
        """F(0): the observable without noise."""
        with self.session():
            try:
                return self.value(self.layout.vector(0.0))
            except SolveFailure as failure:
                raise SolveFailure(f"The model fails even without noise: {failure}. {self._failure_remedy()}") from None

    def _failure_remedy(self) -> str:
        return "Check the signs and the initial state, or take shorter steps."

    def reduced_functional(self) -> pyadjoint.ReducedFunctional:
        """F as a pyadjoint `ReducedFunctional` of the whitened noise, on a tape of its own."""
        with self.session():
            return block.reduced_functional(self)

    def spectrum(self, operator: Operator, excluded: list[PETSc.Vec], seed: int) -> Spectrum:
        """An eigensolver for an operator on noise vectors, whose eigenvalues are compared with 1."""
        memory = min(self.make_room(0), _KRYLOV_SHARE * memory_per_rank(self.comm))
        return Spectrum(self.layout, operator, excluded, seed, self.eigenvalue_tolerance, self.options.prefix, memory)

    def make_room(self, size: float) -> float:
        """Leave `size` bytes per rank for noise vectors, if that is possible, and return how many there can be."""
        return memory_per_rank(self.comm)

    def release_memory(self) -> None:
        """Let go of what is kept about the present point."""
        self._forget_point()

    @property
    def is_small(self) -> bool:
        """Whether a hundred more solves cost little. It goes by size, so that results do not depend on the clock."""
        return self.work() <= _SMALL_WORK

    def work(self) -> float:
        """About the unknowns that one forward solve computes."""
        return inf

    def highest_so_far(self) -> float:
        """If F is a maximum over time, its value over the steps that the last forward solve completed."""
        return -inf

    def ringing(self) -> float:
        """The amplitude with which the observable alternates from step to step, at the present point."""
        return 0.0

    def doubts(self) -> list[str]:
        """Reasons to doubt an instanton at the present point."""
        return []

    def exact_laws(self) -> AbstractContextManager[None]:
        """For samples, which take a rough law as it is. A search takes it smoothed."""
        return nullcontext()

    def bounds_reached(self, noise: PETSc.Vec) -> list[str]:
        """The bounds of its inputs that this noise has run into."""
        return []

    def shares(self, noise: PETSc.Vec, is_elliptical: bool = False) -> list[Share]:
        """By input. `is_elliptical` takes correlated numbers as they are, and not whitened."""
        return [Share("noise", "noise", noise.dot(noise))]

    def design_point(self, noise: PETSc.Vec) -> list[tuple[object, str, Value]]:
        """Each random target, with its name and its value at this noise."""
        return []

    def entries(self) -> Sequence[Entries | None]:
        """What each block of the noise stands for, where there is a mesh."""
        return [None] * len(self.layout.blocks)

    def numbering(self) -> list[np.ndarray]:
        """Arrays that differ between two copies of the model if this rank's entries are ordered differently."""
        return [block.keys for block in self.layout.blocks]

    def resolution(self) -> dict[str, float]:
        """Counts that grow as the model is refined: the first that does is the inverse of its spacing."""
        return {"noise entries": self.layout.size}

    def sampler(self) -> "Sampler":
        return Sampler(self)

    def parameter_derivative(self, parameter: Parameter) -> np.ndarray | fd.Cofunction:
        """dF/dparameter at the present point."""
        raise ModelError(f"A {type(self).__name__} has no parameters to differentiate by.")


class Sampler:
    """Evaluates batches of noise vectors, as arrays with the sample as last axis.

    All ranks of `team` work on each sample; `teams` links the teams that share out the batches.
    """

    batch_size = 1
    is_compiled = False
    """Whether a sample costs so little that a hundred thousand do not matter."""
    level = inf
    """A path that fails after its maximum over time has reached this level is no failure, but a hit."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.layout = model.layout
        self.team = model.comm
        self.teams = MPI.COMM_SELF

    def array(self, vector: PETSc.Vec) -> np.ndarray:
        """A vector of the model, in this sampler's layout."""
        return vector.array_r

    def vector(self, array: np.ndarray) -> PETSc.Vec:
        """The inverse of `array`."""
        return self.layout.vector(array)

    def draw(self, seed: int, batch: int) -> np.ndarray:
        numbers = range(batch * self.batch_size, (batch + 1) * self.batch_size)
        return np.column_stack([self.layout.normal(seed, number) for number in numbers])

    def values(self, noises: np.ndarray) -> np.ndarray:
        """F of each sample, or NaN where its solve fails."""
        return np.array([self._value(noise) for noise in noises.T])

    def _value(self, noise: np.ndarray) -> float:
        try:
            return self.model.value(self.layout.vector(noise))
        except SolveFailure:
            return bound if (bound := self.model.highest_so_far()) >= self.level else np.nan
        finally:
            PETSc.garbage_cleanup(self.team)
