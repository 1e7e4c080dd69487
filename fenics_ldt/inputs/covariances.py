"""Targets that are Gaussian with a given covariance, as a taped model's controls are, and its square roots."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import firedrake as fd
import numpy as np
from firedrake.adjoint.covariance_operator import CovarianceOperatorBase, MixedCovarianceOperator
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..errors import ModelError
from ..fem.forcing import ProjectedNoise
from ..fem.forms import Parameter, is_uniform
from ..fem.generators import Entries
from ..fem.internals import owned_values, set_owned_values, template_vector
from ..fem.nodes import entry_keys
from ..fem.pointwise import is_nodal
from ..fem.spaces import Space
from ..support import checks, hashing
from ..support.parallel import Shares, on_any_rank, summed
from .marginals import Jet, Marginal
from .noise.base import Noise
from .noise.white import WhiteField

CovarianceLike: TypeAlias = ArrayLike | fd.Function | Noise | CovarianceOperatorBase | None

_ROUNDING = 1e-10  # Of a correlation: how far from symmetric, or below zero, a computed matrix may be.
_SELF_ADJOINT = 1e-5  # Relative. The operator's own solves may be iterative, and a wrong map is off by far more.


class Gaussian(NamedTuple):
    """One field, or some numbers, whose own values are their mean."""

    targets: list[Parameter]
    covariance: CovarianceLike

    def expressions(self) -> object:
        return self.covariance.expressions() if isinstance(self.covariance, Noise) else self.covariance

    def transform(self, comm: MPI.Comm) -> "GaussianTransform":
        return GaussianTransform(self, comm)


class Root(Protocol):
    """A linear map R from standard normal entries to a control's values, whose covariance is R R^T."""

    keys: np.ndarray

    def field(self, entries: np.ndarray) -> np.ndarray: ...

    def transpose(self, adjoint: np.ndarray, out: np.ndarray) -> None: ...


