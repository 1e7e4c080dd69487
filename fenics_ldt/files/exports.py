"""Tables as CSV, and fields for ParaView."""

import csv
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ..errors import ModelError
from ..fem.pointwise import plottable
from ..support.parallel import collective_errors
from .archive import storage_errors


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], comm: MPI.Comm) -> None:
    """Atomically, from rank 0. Columns that a row lacks stay empty."""
    with collective_errors(comm), storage_errors(path):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_name(f".{path.name}.partial")
            with partial.open("w", newline="", encoding="utf-8") as stream:
                writer = csv.DictWriter(stream, list({name: None for row in rows for name in row}))
                writer.writeheader()
                writer.writerows(rows)
            os.replace(partial, path)


def write_paraview(path: Path, frames: Iterable[tuple[float, Mapping[str, fd.Function]]], comm: MPI.Comm) -> None:
    """Frames are pairs of a time and named Functions. Mixed Functions are written field by field."""
    if path.suffix != ".pvd":
        raise ModelError(f"`path` is {path}: ParaView files need the ending .pvd.")
    try:
        import vtkmodules  # noqa: F401
    except ImportError:
        raise ModelError("ParaView files need the vtk package: pip install vtk.") from None
    with collective_errors(comm), storage_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    file = fd.VTKFile(str(path), comm=comm)
    for time, functions in frames:
        fields = []
        for name, function in functions.items():
            for index, part in enumerate(function.subfunctions):
                fields.append(plottable(part))
                fields[-1].rename(f"{name}_{index}" if len(function.subfunctions) > 1 else name)
        file.write(*fields, time=time)
