"""Forms that are compiled once and then evaluated on PETSc vectors."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from . import internals


class Field:
    """A private Function that is filled from vectors."""

    def __init__(self, space: Any) -> None:
        self.function = fd.Function(space)
        views = internals.owned_views(self.function)
        ends = np.cumsum([0] + [len(view) for view in views]).tolist()
        self._parts = [(view, slice(*ends[index : index + 2])) for index, view in enumerate(views)]
        self._notify = internals.write_notifier(self.function)

    def set(self, vector: PETSc.Vec) -> None:
        self.set_array(vector.array_r)

    def set_array(self, array: np.ndarray) -> None:
        for view, part in self._parts:
            view[:] = array[part]
        if self._notify:
            self._notify()


def owned_values(function: Any) -> np.ndarray:
    """A copy of this rank's entries of a Function, Cofunction or Constant, in PETSc's order."""
    return np.concatenate([part.data_ro.reshape(-1) for part in function.dat])


def set_owned_values(function: Any, values: np.ndarray) -> Any:
    start = 0
    for part in function.dat:
        data = part.data
        data[...] = values[start : start + data.size].reshape(data.shape)
        start += data.size
    return function


class Workspace:
    """The inputs that all kernels of one model share: time, state, a direction and an adjoint."""

    def __init__(self, space: Any, time: Any) -> None:
        self.space = space
        self.comm = space.comm
        self.state, self.direction, self.adjoint = Field(space), Field(space), Field(space)
        self.time = time
        self.mat_type = "aij"
        self.prototype = space.dof_dset.layout_vec.duplicate()

    def vector(self) -> PETSc.Vec:
        vector = self.prototype.duplicate()
        vector.zeroEntries()
        return vector

    def set_time(self, time: float) -> None:
        if self.time is not None:
            self.time.dat.data[...] = time

    def move(self, state: PETSc.Vec, time: float) -> None:
        self.state.set(state)
        self.set_time(time)

    def keep(self, matrix: PETSc.Mat, storage: Any = None) -> PETSc.Mat:
        """A copy of an assembled matrix in the kept type, reusing `storage` from an earlier call."""
        if self.mat_type != "aij":
            if storage is not None:
                storage.destroy()
            return matrix.copy().convert(self.mat_type)
        if storage is None:
            return matrix.copy()
        matrix.copy(storage, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return storage


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy that stores no zeros, of which a mixed or vector mass matrix is mostly made."""
    starts, columns, values = matrix.getValuesCSR()
    kept = values != 0
    starts = np.concatenate([[0], np.cumsum(kept)]).astype(PETSc.IntType)[starts]
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns[kept], values[kept]), comm=matrix.comm)


class VectorKernel:
    """A 1-form, or None for zero. It is compiled at its first use."""

    def __init__(self, form: ufl.Form | None) -> None:
        self.form = form

    @cached_property
    def _compiled(self) -> tuple[Any, list[np.ndarray]]:
        assert self.form is not None
        tensor = fd.Cofunction(self.form.arguments()[0].function_space().dual())
        return internals.assembler(self.form, tensor), internals.owned_views(tensor)

    def array(self) -> np.ndarray:
        """The assembled entries that this rank owns, valid until the next call."""
        assemble, views = self._compiled
        assemble()
        return views[0] if len(views) == 1 else np.concatenate(views)

    def __call__(self, out: PETSc.Vec) -> None:
        if self.form is None:
            out.zeroEntries()
        else:
            out.setArray(self.array())


class MatrixKernel:
    """A 2-form. Every call overwrites and returns the same matrix."""

    def __init__(self, form: ufl.Form) -> None:
        self.form = form

    @cached_property
    def tensor(self) -> Any:
        return fd.assemble(self.form, mat_type="aij")

    @cached_property
    def _compiled(self) -> tuple[Any, PETSc.Mat]:
        return internals.assembler(self.form, self.tensor), self.tensor.petscmat

    def __call__(self) -> PETSc.Mat:
        assemble, matrix = self._compiled
        assemble()
        return matrix
