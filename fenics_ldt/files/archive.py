"""HDF5 files that hold a JSON record and distributed noise vectors. See docs/files.md.

Rank 0 alone opens a file, and streams the vectors in pieces of bounded size. So the cost does not grow
with the ranks, and unlike with MPI-IO a full disk is an error that reaches all of them.
"""

import io
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import Error, ModelError
from ..linalg.layout import NoiseBlock, NoiseLayout
from ..linalg.transfer import Transfer
from ..support.failures import collective_errors, failing_together
from ..support.parallel import share
from .atomic import replacing

FORMAT_VERSION = 3
"""The newest. A file has the oldest version that holds its content."""
_ENTRIES_PER_PIECE = 2**22  # 32 MB of a table pass through rank 0 at a time, which bounds its memory.

Vectors = Mapping[str, Sequence[PETSc.Vec]]
Record = dict[str, Any]
_Result = TypeVar("_Result")


def _pieces(comm: MPI.Comm, local_columns: int, rows: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """A table's columns in pieces: those in the file, those of this rank, and each rank's count of entries."""
    ends = np.cumsum([0, *comm.allgather(local_columns)])
    width = max(_ENTRIES_PER_PIECE // rows, 1)
    for start in range(0, ends[-1], width):
        inside = ends.clip(start, start + width)
        mine = (inside[comm.rank : comm.rank + 2] - ends[comm.rank]).clip(0)
        yield slice(start, int(inside[-1])), slice(*mine), rows * np.diff(inside)


def _gathered(layout: NoiseLayout, vectors: Vectors) -> Iterator[tuple[str, Any, np.ndarray]]:
    """A dataset's name, a place in it, and the values, which rank 0 alone gets. Every rank must iterate."""
    comm = layout.comm

    def gather(local: np.ndarray, counts: np.ndarray) -> np.ndarray:
        whole = np.empty((counts.sum() if comm.rank == 0 else 0), dtype=local.dtype)
        comm.Gatherv(np.ascontiguousarray(local), (whole, counts) if comm.rank == 0 else None)
        return whole

    for number, block in enumerate(layout.blocks if vectors else []):
        for place, mine, counts in _pieces(comm, len(block.keys), block.rows):
            yield f"keys/{number}", place, gather(block.keys[mine].astype(np.uint64), counts // block.rows)
            for name, group in vectors.items():
                for index, vector in enumerate(group):
                    columns = gather(layout.split(vector.array_r)[number].T[mine], counts)
                    yield f"{name}/{number}", (index, place), columns.reshape(-1, block.rows)


def write(
    path: Path, kind: str, record: Mapping[str, Any], layout: NoiseLayout, vectors: Vectors, version: int = 1
) -> None:
    """Write the file atomically: `path` is always whole."""
    signature = layout.signature()
    pieces = _gathered(layout, vectors)
    with failing_together(layout.comm):
        try:
            if layout.comm.rank == 0:
                with replacing(path) as draft, _writing(draft) as file:
                    _create(file, kind, {**record, "layout": signature}, vectors, version)
                    for name, place, values in pieces:
                        file[name][place] = values
        finally:
            for _ in pieces:
                pass


def _create(file: h5py.File, kind: str, record: Record, vectors: Vectors, version: int) -> None:
    file.attrs.update({"format": f"fenics_ldt {kind}", "format_version": version})
    file["record"] = json.dumps(record, default=lambda value: value.tolist())
    for number, (rows, columns, _) in enumerate(record["layout"] if vectors else []):
        file.create_dataset(f"keys/{number}", (columns,), "<u8")
        for name, group in vectors.items():
            file.create_dataset(f"{name}/{number}", (len(group), columns, rows), "<f8")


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
def _writing(path: Path) -> Iterator[h5py.File]:
    with _PatientFile(path, "w+") as stream:
        try:
            with h5py.File(stream, "w") as file:
                yield file
        finally:
            if stream.failure:
                raise stream.failure
        os.fsync(stream.fileno())


class Reader:
    """An open file, as a context manager. Record and vectors belong together, even if the file is replaced."""

    def __init__(self, path: Path, kind: str, comm: MPI.Comm, other_kind: str | None = None) -> None:
        self.path = path
        self._kind = kind
        self._formats = {f"fenics_ldt {each}" for each in (kind, other_kind) if each}
        self._comm = comm
        self._stack = ExitStack()
        self._transfer: tuple[NoiseLayout, Transfer] | None = None

    def __enter__(self) -> "Reader":
        try:
            self.record: Record = self._comm.bcast(self._on_first_rank(self._open))
        except BaseException:
            self._stack.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @contextmanager
    def _damage(self) -> Iterator[None]:
        try:
            yield
        except Error:
            raise
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise ModelError(
                f"{self.path} is cut off, damaged or not an HDF5 file ({error}): copy or compute it again."
            ) from error

    def _on_first_rank(self, read: Callable[[], _Result]) -> _Result | None:
        with collective_errors(self._comm), self._damage():
            return read() if self._comm.rank == 0 else None

    def _open(self) -> Record:
        path = self.path
        if not path.is_file():
            raise ModelError(f"There is no file {path}: check the path.")
        self._file = file = self._stack.enter_context(h5py.File(self._stack.enter_context(path.open("rb")), "r"))
        found = file.attrs.get("format")
        if not isinstance(found, str) or found not in self._formats:
            raise ModelError(f"{path} is not a fenics_ldt {self._kind} file (its format is {found!r}).")
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise ModelError(
                f"{path} has format version {file.attrs['format_version']}, newer than version "
                f"{FORMAT_VERSION}, which this release reads: upgrade fenics_ldt."
            )
        return json.loads(file["record"][()])

    def require_layout(self, layout: NoiseLayout, remedy: str) -> None:
        saved = self.record["layout"]
        own = layout.signature()
        if saved != own:
            shapes = [" and ".join(f"{rows} x {columns}" for rows, columns, _ in each) for each in (saved, own)]
            cause = "lies on another mesh" if shapes[0] == shapes[1] else "has {} entries, not {}".format(*shapes)
            raise ModelError(f"{self.path} belongs to another model: its noise {cause}. {remedy}")

    def _scattered(self, name: str, index: tuple[int, ...], out: np.ndarray) -> np.ndarray:
        """Fill `out`, whose rows are this rank's share of the columns in the file."""
        for place, mine, counts in _pieces(self._comm, *out.shape):

            def read(place: slice = place, counts: np.ndarray = counts) -> tuple[np.ndarray, np.ndarray]:
                return np.asarray(self._file[name][(*index, place)], out.dtype).reshape(counts.sum()), counts

            self._comm.Scatterv(self._on_first_rank(read), out[mine])
        return out

    def _keys(self, number: int, columns: int) -> np.ndarray:
        mine = share(self._comm, columns)
        return self._scattered(f"keys/{number}", (), np.empty((mine.stop - mine.start, 1), np.uint64)).ravel()

    def vectors(self, name: str, layout: NoiseLayout) -> list[PETSc.Vec]:
        """The vectors of a group, on any number of ranks. `require_layout` comes first."""
        if self._transfer is None:
            shapes = enumerate(self.record["layout"])
            saved = NoiseLayout(self._comm, [NoiseBlock(rows, self._keys(i, width)) for i, (rows, width, _) in shapes])
            with self._damage():
                self._transfer = saved, Transfer(saved, layout)
        (saved, transfer) = self._transfer
        vectors = []
        for index in range(self._comm.bcast(self._on_first_rank(lambda: len(self._file[f"{name}/0"])))):
            tables = [
                self._scattered(f"{name}/{number}", (index,), np.empty(block.shape[::-1])).T.ravel()
                for number, block in enumerate(saved.blocks)
            ]
            vectors.append(transfer(np.concatenate(tables)))
        return vectors
