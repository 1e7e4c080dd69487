"""The distributed vector of whitened noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..support import checks, hashing
from ..support.parallel import share


@dataclass(frozen=True)
class NoiseBlock:
    """A table with one row per time step, whose columns are spread over the ranks.

    `keys` name this rank's columns. A column has the same key on any number of ranks.
    """

    rows: int
    keys: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, len(self.keys)


class NoiseLayout:
    """Blocks of independent standard normal entries, end to end in one PETSc vector.

    For a model of your own, take `of_size`.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm
        The ranks that share a vector.
    blocks : list
        This rank's part of each table.

    Attributes
    ----------
    size, local_size : int
        The entries on all ranks, and on this one.
    """

    def __init__(self, comm: MPI.Comm, blocks: Sequence[NoiseBlock]) -> None:
        self.comm = comm
        self.blocks = list(blocks)
        self.vec_type = "standard"
        self.columns = [comm.allreduce(len(block.keys)) for block in blocks]
        self._ends = np.cumsum([0] + [block.rows * len(block.keys) for block in blocks]).tolist()
        self.local_size = self._ends[-1]
        self.size = comm.allreduce(self.local_size)
        self.vector_bytes = 8 * comm.allreduce(self.local_size, op=MPI.MAX)

    @classmethod
    def of_size(cls, size: int, comm: MPI.Comm = MPI.COMM_SELF) -> "NoiseLayout":
        """`size` plain numbers. By default each rank holds all; the ranks of a `comm` hold a slice each, in order."""
        keys = np.arange(checks.whole_number("size", size), dtype=np.uint64)
        return cls(comm, [NoiseBlock(1, keys[share(comm, len(keys))])])

    def vector(self, values: np.ndarray | float | None = None) -> PETSc.Vec:
        """A new vector with the local entries `values`.

        PETSc caches a norm until the vector is written, so every rank must write, even one with no entries.
        """
        vector = PETSc.Vec().create(self.comm)
        vector.setSizes((self.local_size, self.size))
        vector.setType(self.vec_type)
        if values is not None:
            vector.setArray(np.broadcast_to(values, self.local_size))
        return vector

    def fill(self, vector: PETSc.Vec, write: Callable[[list[np.ndarray]], None]) -> PETSc.Vec:
        """Set a vector to what `write` puts in the blocks."""
        # Not through `vector.array`: while any frame still holds that view, PETSc gives the old norm.
        values = np.zeros(self.local_size)
        write(self.split(values))
        vector.setArray(values)
        return vector

    def split(self, array: np.ndarray) -> list[np.ndarray]:
        """Views of the blocks in a local array. Further axes of `array` stay last."""
        return [
            array[start:end].reshape(block.shape + array.shape[1:])
            for block, start, end in zip(self.blocks, self._ends, self._ends[1:], strict=False)
        ]

    def normal(self, *stream: int) -> np.ndarray:
        """This rank's part of the standard normal vector that `stream` names."""
        draw = np.empty(self.local_size)
        for number, (block, table) in enumerate(zip(self.blocks, self.split(draw), strict=True)):
            # A few rows at a time, since hashing makes temporaries as large as its input.
            height = 1 + 2**16 // max(1, len(block.keys))
            for top in range(0, block.rows, height):
                rows = np.arange(top, min(top + height, block.rows))[:, None]
                table[top : top + height] = hashing.normal(*stream, number, rows, block.keys)
        return draw

    def normals(self, labels: np.ndarray, *stream: int) -> np.ndarray:
        """Many of them at once: a column for each label."""
        names = [
            hashing.mix(*stream, number, np.arange(block.rows)[:, None], block.keys).ravel()
            for number, block in enumerate(self.blocks)
        ]
        return self._normal_table(np.concatenate(names), hashing.mix(labels))

    def _normal_table(self, names: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return hashing.normal(names[:, None], labels)

    def colours(self, count: int) -> np.ndarray:
        """A colour below `count` for each entry. Within a column, it repeats every `count` steps."""
        colours = np.empty(self.local_size, dtype=np.int32)
        for block, table in zip(self.blocks, self.split(colours), strict=True):
            shift = (hashing.mix(block.keys) % np.uint64(count)).astype(np.int32)
            table[:] = (np.arange(block.rows, dtype=np.int32)[:, None] + shift) % count
        return colours

    def signature(self) -> list[list[int]]:
        """Rows, columns and a digest of the keys, for each block."""
        return [
            [block.rows, columns, self.comm.allreduce(int(hashing.mix(block.keys).sum())) % 2**48]
            for block, columns in zip(self.blocks, self.columns, strict=True)
        ]
