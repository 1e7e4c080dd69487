"""Tables as CSV, and fields for ParaView."""

import csv
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ..errors import ModelError
from ..fem.pointwise import plottable
from ..support import packages
from ..support.failures import collective_errors, failing_together
from .atomic import draft_of, replacing, storage_errors


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], comm: MPI.Comm) -> None:
    """Atomically, from rank 0. Columns that a row lacks stay empty."""
    with collective_errors(comm):
        if comm.rank == 0:
            with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
                writer = csv.DictWriter(stream, list({name: None for row in rows for name in row}))
                writer.writeheader()
                writer.writerows(rows)


def require_paraview(comm: MPI.Comm) -> None:
    """Without this module, Firedrake's `VTKFile` fails only when it is made."""
    packages.require("vtkmodules.vtkCommonDataModel", "vtk", "ParaView files", comm)


def write_paraview(path: Path, frames: Iterable[tuple[float, Mapping[str, fd.Function]]], comm: MPI.Comm) -> None:
    """Frames are pairs of a time and named Functions. Mixed Functions are written field by field."""
    if path.suffix != ".pvd":
        raise ModelError(f"`path` is {path}: ParaView files need the ending .pvd.")
    require_paraview(comm)
    with ExitStack() as stack:
        folder = None
        with collective_errors(comm), storage_errors(path):
            if comm.rank == 0:
                folder = stack.enter_context(draft_of(path))
                folder.mkdir()
        folder = comm.bcast(folder)
        with failing_together(comm), storage_errors(path):
            file = fd.VTKFile(str(folder / path.name), comm=comm)
            for time, functions in frames:
                file.write(*_point_values(functions), time=time)
        with collective_errors(comm), storage_errors(path):
            if comm.rank == 0:
                _publish(folder, path)


def _point_values(functions: Mapping[str, fd.Function]) -> Iterator[fd.Function]:
    for name, function in functions.items():
        for index, part in enumerate(function.subfunctions):
            field = plottable(part)
            field.rename(f"{name}_{index}" if len(function.subfunctions) > 1 else name)
            yield field


def _publish(folder: Path, path: Path) -> None:
    """Move the finished files into place, and last the .pvd file that lists them."""
    for file in sorted(filter(Path.is_file, folder.rglob("*")), key=lambda each: each.suffix == ".pvd"):
        target = path.parent / file.relative_to(folder)
        target.parent.mkdir(exist_ok=True)
        os.replace(file, target)
