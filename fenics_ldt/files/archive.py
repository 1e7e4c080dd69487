"""Atomic HDF5 files that hold a JSON record and distributed noise vectors. See docs/files.md."""

import io
import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import Error, ModelError, StorageError
from ..linalg.layout import NoiseLayout
from ..support.parallel import collective_errors

FORMAT_VERSION = 1
_COLUMNS_PER_READ = 2**16

Vectors = Mapping[str, Sequence[PETSc.Vec]]


def write(path: Path, kind: str, record: Mapping[str, Any], layout: NoiseLayout, vectors: Vectors) -> None:
    """Write a hidden file beside `path`, then rename it, so that `path` is always whole.

    Ranks write their own columns in turn. That gathers nothing, and unlike MPI-IO it lets a
    failure on one rank reach the others.
    """
    comm = layout.comm
    partial = path.with_name(f".{path.name}.{comm.bcast(uuid.uuid4().hex[:8])}.partial")
    signature = layout.signature()
    starts = [comm.exscan(len(block.keys)) or 0 for block in layout.blocks]
    try:
        for turn in range(comm.size):
            with collective_errors(comm), storage_errors(path):
                if turn != comm.rank:
                    continue
                if turn == 0:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    _create(partial, kind, record, signature, vectors)
                _write_columns(partial, layout, starts, vectors)
        with collective_errors(comm), storage_errors(path):
            if comm.rank == 0:
                os.replace(partial, path)
                for left_by_a_kill in path.parent.iterdir():
                    if left_by_a_kill.name.rsplit(".", 2)[::2] == [f".{path.name}", "partial"]:
                        left_by_a_kill.unlink(missing_ok=True)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


@contextmanager
def storage_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise StorageError(
            f"Could not write {path}: {error}. Check the folder's permissions and free space."
        ) from error


class _PatientFile(io.FileIO):
    """Hides a failed write from HDF5, which would crash the process on closing the file."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


@contextmanager
def _writing(path: Path, mode: str) -> Iterator[h5py.File]:
    with _PatientFile(path, mode[0] + "+") as stream:
        try:
            with h5py.File(stream, mode) as file:
                yield file
        finally:
            if stream.failure:
                raise stream.failure
        os.fsync(stream.fileno())


def _create(path: Path, kind: str, record: Mapping[str, Any], signature: list, vectors: Vectors) -> None:
    with _writing(path, "w") as file:
        file.attrs.update({"format": f"fenics_ldt {kind}", "format_version": FORMAT_VERSION})
        file["record"] = json.dumps({**record, "layout": signature}, default=lambda value: value.tolist())
        for number, (rows, columns, _) in enumerate(signature if vectors else []):
            file.create_dataset(f"keys/{number}", (columns,), "<u8")
            for name, group in vectors.items():
                file.create_dataset(f"{name}/{number}", (len(group), columns, rows), "<f8")


def _write_columns(path: Path, layout: NoiseLayout, starts: list[int], vectors: Vectors) -> None:
    with _writing(path, "r+") as file:
        for number, block in enumerate(layout.blocks if vectors else []):
            mine = slice(starts[number], starts[number] + len(block.keys))
            file[f"keys/{number}"][mine] = block.keys
            for name, group in vectors.items():
                for index, vector in enumerate(group):
                    file[f"{name}/{number}"][index, mine] = layout.split(vector.array_r)[number].T


@contextmanager
def _opened(path: Path, comm: MPI.Comm) -> Iterator[h5py.File]:
    with collective_errors(comm):
        if not path.is_file():
            raise ModelError(f"There is no file {path}: check the path.")
        try:
            with open(path, "rb") as stream, h5py.File(stream, "r") as file:
                yield file
        except Error:
            raise
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise ModelError(
                f"{path} is cut off, damaged or not an HDF5 file ({error}): copy or compute it again."
            ) from error


def read_record(path: Path, kind: str, comm: MPI.Comm) -> dict[str, Any]:
    with _opened(path, comm) as file:
        found = file.attrs.get("format")
        if found != f"fenics_ldt {kind}":
            raise ModelError(f"{path} is not a fenics_ldt {kind} file (its format is {found!r}).")
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise ModelError(
                f"{path} has format version {file.attrs['format_version']}, newer than version "
                f"{FORMAT_VERSION}, which this release reads: upgrade fenics_ldt."
            )
        return json.loads(file["record"][()])


def require_same_layout(path: Path, record: Mapping[str, Any], layout: NoiseLayout, remedy: str) -> None:
    saved, own = record["layout"], layout.signature()
    if saved != own:
        shapes = [" and ".join(f"{rows} x {columns}" for rows, columns, _ in each) for each in (saved, own)]
        cause = "lies on another mesh" if shapes[0] == shapes[1] else "has {} entries, not {}".format(*shapes)
        raise ModelError(f"{path} belongs to another model: its noise {cause}. {remedy}")


def read_vectors(path: Path, name: str, layout: NoiseLayout) -> list[PETSc.Vec]:
    """Read this rank's columns, wherever the ranks that wrote the file put them."""
    with _opened(path, layout.comm) as file:
        count = len(file[f"{name}/0"])
    vectors = [layout.vector() for _ in range(count)]
    with _opened(path, layout.comm) as file:
        for number, block in enumerate(layout.blocks):
            keys, tables = file[f"keys/{number}"], file[f"{name}/{number}"]
            found = 0
            for start in range(0, len(keys), _COLUMNS_PER_READ):
                piece = slice(start, start + _COLUMNS_PER_READ)
                _, mine, theirs = np.intersect1d(block.keys, keys[piece], return_indices=True)
                found += len(mine)
                for index, vector in enumerate(vectors if len(mine) else []):
                    layout.split(vector.array)[number][:, mine] = tables[index, piece][theirs].T
            if found != len(block.keys):
                raise ValueError("some noise entries are missing")
    return vectors
