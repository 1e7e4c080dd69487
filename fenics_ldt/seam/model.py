"""A model is a function F of a standard normal vector. Evaluating it gives a point, which has the derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from math import isfinite
from typing import TypeAlias, TypeVar, cast

import numpy as np
import pyadjoint
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..adjoint.tape import block
from ..errors import ModelError, SolveFailure
from ..fem.parameters import Parameters
from ..linalg.layout import NoiseLayout
from ..observables.pieces import Pin
from ..support import checks
from ..support.failures import collective_errors, failing_together
from ..support.joint_exit import ensure_joint_exit
from ..support.options import DEFAULT_PREFIX
from .counts import Counts

KINDS = "an SPDE, an SDE, a RandomPDE, a LimitState, a TapedSPDE, a TapedModel or another Model"
NO_VALUE = "the observable is not finite"
NO_GRADIENT = "the gradient is not finite, so the model is not smooth there"
NO_HESSIAN = "the Hessian is not finite, so the model is not twice differentiable there"

VectorLike: TypeAlias = PETSc.Vec | ArrayLike
_Ability = TypeVar("_Ability")


class Point(ABC):
    """F at one noise, with its derivatives there. `Model.at` makes it, and nothing changes it afterwards.

    Attributes
    ----------
    model : Model
        Whose F it is.
    value : float
        F.
    """

    def __init__(self, model: "Model", entries: np.ndarray, value: float) -> None:
        self.model = model
        self.entries = entries
        self.value = value
        self.parameters = model.parameters
        self._layout = model.layout

    @cached_property
    def noise(self) -> PETSc.Vec:
        """Where it is."""
        return self._layout.vector(self.entries)

    @abstractmethod
    def gradient(self) -> PETSc.Vec:
        """The gradient of F. Copy the vector before changing it."""

    @abstractmethod
    def hessian(self, direction: PETSc.Vec, out: PETSc.Vec | None = None) -> PETSc.Vec:
        """The Hessian of F, applied to the vector `direction`. `out` takes the result, in place of a new vector."""

    def hessians(self, directions: Sequence[PETSc.Vec]) -> list[PETSc.Vec]:
        """`hessian` for each of the `directions`, in one sweep where the model can."""
        return [self.hessian(each) for each in directions]


class Model(ABC):
    """A function F of independent standard normal numbers. For a model of your own, subclass it and write `at`.

    Parameters
    ----------
    layout : NoiseLayout
        Of the noise, such as ``NoiseLayout.of_size(10)``.

    Attributes
    ----------
    counts : collections.Counter
        Forward solves, gradients and Hessian actions so far.
    eigenvalue_tolerance : float
        The absolute accuracy to which eigenvalues are computed. Raise it if the Hessian is less exact.
    """

    eigenvalue_tolerance = 1e-7
    options_prefix = DEFAULT_PREFIX
    earlier_slack = 0.0
    """By how much the derivatives that an earlier release saved may differ from its own, relatively."""
    pin: Pin | None = None
    """The smooth piece of another model that this one is, if any."""
    parameters: Parameters | None = None
    """The values of the user's Constants and Functions in the last session."""
    _failure_remedy = "Check that it is defined at zero noise."
    _last: Point | None = None

    def __init__(self, layout: NoiseLayout) -> None:
        checks.instance("layout", layout, NoiseLayout, "a NoiseLayout, such as ldt.NoiseLayout.of_size(10)")
        require_real_scalars()
        ensure_joint_exit(layout.comm)
        self.layout = layout
        self.comm = layout.comm
        self.counts = Counts()

    @abstractmethod
    def at(self, noise: PETSc.Vec) -> Point:
        """F at a noise, with its derivatives.

        Parameters
        ----------
        noise : petsc4py.PETSc.Vec
            Whitened noise, from ``layout.vector()``.

        Raises
        ------
        ConvergenceError
            If a solve fails. The model can still be used at other noises.
        """

    def point(
        self,
        noise: PETSc.Vec,
        value: float,
        *,
        gradient: Callable[[], VectorLike],
        hessian: Callable[[PETSc.Vec], VectorLike],
    ) -> Point:
        """What the `at` of your own model returns. It counts the work, and checks the results.

        Parameters
        ----------
        noise : petsc4py.PETSc.Vec
            As `at` got it.
        value : float
            F there, or NaN if the model has no solution.
        gradient : callable
            Returns the gradient, as a vector or as this rank's entries. It is called at most once.
        hessian : callable
            Takes a vector, and returns the Hessian's action on it likewise.
        """
        self.counts["forward solves"] += 1
        if not isfinite(value):
            raise SolveFailure(NO_VALUE)
        return _GivenPoint(self, noise.array_r.copy(), float(value), gradient, hessian)

    def at_zero(self) -> Point:
        """The point without noise."""
        try:
            return self.at(self.layout.vector(0.0))
        except SolveFailure as failure:
            raise SolveFailure(f"The model fails even without noise: {failure}. {self._failure_remedy}") from None

    @property
    def whole(self) -> "Model":
        """The user's model, of which this one may be a piece."""
        return self

    def ability(self, kind: type[_Ability]) -> _Ability | None:
        """The model as `kind`, a protocol of `fenics_ldt.abilities`, or None if it lacks that."""
        return cast(_Ability, self) if kind in type(self).__mro__ else None

    def session(self, parameters: Parameters | None = None) -> AbstractContextManager[None]:
        """A question's work with the model, with its Constants as they are now or as in `parameters`."""
        return failing_together(self.comm)

    def reduced_functional(self) -> pyadjoint.ReducedFunctional:
        """F as a pyadjoint `ReducedFunctional` of the whitened noise, on a tape of its own."""
        with self.session():
            return block.reduced_functional(self)

    # For scripts. They alone remember a point, and no method of this package calls them.

    def noise_free_value(self) -> float:
        """F(0): the observable without noise."""
        self._last = None
        self._last = self.at_zero()
        return self._last.value

    def value(self, noise: PETSc.Vec) -> float:
        """``at(noise).value``, whose point `gradient` and `hessian_action` then refer to.

        Parameters
        ----------
        noise : petsc4py.PETSc.Vec
            Whitened noise, from ``layout.vector()``.
        """
        self._last = None
        self._last = self.at(noise)
        return self._last.value

    def gradient(self) -> PETSc.Vec:
        """The gradient of F at the last `value`. Copy the vector before changing it."""
        with self.session():
            return self._last_point().gradient()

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
            return self._last_point().hessian(direction, out)

    def _last_point(self) -> Point:
        if self._last is None or self._last.parameters is not self.parameters:
            raise ModelError("The model is at no point, or has changed since: call `value` first.")
        return self._last


