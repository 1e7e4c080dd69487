"""The field of a kernel at the nodes of a space, to a measured accuracy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from ....fem.generators import Carrier
from ....fem.nodes import bounding_box, dimension_of, node_positions
from ....fem.spaces import Space
from ....linalg.products import array_product
from ....support import hashing
from ....support.neighbours import kd_tree
from ....support.parallel import joined, share
from ..tables import Table
from .factor import Factor
from .kriging import Correlations, rows_of
from .metric import Metric
from .points import Grid, Points
from .refinement import EXACT_POINTS, Refined, refined_factor


@dataclass(frozen=True)
class CovarianceKernel:
    """A kernel, and the way to a `Metric` for some points of a mesh."""

    table: Table
    metric: Callable[[Points], Metric]


class VecchiaField:
    """A `Generator` with an entry for each component and each distinct node that the measure reaches.

    `weights` are the space's `lumped_weights` in that measure.
    With `coarser`, its entries and its factor come first, so that the field keeps its values at those points.
    With `like`, each point has the neighbours that it has there, so that the field of given entries is smooth in
    the kernel.
    """

    def __init__(
        self,
        space: Space,
        measure: ufl.Measure,
        weights: np.ndarray,
        covariance: CovarianceKernel,
        coarser: "VecchiaField | None" = None,
        like: "VecchiaField | None" = None,
    ) -> None:
        self.space = space
        self._comm = comm = space.comm
        self._width = space.block_size
        self._grid: Grid = coarser._grid if coarser else Grid(*bounding_box(space.mesh()))
        positions = node_positions(space)
        weights = weights[:: self._width]
        is_reached = weights > 0
        inherited = coarser._factor.positions if coarser else positions[:0]
        points = Points.of(
            comm,
            self._grid,
            np.vstack([positions[is_reached], inherited]),
            np.concatenate([weights[is_reached], np.zeros(len(inherited))]),
        )
        correlations = Correlations(comm, covariance.table, points)
        if like:
            self._metric: Metric = like._metric
        elif len(points) <= EXACT_POINTS and not coarser:  # Then no change of the kernel reorders the entries.
            self._metric = Metric(np.eye(positions.shape[1]))
        else:
            self._metric = covariance.metric(points)
        self._refined: Refined = refined_factor(
            comm,
            points,
            self._places(points.positions),
            correlations,
            dimension_of(space.mesh(), measure),
            coarser._refined if coarser else None,
            like._refined.neighbours if like else (),
        )
        self._factor: Factor = self._refined.factor
        own = points.find(self._factor.positions)
        self._deviations = correlations.deviations[own]
        rows = rows_of(comm, points, own)
        self._to_nodes = _Selection(comm, rows[points.find(positions[is_reached])], len(own), is_reached)
        # Entries are shared out by key, since the factor's rows move between the ranks as the kernel changes.
        old = coarser._point_keys if coarser else points.keys[:0]
        new = np.setdiff1d(points.keys, joined(comm, old), assume_unique=True)
        self._point_keys: np.ndarray = np.concatenate([old, new[share(comm, len(new))]])
        self._to_entries = _Selection(comm, rows[np.searchsorted(points.keys, self._point_keys)], len(own))
        self.keys = hashing.mix(self._point_keys[:, None], np.arange(self._width)).ravel()

    def _places(self, positions: np.ndarray) -> np.ndarray:
        return self._metric(self._grid.places(positions))

    def _by_component(self, apply: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        return np.column_stack([apply(each) for each in values.reshape(-1, self._width).T]).ravel()

    def field(self, entries: np.ndarray) -> np.ndarray:
        def draw(normals: np.ndarray) -> np.ndarray:
            return self._to_nodes(self._deviations * self._factor.multiply(self._to_entries.transpose(normals)))

        return self._by_component(draw, entries)

    def transpose(self, covector: np.ndarray) -> np.ndarray:
        def pull_back(loads: np.ndarray) -> np.ndarray:
            return self._entries_of(self._deviations * self._to_nodes.transpose(loads))

        return self._by_component(pull_back, covector)

    def _entries_of(self, loads: np.ndarray) -> np.ndarray:
        return self._to_entries(self._factor.multiply_transposed(loads))

    def _loads_of(self, entries: np.ndarray) -> np.ndarray:
        return self._factor.solve_transposed(self._to_entries.transpose(entries))

    def carrier(self, other: Self) -> Carrier | None:
        """The map from an instanton's entries on another mesh to these.

        An instanton is L^T g, with g the loads that the observable puts on the points. So g is recovered, and each
        load moves to the nearest point here.
        """
        theirs = other._factor.positions
        if (theirs.shape[1], other._width) != (self._factor.positions.shape[1], self._width):
            return None
        places = self._places(joined(self._comm, self._factor.positions))
        nearest = kd_tree(places).query(self._places(theirs))[1]
        selection = _Selection(self._comm, nearest, len(self._deviations))

        def carry(entries: np.ndarray) -> np.ndarray:
            return self._entries_of(selection.transpose(other._loads_of(entries)))

        return lambda entries: self._by_component(carry, entries)


class _Selection:
    """Each of this rank's rows, or each that `is_filled`, takes the value of one point, on whichever rank that is."""

    def __init__(
        self, comm: MPI.Comm, columns: np.ndarray, local_columns: int, is_filled: np.ndarray | None = None
    ) -> None:
        is_filled = np.ones(len(columns), dtype=bool) if is_filled is None else is_filled
        starts = np.concatenate([[0], np.cumsum(is_filled)]).astype(PETSc.IntType)
        sizes = (len(is_filled), None), (local_columns, None)
        csr = starts, columns.astype(PETSc.IntType), np.ones(len(columns))
        self._matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
        self._points, self._rows = self._matrix.createVecs()

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return array_product(self._matrix.mult, values, self._points, self._rows)

    def transpose(self, loads: np.ndarray) -> np.ndarray:
        return array_product(self._matrix.multTranspose, loads, self._rows, self._points)
