"""A truncated Karhunen-Loeve expansion: the leading eigenpairs of a kernel's table, without ever holding it.

Each product tabulates the kernel afresh, so it should serve many vectors at once. Krylov-Schur takes one at
a time, and SLEPc's block solvers have no absolute tolerance for kernels of low rank. So this is the
Rayleigh-Ritz method on a space that grows by all residuals together, in about ten products: a block Davidson
method with no preconditioner, and with thick restarts. The integral operator is discretised by Nystrom's method, with
the lumped weights as quadrature (see Betz, Papaioannou and Straub, 2014).
"""

import copy
from collections.abc import Callable
from itertools import chain

import numpy as np
import ufl
from mpi4py import MPI

from ...errors import ConvergenceError, ModelError
from ...fem.nodes import lumped_weights, node_positions, position_keys
from ...fem.spaces import Space
from ...linalg.orthonormal import agreed_eigh, orthonormal
from ...support import hashing, streams
from ...support.failures import collective_errors
from ...support.memory import memory_per_rank, require_memory
from ...support.parallel import Shares, joined, summed
from .tables import NEGATIVE_EIGENVALUE, Kernel, Table, kernel_table, variances

# Of a residual, at trace 1. Near rounding, since the modes are differenced by the kernel's Constants.
_TOLERANCE = 1e-13
_MOST_PRODUCTS = 200  # Far more than a symmetric kernel needs, so reaching it is an error.
_KEPT_BLOCKS = 6  # Ritz vectors kept at a restart, for each wanted one. More save products, but take memory.
_ENTRIES_PER_CHUNK = 2**18  # Of the kernel's table in one call: 2 MB, which bounds the user's temporary arrays.
_CACHED_ENTRIES = 2**21  # 16 MB of that table are kept between products: all of it, on a small mesh.
_NEGLIGIBLE = 1e-10  # Of the total variance. Weaker modes are dropped, as `_TOLERANCE` resolves them poorly.
_NEGATIVE = 1e-8  # Of the total variance. An eigenvalue further below zero is no rounding error.
_EQUAL = 1e-6  # Eigenvalues that are relatively so close count as one multiple eigenvalue.
_DEPENDENT = 1e-12  # Squared length of a unit residual beside the basis, below which it adds no direction.
_SPARE_MODES = 6  # Found beyond the rank, so that a multiple eigenvalue at the cut can be kept whole.
# For the memory check: the basis and its images, each with a copy, of `_KEPT_BLOCKS` + 1 blocks.
_VECTORS_PER_MODE = 30