class _GivenPoint(Point):
    def __init__(
        self,
        model: Model,
        entries: np.ndarray,
        value: float,
        gradient: Callable[[], VectorLike],
        hessian: Callable[[PETSc.Vec], VectorLike],
    ) -> None:
        super().__init__(model, entries, value)
        self._find_gradient = gradient
        self._apply_hessian = hessian
        self._gradient: PETSc.Vec | None = None

    def _checked(self, name: str, result: VectorLike, out: PETSc.Vec | None, failure: str) -> PETSc.Vec:
        layout = self._layout
        with collective_errors(layout.comm):
            entries = np.asarray(result.array_r if isinstance(result, PETSc.Vec) else result, dtype=float)
            if entries.shape != (layout.local_size,):
                raise ModelError(
                    f"`{name}` returned the shape {entries.shape}: return one number for each of this rank's "
                    f"{layout.local_size} entries of the noise."
                )
        out = layout.vector() if out is None else out
        out.setArray(entries)
        if not isfinite(out.norm()):
            raise SolveFailure(failure)
        return out

    def gradient(self) -> PETSc.Vec:
        if self._gradient is None:
            self.model.counts["gradients"] += 1
            self._gradient = self._checked("gradient", self._find_gradient(), None, NO_GRADIENT)
        return self._gradient

    def hessian(self, direction: PETSc.Vec, out: PETSc.Vec | None = None) -> PETSc.Vec:
        self.model.counts["Hessian actions"] += 1
        return self._checked("hessian", self._apply_hessian(direction), out, NO_HESSIAN)


def name_of_kind(model: Model) -> str:
    """For messages and files."""
    return type(model.whole).__name__


def require_real_scalars(scalar_type: type = PETSc.ScalarType) -> None:
    if np.dtype(scalar_type) != np.float64:
        raise ModelError(
            f"This PETSc computes in {np.dtype(scalar_type)}, but fenics_ldt needs a real, "
            "double-precision build rather than a complex one: use Firedrake's default configuration."
        )


def require_model(model: object, name: str = "model") -> None:
    checks.instance(name, model, Model, KINDS)
    if not hasattr(model, "counts"):
        raise ModelError(f"`{name}` has not been set up: call super().__init__(layout) in its own __init__.")
