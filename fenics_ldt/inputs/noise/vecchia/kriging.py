"""The set-up of Vecchia's (1988) factor: each group of points is conditioned on the nearest earlier ones."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import blas, lapack

from ....errors import ModelError
from ....support.failures import collective_errors
from ....support.neighbours import kd_tree
from ....support.parallel import joined, share
from ..tables import NEGATIVE_EIGENVALUE, Table, variances
from . import ordering
from .factor import DenseFactor, Factor, StagedFactor
from .points import Points

_NUGGETS = (1e-10, 1e-8, 1e-6)  # A smooth kernel's table is singular up to rounding, its own included.
_ROWS_PER_CALL = 96  # Only the lower triangle is tabulated, in strips that stay in the cache.
MOST_NEIGHBOURS = 1024  # A group's dense Cholesky factor costs the cube of its parents, which this bounds.
_LARGEST_CROWD = 128  # Points in a group's box. Larger groups share more of the set-up, but store longer rows.


class Correlations:
    """The kernel at the points, over its standard deviations there."""

    def __init__(self, comm: MPI.Comm, table: Table, points: Points) -> None:
        self._table = table
        self._positions = points.positions
        with collective_errors(comm):
            own = variances(table, points.positions[share(comm, len(points))])
        self.deviations = np.sqrt(joined(comm, own))
        if not self.deviations.any():
            raise ModelError("`kernel` has no variance: kernel(x, x) must be positive.")
        self._scales = 1 / np.where(self.deviations > 0, self.deviations, np.inf)
        self._is_unit = bool((self.deviations == 1).all())

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block = self._table(self._positions[rows], self._positions[columns])
        if not self._is_unit:
            block = block * self._scales[columns]
            block *= self._scales[rows, None]
        if not np.isfinite(block.sum()):
            raise ModelError("`kernel` returns NaN or infinity: check it for points far apart.")
        return block

    def cholesky(self, indices: np.ndarray) -> np.ndarray:
        size = len(indices)
        for nugget in _NUGGETS:
            matrix = np.zeros((size, size))
            for top in range(0, size, _ROWS_PER_CALL):
                end = top + _ROWS_PER_CALL
                matrix[top:end, :end] = self.between(indices[top:end], indices[:end])
            np.fill_diagonal(matrix, 1 + nugget)
            upper, failure = lapack.dpotrf(matrix.T, overwrite_a=True)
            if not failure:
                return upper.T
        raise ModelError(NEGATIVE_EIGENVALUE)


def exact_factor(comm: MPI.Comm, points: Points, first: np.ndarray, correlations: Correlations) -> DenseFactor:
    with collective_errors(comm):
        if comm.rank:
            return DenseFactor(np.empty((0, 0)), points.positions[:0])
        return DenseFactor(correlations.cholesky(first), points.positions[first])


def staged_factor(
    comm: MPI.Comm,
    coarser: Factor,
    tier: list[ordering.Level],
    points: Points,
    places: np.ndarray,
    correlations: Correlations,
    neighbours: int,
) -> StagedFactor:
    """`coarser`, and then the tier's points. Its last stage has this many neighbours, and the early ones have more."""
    head = points.find(coarser.positions)
    earlier = np.sort(joined(comm, head))
    stages = ordering.stages(places, earlier, tier, min(3 * neighbours // 2, _LARGEST_CROWD))
    shares = [_own_groups(comm, stage) for stage in stages]
    own = np.concatenate([head, *(group for groups in shares for group in groups)])
    rows = rows_of(comm, points, own)
    total = len(earlier) + sum(len(level.points) for level in tier)
    matrices = []
    for stage, groups in zip(stages, shares, strict=True):
        count = int(min(neighbours * np.sqrt(total / len(earlier)), MOST_NEIGHBOURS, len(earlier)))
        with collective_errors(comm):
            parents = _parents(places, earlier, groups, count)
            blocks = [_kriged(correlations, *pair, rows) for pair in zip(parents, groups, strict=True)]
        matrices.append(_matrix(comm, blocks, len(own)))
        del blocks
        earlier = np.concatenate([earlier, *stage])
    return StagedFactor(comm, coarser, matrices, points.positions[own])


def rows_of(comm: MPI.Comm, points: Points, own: np.ndarray) -> np.ndarray:
    """Each point's row in a factor of which this rank has the `own` ones."""
    everyone = joined(comm, own)
    rows = np.full(len(points), -1, dtype=PETSc.IntType)
    rows[everyone] = np.arange(len(everyone))
    return rows


def _own_groups(comm: MPI.Comm, stage: ordering.Stage) -> ordering.Stage:
    """Neighbouring groups, with about as many points on each rank."""
    sizes = np.array(list(map(len, stage)))
    owners = (np.cumsum(sizes) - sizes / 2) * comm.size // sizes.sum()
    return [stage[index] for index in np.flatnonzero(owners == comm.rank)]


def _parents(places: np.ndarray, earlier: np.ndarray, groups: ordering.Stage, count: int) -> list[np.ndarray]:
    """For each group, the earlier points that are among the nearest of any member."""
    if not groups:
        return []
    tree = kd_tree(places[earlier])
    nearest = tree.query(places[np.concatenate(groups)], count)[1]
    return [earlier[np.unique(part)] for part in np.split(nearest, np.cumsum(list(map(len, groups)))[:-1])]


def _kriged(
    correlations: Correlations, parents: np.ndarray, group: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The group's rows of [W D], and their columns. If parents and group have the factor [A 0; B D], W = B A^-1."""
    indices = np.concatenate([parents, group])
    lower = correlations.cholesky(indices)
    count = len(parents)
    block = lower[count:]
    block[:, :count] = blas.dtrsm(1.0, lower[:count, :count].T, block[:, :count].T).T
    order = np.argsort(rows[indices])
    return block[:, order], rows[indices][order]


def _matrix(comm: MPI.Comm, blocks: list[tuple[np.ndarray, np.ndarray]], local_columns: int) -> PETSc.Mat:
    lengths = [len(columns) for block, columns in blocks for _ in block]
    starts = np.cumsum([0, *lengths], dtype=PETSc.IntType)
    columns = np.empty(starts[-1], dtype=PETSc.IntType)
    values = np.empty(starts[-1])
    end = 0
    for block, own in blocks:
        end += block.size
        columns[end - block.size : end].reshape(block.shape)[:] = own
        values[end - block.size : end].reshape(block.shape)[:] = block
    sizes = (len(lengths), None), (local_columns, None)
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns, values), comm=comm)