def leading_pairs(
    comm: MPI.Comm, product: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As many eigenpairs as `start` has columns, by falling modulus, of an operator with trace 1.

    All arrays hold this rank's rows.
    """
    count = start.shape[1]
    residuals = start
    basis = images = np.empty((len(start), 0))
    for _ in range(_MOST_PRODUCTS):
        new = orthonormal(comm, residuals / np.sqrt(summed(comm, (residuals**2).sum(axis=0))), _DEPENDENT, basis)
        basis = np.hstack([basis, new])
        images = np.hstack([images, product(new)])
        values, rotation = agreed_eigh(comm, summed(comm, basis.T @ images))
        kept = np.argsort(-np.abs(values))[: _KEPT_BLOCKS * count]
        values = values[kept][:count]
        basis = basis @ rotation[:, kept]
        images = images @ rotation[:, kept]
        residuals = images[:, :count] - basis[:, :count] * values
        residuals = residuals[:, summed(comm, (residuals**2).sum(axis=0)) > _TOLERANCE**2]
        if not residuals.shape[1] or not new.shape[1]:
            return values, basis[:, :count]
    raise ConvergenceError("The modes of `kernel` do not converge: check that it is symmetric, or pass rank=None.")


class Modes:
    """Eigenvectors of W^(1/2) K W^(1/2), for the kernel K at the nodes and their weights W."""

    def __init__(self, space: Space, measure: ufl.Measure, kernel: Kernel, rank: int) -> None:
        self.space = space
        self._comm = space.comm
        self._width = space.block_size
        weights = lumped_weights(space, measure)[:: self._width]
        active = weights > 0
        roots = np.sqrt(weights[active])
        points = node_positions(space)[active]
        keys = position_keys(space)[:: self._width][active]
        nodes = self._comm.allreduce(len(keys))
        wanted = min(rank + _SPARE_MODES, nodes)
        require_memory(
            8 * wanted * (_VECTORS_PER_MODE * self._comm.allreduce(len(keys), op=MPI.MAX) + nodes),
            memory_per_rank(self._comm),
            f"A KernelNoise of rank {rank}",
            "lower `rank`, or pass rank=None",
        )
        product, total = self._operator(kernel, points, roots)
        values, vectors = leading_pairs(
            self._comm, product, hashing.normal(streams.KARHUNEN_LOEVE, keys[:, None], np.arange(wanted))
        )
        if values.min() < -_NEGATIVE:
            raise ModelError(NEGATIVE_EIGENVALUE)
        # Equal eigenvalues stay together, since any choice among them would be arbitrary.
        count = np.count_nonzero(values > max(values[:rank][-1] * (1 - _EQUAL), _NEGLIGIBLE))
        self.eigenvalues = total * values[:count]
        self.variance_captured = min(float(values[:count].sum()), 1.0)
        vectors = vectors[:, :count]
        # Eigenvectors are fixed only up to signs and rotations, so the modes are rotated to a fixed reference.
        reference = hashing.normal(keys[:, None], np.arange(count))
        rotation, triangle = np.linalg.qr(self._comm.allreduce(vectors.T @ reference))
        self._table = np.zeros((len(weights), count))
        rotation = rotation * np.sign(triangle.diagonal())
        self._table[active] = (vectors * np.sqrt(self.eigenvalues) / roots[:, None]) @ rotation
        # The table times this matrix is orthonormal in L2.
        self._whitening = (rotation.T / np.sqrt(self.eigenvalues)) @ rotation
        self._weights = weights
        self._shares = Shares(self._comm, count * self._width)
        self.keys = np.arange(count * self._width, dtype=np.uint64)[self._shares.mine]
        self._sources = points, weights[active, None] * self._table[active] @ self._whitening @ self._whitening
        """The table is the kernel at these points, times these coefficients."""

    def extended_to(self, space: Space, measure: ufl.Measure, table: Table) -> "Modes":
        """The same modes at other nodes, by the formula of Nystrom (1930). It takes no further eigenproblem."""
        other = copy.copy(self)
        other.space = space
        other._weights = lumped_weights(space, measure)[:: self._width]
        other._table = np.zeros((len(other._weights), self._table.shape[1]))
        points, coefficients = (joined(self._comm, each) for each in self._sources)
        positions = node_positions(space)
        active = np.flatnonzero(other._weights > 0)
        height = 1 + _ENTRIES_PER_CHUNK // len(points)
        with collective_errors(self._comm):
            for top in range(0, len(active), height):
                rows = active[top : top + height]
                other._table[rows] = table(positions[rows], points) @ coefficients
        return other

    def _operator(
        self, kernel: Kernel, points: np.ndarray, roots: np.ndarray
    ) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
        """The weighted kernel over its trace, and that trace."""
        comm = self._comm
        everywhere = joined(comm, points)
        height = 1 + _ENTRIES_PER_CHUNK // len(everywhere)
        chunks = [points[top : top + height] for top in range(0, len(points), height)]
        with collective_errors(comm):
            table = kernel_table(kernel, everywhere)
            cache = [table(chunk, everywhere) for chunk in chunks[: _CACHED_ENTRIES // (height * len(everywhere))]]
            diagonal = variances(table, points)
            if not all(np.isfinite(block).all() for block in cache):
                raise ModelError("`kernel` returns NaN or infinity: check it at x = y.")
        total = comm.allreduce(float(diagonal @ roots**2))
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
        return (self._table @ self._shares.joined(entries).reshape(-1, self._width)).ravel()

    def transpose(self, covector: np.ndarray) -> np.ndarray:
        return self._shares.summed((self._table.T @ covector.reshape(-1, self._width)).ravel())

    def white_noise(self, entries: np.ndarray) -> np.ndarray:
        amplitudes = self._whitening @ self._shares.joined(entries).reshape(-1, self._width)
        return (self._table @ amplitudes).ravel()

    def entries(self, white_noise: np.ndarray) -> np.ndarray:
        projections = summed(
            self._comm, self._table.T @ (self._weights[:, None] * white_noise.reshape(-1, self._width))
        )
        return (self._whitening @ projections).ravel()[self._shares.mine]
