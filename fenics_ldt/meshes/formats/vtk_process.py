"""VTK's readers, as a program of their own: they can crash on a damaged file, and would take the caller along.

It reads a pickled list of (path, kind, pieces) from its input, and pickles plain arrays into the file that its
argument names. It imports nothing of the package, so that it starts neither Firedrake nor MPI.
"""

import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_LAGRANGE = (68, 69, 70, 71, 72)


def _reader(kind: str) -> Any:
    from vtkmodules import vtkIOLegacy, vtkIOXML

    if kind:
        return getattr(vtkIOXML, f"vtkXML{kind}Reader")()
    reader = vtkIOLegacy.vtkDataSetReader()
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    return reader


def _datasets(path: str, kind: str, pieces: int) -> Iterator[Any]:
    reader = _reader(kind)
    reader.SetFileName(path)
    for piece in range(pieces):
        if pieces > 1:
            reader.UpdatePiece(piece, pieces, 0)
        else:
            reader.Update()
        yield reader.GetOutputDataObject(0)


def _copy(array: Any) -> np.ndarray:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkUnsignedCharArray

    if array.IsA("vtkBitArray"):
        bits = array
        array = vtkUnsignedCharArray()
        array.DeepCopy(bits)
    return np.array(vtk_to_numpy(array))


def _arrays(data: Any) -> list[tuple[str | bytes, np.ndarray]]:
    """A name that is not UTF-8 comes as bytes."""
    found = (data.GetArray(index) for index in range(data.GetNumberOfArrays()))
    return [(each.GetName(), _copy(each)) for each in found if each is not None and each.GetName()]


def _unstructured(dataset: Any) -> Any:
    if dataset.IsA("vtkUnstructuredGrid"):
        return dataset
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    converter = vtkAppendFilter()
    converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
    converter.AddInputData(dataset)
    converter.Update()
    return converter.GetOutput()


def _piece(dataset: Any) -> dict[str, Any]:
    grid = _unstructured(dataset)
    # VTK 9.6 renamed the method, and warns of the old name.
    types = _copy(grid.GetCellTypes() if _version() >= (9, 6) else grid.GetCellTypesArray())
    offsets = _copy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    return {
        "points": _copy(grid.GetPoints().GetData()),
        "types": types,
        "offsets": offsets,
        "connectivity": _copy(grid.GetCells().GetConnectivityArray()).astype(np.int64),
        "on_cells": _arrays(grid.GetCellData()),
        "on_nodes": _arrays(grid.GetPointData()),
        "fields": _arrays(dataset.GetFieldData()),
        "lattices": _lattices(grid, types, np.diff(offsets)) if len(offsets) == len(types) + 1 else {},
    }


def _lattices(grid: Any, types: np.ndarray, sizes: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """For each type and size of Lagrange cell, the places of its nodes in the reference cell."""
    lattices = {}
    for code in _LAGRANGE:
        cells = np.flatnonzero(types == code)
        for size, first in zip(*np.unique(sizes[cells], return_index=True), strict=True):
            places = grid.GetCell(int(cells[first])).GetParametricCoords()
            lattices[code, int(size)] = np.reshape(places or (), (-1, 3))
    return lattices


def _version() -> tuple[int, int]:
    from vtkmodules.vtkCommonCore import vtkVersion

    return vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()


def _read(files: list[tuple[str, str, int]]) -> dict[str, Any]:
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    pieces = []
    for path, kind, count in files:
        for dataset in _datasets(path, kind, count):
            if "ERROR" in messages.GetOutput().upper():
                return {"complaint": messages.GetOutput()}
            if dataset is not None and dataset.GetNumberOfCells() and dataset.GetNumberOfPoints():
                pieces.append(_piece(dataset))
    return {"pieces": pieces}


if __name__ == "__main__":
    try:
        answer = _read(pickle.load(sys.stdin.buffer))
    except ImportError as error:
        answer = {"missing": str(error)}
    Path(sys.argv[1]).write_bytes(pickle.dumps(answer))
