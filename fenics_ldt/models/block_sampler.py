"""Samples of a model whose paths share their linear solves."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..adjoint.sweeps import Tables
from ..errors import SolveFailure
from ..seam.model import Model
from ..seam.sampler import Sampler

_WIDEST = 16  # Paths in a batch. A wider solve gains little more.
_MOST_ENTRIES = 2**23  # Of a batch's noise: 64 MB.


class BlockSampler(Sampler):
    """`observe` takes the noise's tables with the path as last axis, for up to `width` paths."""

    def __init__(self, model: Model, observe: Callable[[Tables], np.ndarray], width: int) -> None:
        super().__init__(model)
        # Not by `width`, which depends on the memory and the ranks: a seed must give the same samples on any.
        self.batch_size = int(np.clip(_MOST_ENTRIES // model.layout.size, 1, _WIDEST))
        self._observe = observe
        self._width = width

    def values(self, noises: np.ndarray) -> np.ndarray:
        if min(self._width, noises.shape[1]) == 1:
            return super().values(noises)
        parts = np.array_split(noises, -(-noises.shape[1] // self._width), axis=1)
        try:
            values = np.concatenate([self._observe(self.layout.split(part)) for part in parts])
        except SolveFailure:
            return super().values(noises)
        finally:
            PETSc.garbage_cleanup(self.team)
        self.model.counts["forward solves"] += len(values)
        return np.where(np.isfinite(values), values, np.nan)
