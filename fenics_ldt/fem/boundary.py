"""Dirichlet conditions as entries of state vectors."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ..linalg.block import Block, Columns
from . import internals
from .forms import holds
from .internals import owned_values, set_owned_values
from .kernels import Workspace

_CACHE_BYTES = 2**22


class Boundary:
    """The fixed entries, and their values over time."""

    def __init__(self, bcs: Sequence[fd.DirichletBC], workspace: Workspace) -> None:
        self.bcs = list(bcs)
        self._workspace = workspace
        self._function = fd.Function(workspace.space)
        self._moves = holds([internals.boundary_value(bc) for bc in bcs], workspace.time)
        self._cache: dict[float, np.ndarray] = {}
        set_owned_values(self._function, np.ones(workspace.prototype.local_size))
        for bc in bcs:
            bc.zero(self._function)
        free = owned_values(self._function)
        self.entries = np.flatnonzero(free == 0)
        self.rows = (self.entries + workspace.prototype.owner_range[0]).astype(PETSc.IntType)
        self.free = workspace.vector()
        self.free.setArray(free)
        # Ranks must agree on what is cached, since applying a condition is collective.
        self._capacity = 1 + _CACHE_BYTES // (200 + 8 * workspace.comm.allreduce(len(self.entries)))

    def values(self, time: float) -> np.ndarray:
        key = time if self._moves else 0.0
        if key in self._cache:
            return self._cache[key]
        self._workspace.set_time(time)
        for bc in self.bcs:
            bc.apply(self._function)
        values = owned_values(self._function)[self.entries]
        if len(self._cache) < self._capacity:
            self._cache[key] = values
        return values

    def impose(self, state: PETSc.Vec, terms: Sequence[tuple[float, float]]) -> None:
        """Set the fixed entries to the sum of weight * g(time) over pairs (weight, time)."""
        if self.bcs:
            state.array[self.entries] = sum(weight * self.values(time) for weight, time in terms)

    def zero(self, columns: Columns) -> None:
        if not self.bcs:
            return
        if isinstance(columns, Block):
            columns.array[self.entries] = 0.0
        else:
            columns.pointwiseMult(columns, self.free)

    def eliminate(self, matrix: PETSc.Mat) -> None:
        """Replace the fixed rows and columns by the identity's."""
        if self.bcs:
            matrix.zeroRowsColumns(self.rows, 1.0)