class _MatrixRoot:
    """By the correlation's symmetric root, for a few numbers. `covariance` is a variance, variances or a matrix."""

    def __init__(self, covariance: CovarianceLike, size: int, comm: MPI.Comm) -> None:
        matrix = checks.finite_array("covariance", 1.0 if covariance is None else covariance)
        if matrix.shape not in ((), (size,), (size, size)):
            raise ModelError(
                f"`covariance` has shape {matrix.shape}, for {size} numbers: pass a variance, {size} of them, "
                f"or a {size}-by-{size} matrix."
            )
        matrix = matrix if matrix.ndim == 2 else matrix * np.eye(size)
        deviations = np.sqrt(np.abs(matrix.diagonal()))
        correlation = matrix / np.outer(*[np.where(deviations > 0, deviations, 1.0)] * 2)
        values, vectors = np.linalg.eigh(correlation)
        if not np.allclose(correlation, correlation.T, rtol=0, atol=_ROUNDING) or values.min() < -_ROUNDING:
            raise ModelError("`covariance` is not symmetric and positive semi-definite: check its entries.")
        self._root = deviations[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        self._shares = Shares(comm, size)
        self.keys = np.arange(size, dtype=np.uint64)[self._shares.mine]

    def field(self, entries: np.ndarray) -> np.ndarray:
        return self._root @ self._shares.joined(entries)

    def transpose(self, adjoint: np.ndarray, out: np.ndarray) -> None:
        out[:] = (adjoint @ self._root)[self._shares.mine]


class _DiagonalRoot:
    def __init__(self, variance: CovarianceLike, space: Space) -> None:
        if isinstance(variance, fd.Function) and variance.function_space() == space:
            variances: Any = owned_values(variance)
            if on_any_rank(space.comm, not (variances >= 0).all()):
                raise ModelError("`covariance` holds a negative variance, or NaN: check its values.")
        else:
            variances = checks.positive_number("covariance", 1.0 if variance is None else variance)
        self._deviations = np.sqrt(variances)
        keys = [entry_keys(part) if is_nodal(part) else np.arange(*template_vector(part).owner_range) for part in space]
        self.keys = np.concatenate([hashing.mix(index, each) for index, each in enumerate(keys)])

    def field(self, entries: np.ndarray) -> np.ndarray:
        return self._deviations * entries

    def transpose(self, adjoint: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._deviations * adjoint


class _GivenNoise:
    """Stands in for a covariance operator's random generator, so that its `sample` is a linear map."""

    def __init__(self, function: fd.Function) -> None:
        self._function = function

    def sample(self, *, apply_riesz: bool = False, **_: Any) -> Any:
        return self._function.copy(deepcopy=True) if apply_riesz else self._function.riesz_representation()


class _OperatorRoot:
    """Firedrake's operators smooth white noise by a map that is self-adjoint in L2."""

    def __init__(self, operator: CovarianceOperatorBase, space: Space) -> None:
        if operator.function_space() != space:
            raise ModelError("`covariance` lies on another space than its control: build it on the control's space.")
        self._operator = operator
        self._input = fd.Function(space)
        fields: list[Noise] = [WhiteField(part) for part in space.subspaces]
        self._white = ProjectedNoise(sum(fields[1:], fields[0]).bind(space), space)
        self.keys = self._white.keys
        self._require_adjoint(space.comm)

    def _smooth(self, values: np.ndarray) -> np.ndarray:
        set_owned_values(self._input, values)
        mixed = isinstance(self._operator, MixedCovarianceOperator)
        source = [_GivenNoise(part) for part in self._input.subfunctions] if mixed else _GivenNoise(self._input)
        return owned_values(self._operator.sample(rng=source))

    def field(self, entries: np.ndarray) -> np.ndarray:
        return self._smooth(self._white.field(entries))

    def transpose(self, adjoint: np.ndarray, out: np.ndarray) -> None:
        self._white.pair(self._smooth(self._white.riesz(adjoint)), out)

    def _require_adjoint(self, comm: MPI.Comm) -> None:
        entries = hashing.normal(self.keys)
        back = np.empty(len(self.keys))
        try:
            image = self.field(entries)
            self.transpose(image, back)
        except NotImplementedError:
            raise ModelError("`covariance` has no `sample` method, which is its square root: add one.") from None
        if not np.isclose(summed(comm, image @ image), summed(comm, back @ entries), rtol=_SELF_ADJOINT, atol=0):
            raise ModelError(
                "`covariance.sample` is not a self-adjoint linear map of white noise: give it homogeneous `bcs`, "
                "a symmetric form and accurate solvers, or use MaternNoise."
            )


def _field_root(covariance: CovarianceLike, space: Space) -> Root:
    if isinstance(covariance, Noise):
        return ProjectedNoise(covariance.bind(space), space)
    if isinstance(covariance, CovarianceOperatorBase):
        return _OperatorRoot(covariance, space)
    return _DiagonalRoot(covariance, space)


class GaussianTransform(Entries):
    """values = mean + R entries, where R R^T is the covariance."""

    def __init__(self, gaussian: Gaussian, comm: MPI.Comm) -> None:
        first = gaussian.targets[0]
        self._mean = np.concatenate(list(map(owned_values, gaussian.targets)))
        self._root: Root = (
            _MatrixRoot(gaussian.covariance, len(self._mean), comm)
            if is_uniform(first)
            else _field_root(gaussian.covariance, first.function_space())
        )
        self.keys = self._root.keys

    def leaves(self) -> Sequence[Entries]:
        return self._root.forcing.leaves() if isinstance(self._root, ProjectedNoise) else [self]

    def gaussian(self, entries: np.ndarray) -> np.ndarray:
        return self._root.field(entries)

    def transpose(self, covector: np.ndarray) -> np.ndarray:
        self._root.transpose(covector, result := np.empty(len(self.keys)))
        return result

    def marginal(self, gaussian: np.ndarray) -> Jet:
        return self._mean + gaussian, np.ones(len(gaussian)), np.zeros(len(gaussian))

    def marginals(self) -> Sequence[tuple[slice, Marginal]]:
        return []
