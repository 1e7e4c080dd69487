"""Noise vectors from another partition or numbering, such as a file's or another ensemble group's."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..support.parallel import on_any_rank
from .directory import look_up
from .layout import NoiseBlock, NoiseLayout


class Transfer:
    """Carries arrays in the layout `source` to vectors in `target`, which has the same keys in other places."""

    def __init__(self, source: NoiseLayout, target: NoiseLayout) -> None:
        self._target = target
        comm = target.comm
        pairs = list(zip(source.blocks, target.blocks, strict=True))
        self._scatter: PETSc.Scatter | None = None
        if not on_any_rank(comm, not all(np.array_equal(theirs.keys, own.keys) for theirs, own in pairs)):
            return
        places = source.split((comm.exscan(source.local_size) or 0) + np.arange(source.local_size))
        wanted = []
        for (theirs, own), table in zip(pairs, places, strict=True):
            tops_and_strides = np.column_stack([table[0], np.full(len(theirs.keys), len(theirs.keys))])
            top, stride = look_up(comm, theirs.keys, tops_and_strides, own.keys).T
            wanted.append((top + stride * np.arange(own.rows)[:, None]).ravel())
        indices = PETSc.IS().createGeneral(np.concatenate(wanted).astype(PETSc.IntType), comm=comm)
        self._from, self._to = (
            PETSc.Vec().createMPI((each.local_size, each.size), comm=comm) for each in (source, target)
        )
        first, last = self._to.owner_range
        own = PETSc.IS().createStride(last - first, first, 1, comm=comm)
        self._scatter = PETSc.Scatter().create(self._from, indices, self._to, own)

    def __call__(self, array: np.ndarray) -> PETSc.Vec:
        if self._scatter is None:
            return self._target.vector(array)
        self._from.setArray(array)
        self._scatter.scatter(self._from, self._to)
        return self._target.vector(self._to.array_r)


@dataclass
class Parcel:
    """One rank's part of some noise vectors, with its keys. It can be sent to the same rank of another group."""

    blocks: list[NoiseBlock]
    arrays: list[np.ndarray]

    @classmethod
    def of(cls, layout: NoiseLayout, vectors: list[PETSc.Vec]) -> "Parcel":
        return cls(layout.blocks, [vector.array_r.copy() for vector in vectors])

    def vectors(self, layout: NoiseLayout) -> list[PETSc.Vec]:
        return list(map(Transfer(NoiseLayout(layout.comm, self.blocks), layout), self.arrays))
