"""The distinct points of a field, in an order and with coordinates that no partition changes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from mpi4py import MPI

from ....support import hashing, streams
from ....support.parallel import joined

_STEPS = 2.0**24  # Across the mesh. Rounding errors of a node's position are far smaller, and cells far larger.
_THINNEST = 1e-4  # Of the longest side: a flat mesh has no extent along one axis, but for rounding.
OFF_GRID = 0.3819660113  # Keeps round coordinates away from the points where rounding flips.


@dataclass(frozen=True)
class Grid:
    """A fine grid over a bounding box. Nodes in one of its cells are one point."""

    low: np.ndarray
    high: np.ndarray

    @property
    def step(self) -> np.ndarray:
        sides = self.high - self.low
        return np.maximum(sides, _THINNEST * sides.max()) / _STEPS

    def _cells(self, positions: np.ndarray) -> np.ndarray:
        return np.floor((positions - self.low) / self.step + OFF_GRID).astype(np.int64)

    def keys(self, positions: np.ndarray) -> np.ndarray:
        return hashing.mix(streams.POINT_KEYS, *self._cells(positions).T)

    def places(self, positions: np.ndarray) -> np.ndarray:
        """Positions that agree to the last bit on any partition.

        Each is shifted at random within its cell, so that no two distances tie, even on a regular mesh.
        """
        shifts = hashing.uniform(self.keys(positions)[:, None], np.arange(len(self.low)))
        return self.low + self.step * (self._cells(positions) + shifts / 2)


@dataclass(frozen=True)
class Points:
    """Every rank has all of them, by rising key, while a factor is set up. `weights` are their volumes."""

    grid: Grid
    keys: np.ndarray
    positions: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, comm: MPI.Comm, grid: Grid, positions: np.ndarray, weights: np.ndarray) -> Self:
        """From each rank's own nodes."""
        everywhere = joined(comm, positions)
        keys, first, which = np.unique(grid.keys(everywhere), return_index=True, return_inverse=True)
        return cls(grid, keys, everywhere[first], np.bincount(which, joined(comm, weights)))

    def __len__(self) -> int:
        return len(self.keys)

    def find(self, positions: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.keys, self.grid.keys(positions))
