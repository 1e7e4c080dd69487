"""Samples of a model that is so small that each rank takes whole batches of them."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..adjoint.sweeps import Tables
from ..linalg.layout import NoiseLayout
from ..seam.model import Model
from ..seam.sampler import Sampler
from ..support.parallel import joined

_BATCH_ENTRIES = 2**18  # Of a batch's noise: 2 MB, which stays in the cache.


class WholeSampler(Sampler):
    """`layout` is the model's, on one rank. `observe` takes the noise's tables, sample last."""

    is_compiled = True

    def __init__(self, model: Model, layout: NoiseLayout, observe: Callable[[Tables], np.ndarray]) -> None:
        super().__init__(model)
        self.team = MPI.COMM_SELF
        self.teams = model.comm
        self.layout = layout
        self._observe = observe
        size = max(layout.size, layout.blocks[0].rows)
        self.batch_size = 64 * int(np.clip(_BATCH_ENTRIES // (64 * size), 1, 64))

    def array(self, vector: PETSc.Vec) -> np.ndarray:
        tables = self.model.layout.split(vector.array_r)
        pieces = [joined(self.teams, table, axis=1) for table in tables]
        return np.concatenate([piece.ravel() for piece in pieces])

    def vector(self, array: np.ndarray) -> PETSc.Vec:
        blocks = zip(self.layout.split(array), self.layout.blocks, self.model.layout.blocks, strict=True)
        tables = [table[:, np.isin(whole.keys, own.keys)] for table, whole, own in blocks]
        return self.model.layout.vector(np.concatenate([table.ravel() for table in tables]))

    def draw(self, seed: int, batch: int) -> np.ndarray:
        generator = np.random.Generator(np.random.SFC64([seed, batch]))
        return generator.standard_normal((self.layout.size, self.batch_size))

    def values(self, noises: np.ndarray) -> np.ndarray:
        values = self._observe(self.layout.split(noises))
        self.model.counts.batched += len(values)
        return np.where(np.isfinite(values), values, np.nan)
