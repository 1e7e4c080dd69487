"""A truncated Karhunen-Loeve expansion of any covariance function."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain

import numpy as np
import pyadjoint
import ufl
from mpi4py import MPI
from numpy.typing import ArrayLike

from ...errors import ModelError, warn_accuracy
from ...fem.forms import Scalar
from ...fem.nodes import lumped_weights, node_positions, position_keys
from ...fem.parameters import Parameters
from ...fem.spaces import Space, lagrange_like
from ...support import checks, hashing, limits
from ...support.failures import collective_errors
from ...support.memory import memory_per_rank, require_memory
from ...support.parallel import joined, share
from ...support.progress import report
from .callables import constants_in
from .field import FieldNoise
from .karhunen_loeve import leading_pairs

_ENTRIES_PER_CHUNK = 2**18
_CACHED_ENTRIES = 2**21
_NEGLIGIBLE = 1e-10  # Of the total variance.
_SPARE_MODES = 6
_PROBED_NODES = 32
_VECTORS_PER_MODE = 30
_ENOUGH_VARIANCE = 0.9

Kernel = Callable[[np.ndarray, np.ndarray], ArrayLike]
Table = Callable[[np.ndarray, np.ndarray], np.ndarray]


class KernelNoise(FieldNoise):
    """A Gaussian field, white in time, with any covariance in space, cut to its leading modes::

        sigma^2 kernel(x, y) ~ sigma^2 sum_k eigenvalues[k] mode_k(x) mode_k(y)

    Finding the modes takes the kernel at all pairs of nodes. They are found again when the mesh moves, or the
    kernel changes, as through a Constant in it. A vector field's components are independent.

    Parameters
    ----------
    V : function space
        The state's space, or ``V.sub(i)`` for one field.
    kernel : callable
        Takes two points as arrays, and returns their covariance. It is much faster if it broadcasts.
    rank : int
        The number of modes. Modes with equal eigenvalues stay together.
    sigma : float, Constant or UFL expression
        The amplitude. For a vector field it may be a matrix.
    on : ufl.Measure, optional
        Where the field acts, such as ``ds(2)`` or ``dx(1)``. The default is ``dx``.

    Attributes
    ----------
    eigenvalues : numpy.ndarray
        The modes' variances.
    variance_captured : float
        Their share of the whole. Below 90 %, an `AccuracyWarning` follows.

    Raises
    ------
    ModelError
        If the kernel is not finite, symmetric and positive semi-definite.
    """

    def __init__(
        self, V: Space, kernel: Kernel, rank: int = 20, sigma: Scalar = 1.0, *, on: ufl.Measure | None = None
    ) -> None:
        super().__init__(V, sigma, on)
        rank = checks.whole_number("rank", rank)
        if not callable(kernel):
            raise ModelError(
                "`kernel` must be a function of two points, such as lambda x, y: np.exp(-abs(x[0] - y[0]))."
            )
        self._kernel, self._rank, self._nodes = kernel, rank, lagrange_like(V, "CG")
        checks.whole_number("rank", min(rank, self._nodes.dim()), most=limits.KERNEL_RANK)
        self._found_with: Parameters | None = None
        with pyadjoint.stop_annotating():
            points = node_positions(self._nodes)
            chosen = np.unique(np.linspace(0, len(points) - 1, min(_PROBED_NODES, len(points))).astype(int))
            partners = np.concatenate([chosen, np.maximum(chosen - 1, 0), np.roll(chosen, len(chosen) // 3)])
            self._probed_pairs = list(zip(points[np.tile(chosen, 3)], points[partners], strict=True))
            self.generator()

    def shape_parameters(self) -> Sequence[Scalar]:
        return constants_in(self._kernel)

    def probes(self) -> list[float]:
        with collective_errors(self.space.comm), _one_number():
            return [np.asarray(self._kernel(x, y), dtype=float).item() for x, y in self._probed_pairs]

    def generator(self) -> "_Modes":
        sources = [self.space.mesh().coordinates, *constants_in(self._kernel)]
        present = Parameters(sources, self.space.comm, self.probes())
        if not present.matches(self._found_with):
            self._modes, self._found_with = _Modes(self._nodes, self.measure, self._kernel, self._rank), present
            self.eigenvalues, self.variance_captured = self._modes.eigenvalues, self._modes.variance_captured
            report(f"KernelNoise: {len(self.eigenvalues)} modes capture {self.variance_captured:.2%} of the variance")
            if self.variance_captured < _ENOUGH_VARIANCE:
                warn_accuracy(f"KernelNoise captures only {self.variance_captured:.0%} of the variance: raise `rank`.")
        return self._modes


@contextmanager
def _one_number() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        raise ModelError(f"`kernel` must return one number for two points given as arrays: {error}") from error


def _tabulator(kernel: Kernel, points: np.ndarray) -> Table:
    """The fastest way to call the kernel that agrees with calling it point by point."""

    def pointwise(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.array([[np.asarray(kernel(a, b), dtype=float).item() for b in y] for a in x]).reshape(len(x), len(y))

    def coordinates_last(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.reshape(kernel(x[:, None, :], y[None, :, :]), (len(x), len(y)))

    def coordinates_first(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.reshape(kernel(x.T[:, :, None], y.T[:, None, :]), (len(x), len(y)))

    sample = points[np.linspace(0, len(points) - 1, 7).astype(int)]
    with _one_number():
        expected = pointwise(sample, sample)
    if not np.allclose(expected, expected.T, rtol=1e-9, atol=0):
        raise ModelError("`kernel` must be finite and symmetric, kernel(x, y) = kernel(y, x), to be a covariance.")
    for candidate in (coordinates_last, coordinates_first):
        with suppress(Exception):
            if np.allclose(candidate(sample[:5], sample), expected[:5], rtol=1e-9, atol=0):
                return candidate
    return pointwise


class _Modes:
    """Eigenvectors of W^(1/2) K W^(1/2), for the kernel K at the nodes and their weights W."""

    def __init__(self, space: Space, measure: ufl.Measure, kernel: Kernel, rank: int) -> None:
        self.space, self._comm, self._width = space, space.comm, space.block_size
        weights = lumped_weights(space, measure)[:: self._width]
        active = weights > 0
        roots, points = np.sqrt(weights[active]), node_positions(space)[active]
        keys = position_keys(space)[:: self._width][active]
        wanted = min(rank + _SPARE_MODES, self._comm.allreduce(len(keys)))
        require_memory(
            _VECTORS_PER_MODE * 8 * wanted * self._comm.allreduce(len(keys), op=MPI.MAX),
            memory_per_rank(self._comm),
            f"A KernelNoise of rank {rank}",
            "lower `rank`, or use MaternNoise",
        )
        product, total = self._operator(kernel, points, roots)
        values, vectors = leading_pairs(self._comm, product, hashing.normal(1, keys[:, None], np.arange(wanted)))
        if values.min() < -1e-8:
            raise ModelError(
                "`kernel` has a negative eigenvalue, so it is no covariance: choose a positive definite one."
            )
        # Equal eigenvalues stay together, since any choice among them would be arbitrary.
        count = np.count_nonzero(values > max(values[:rank][-1] * (1 - 1e-6), _NEGLIGIBLE))
        self.eigenvalues, self.variance_captured = (total * values[:count], min(float(values[:count].sum()), 1.0))
        vectors = vectors[:, :count]
        # Eigenvectors are fixed only up to signs and rotations, so the modes are turned to a fixed reference.
        reference = hashing.normal(keys[:, None], np.arange(count))
        rotation, triangle = np.linalg.qr(self._comm.allreduce(vectors.T @ reference))
        self._table = np.zeros((len(weights), count))
        rotation = rotation * np.sign(triangle.diagonal())
        self._table[active] = (vectors * np.sqrt(self.eigenvalues) / roots[:, None]) @ rotation
        # The table times this matrix is orthonormal in L2.
        self._whitening, self._weights = (rotation.T / np.sqrt(self.eigenvalues)) @ rotation, weights
        self._mine = share(self._comm, count * self._width)
        self.keys = np.arange(count * self._width, dtype=np.uint64)[self._mine]

    def _operator(
        self, kernel: Kernel, points: np.ndarray, roots: np.ndarray
    ) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
        """The weighted kernel over its trace, and that trace."""
        comm, everywhere = self._comm, joined(self._comm, points)
        height = 1 + _ENTRIES_PER_CHUNK // len(everywhere)
        chunks = [points[top : top + height] for top in range(0, len(points), height)]
        with collective_errors(comm):
            table = _tabulator(kernel, everywhere)
            cache = [table(chunk, everywhere) for chunk in chunks[: _CACHED_ENTRIES // (height * len(everywhere))]]
            diagonal = [
                table(points[top : top + 16], points[top : top + 16]).diagonal() for top in range(0, len(points), 16)
            ]
            if not all(np.isfinite(block).all() for block in cache + diagonal):
                raise ModelError("`kernel` returns NaN or infinity: check it at x = y.")
        total = comm.allreduce(float(np.concatenate([[], *diagonal]) @ roots**2))
        if not total > 0:
            raise ModelError("`kernel` has no variance: kernel(x, x) must be positive.")

        def product(block: np.ndarray) -> np.ndarray:
            whole = joined(comm, roots[:, None] * block)
            with collective_errors(comm):
                tables = chain(cache, (table(chunk, everywhere) for chunk in chunks[len(cache) :]))
                result = np.vstack([whole[:0], *(each @ whole for each in tables)])
                if not np.isfinite(result).all():
                    raise ModelError("`kernel` returns NaN or infinity: check it for points far apart.")
            return roots[:, None] * result / total

        return product, total

    def field(self, entries: np.ndarray) -> np.ndarray:
        return (self._table @ joined(self._comm, entries).reshape(-1, self._width)).ravel()

    def transpose(self, covector: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(self._table.T @ covector.reshape(-1, self._width)).ravel()[self._mine]

    def white_noise(self, entries: np.ndarray) -> np.ndarray:
        amplitudes = self._whitening @ joined(self._comm, entries).reshape(-1, self._width)
        return (self._table @ amplitudes).ravel()

    def entries(self, white_noise: np.ndarray) -> np.ndarray:
        projections = self._comm.allreduce(
            self._table.T @ (self._weights[:, None] * white_noise.reshape(-1, self._width))
        )
        return (self._whitening @ projections).ravel()[self._mine]
