"""Orthonormal bases of tall arrays, of which each rank holds its own rows."""

from functools import lru_cache

import numpy as np
from mpi4py import MPI

from ..support import hashing
from ..support.parallel import from_first_rank, summed


def agreed_eigh(comm: MPI.Comm, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank 0's eigenpairs of a small symmetric matrix, since rounding may give another rank other eigenvectors."""
    values, vectors = np.linalg.eigh(matrix)
    return from_first_rank(comm, values), from_first_rank(comm, vectors)


def orthonormal(comm: MPI.Comm, block: np.ndarray, floor: float, beyond: np.ndarray | None = None) -> np.ndarray:
    """A basis of the columns' span, or of what it adds to the basis `beyond`, that does not depend on the partition.

    Each of two passes diagonalises the Gram matrix, as in SVQB (Stathopoulos and Wu, 2002).
    Directions whose squared length is below `floor` times the longest column's are dropped.
    """
    for _ in range(2):
        longest = summed(comm, (block**2).sum(axis=0)).max(initial=0.0)
        if beyond is not None:
            block = block - beyond @ summed(comm, beyond.T @ block)
        squares, axes = agreed_eigh(comm, summed(comm, block.T @ block))
        seen = squares > floor * longest
        block = block @ (axes[:, seen] / np.sqrt(squares[seen]) @ canonical_rotation(axes[:, seen]))
    return block


def canonical_rotation(axes: np.ndarray) -> np.ndarray:
    """The rotation of orthonormal columns to a basis that depends on their span alone, not on rounding."""
    if not axes.shape[1]:
        return np.empty((0, 0))
    rotation, triangle = np.linalg.qr(axes.T @ _reference(*axes.shape))
    return rotation * np.sign(triangle.diagonal())


@lru_cache(maxsize=16)
def _reference(rows: int, columns: int) -> np.ndarray:
    return hashing.normal(np.arange(rows)[:, None], np.arange(columns))
