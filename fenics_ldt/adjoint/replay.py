"""Assembly of a matrix without the search for each value's place.

That search is most of the cost for low orders, and twice as slow in a parallel matrix. A form gives its values in
the same order every time, so their places are recorded once. Later values are added up by place, and handed to
PETSc in its coordinate format.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import Error
from . import native


def _diverted(assemble: Callable[[], Any], matrix: PETSc.Mat, capacity: int, *tables: np.ndarray | None) -> int:
    """Assemble into the tables of replay.c, and count the values."""
    library, handle = native.library("replay.c"), ctypes.c_void_p(matrix.handle)
    library.restore.restype = ctypes.c_int64
    native.call(library.divert, handle, capacity, *tables)
    try:
        assemble()
    finally:
        count = library.restore(handle)
    return count


def replayed(assemble: Callable[[], Any], matrix: PETSc.Mat) -> Callable[[], None]:
    """A faster `assemble`, which must do nothing to `matrix` but zero it and add values."""
    count = _diverted(assemble, matrix, 0, None, None, None, None)
    rows, columns = np.empty((2, count), dtype=PETSc.IntType)
    _diverted(assemble, matrix, count, rows, columns, None, None)
    width = np.int64(matrix.size[1])
    keys = np.where((rows < 0) | (columns < 0), -1, rows * width + columns)  # PETSc ignores negative indices.
    starts, stored_columns, _ = matrix.getValuesCSR()
    first, last = matrix.owner_range
    stored = np.repeat(np.arange(first, last), np.diff(starts)) * width + stored_columns
    places = np.union1d(stored, keys[(keys < first * width) | (keys >= last * width)])
    slots, sums = np.searchsorted(places, keys).astype(np.int32), np.empty(len(places))
    matrix.setPreallocationCOO(*np.array(np.divmod(places, width), dtype=PETSc.IntType))

    def replay() -> None:
        sums.fill(0.0)
        if _diverted(assemble, matrix, count, None, None, slots, sums) != count:
            raise Error("A form's assembly changed its order, which is a fault of fenics_ldt: please report it.")
        matrix.setValuesCOO(sums, PETSc.InsertMode.INSERT_VALUES)

    return replay
