"""Work in progress, kept in a folder so that a killed run can go on."""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import ModelError, StorageError
from ..linalg.layout import NoiseLayout
from ..support import checks
from ..support.checks import FilePath
from ..support.failures import collective_errors
from ..support.field_version import RECORD_ENTRY, field_version, field_version_of
from ..support.parallel import on_any_rank
from . import archive

_WORK_PER_WRITE = 10  # Optional writes take at most about a tenth of the time.
_OTHER_VERSION = "field-version-"
_REMEDY = "Choose another output folder, or delete this one to start afresh."


class Journal:
    """Named entries in a folder. Without a folder it keeps nothing."""

    def __init__(self, folder: Path | None, layout: NoiseLayout) -> None:
        self.folder = folder
        self._layout = layout
        self._next_write = 0.0

    def within(self, name: str) -> "Journal":
        return Journal(self.folder and self.folder / name, self._layout)

    def read(self, name: str, *groups: str) -> archive.Record | None:
        """The entry's record, if it was written, with the vectors of these groups as further items."""
        if not self.has(name):
            return None
        with archive.Reader(self._path(name), "restart", self._layout.comm) as file:
            file.require_layout(self._layout, _REMEDY)
            return {**file.record, **{group: file.vectors(group, self._layout) for group in groups}}

    def has(self, name: str) -> bool:
        comm = self._layout.comm
        return self.folder is not None and on_any_rank(comm, comm.rank == 0 and os.path.exists(self._path(name)))

    def due(self) -> bool:
        """Whether enough work has been done since the last write to be worth another."""
        comm = self._layout.comm
        return self.folder is not None and on_any_rank(comm, comm.rank == 0 and time.monotonic() >= self._next_write)

    def write(self, name: str, record: Mapping[str, Any], vectors: archive.Vectors | None = None) -> bool:
        """False if nothing was written. A failure only warns: the run in memory is worth more than its restart file."""
        if self.folder is None:
            return False
        record = {**record, RECORD_ENTRY: field_version()}
        began = time.monotonic()
        written = True
        try:
            archive.write(self._path(name), "restart", record, self._layout, vectors or {})
        except StorageError as error:
            warnings.warn(f"{error} The run goes on, but a restart would repeat it.", stacklevel=2)
            written = False
        self._next_write = time.monotonic() + _WORK_PER_WRITE * (time.monotonic() - began)
        return written

    def field_version(self) -> int | None:
        """Of the entries, if there are any."""
        comm = self._layout.comm
        if self.folder is None:
            return None
        entries = self.folder.rglob("*.h5") if comm.rank == 0 else ()
        own = (each for each in entries if not each.relative_to(self.folder).parts[0].startswith(_OTHER_VERSION))
        path = comm.bcast(next(own, None))
        if path is None:
            return None
        with archive.Reader(path, "restart", comm) as file:
            return field_version_of(file.record)

    def for_field_version(self) -> "Journal":
        """A place for the work of the version in force, beside that of another."""
        return self.within(f"{_OTHER_VERSION}{field_version()}")

    def foreign(self, evidence: str) -> ModelError:
        return ModelError(f"{self.folder} belongs to another model: {evidence}. {_REMEDY}")

    def _path(self, name: str) -> Path:
        assert self.folder is not None
        return self.folder / f"{name}.h5"


def journals_of(output: FilePath, layout: NoiseLayout, task: str) -> list[Journal]:
    """Those under `output` of a task, with any arguments."""
    root = checks.file_path("output", output) / "restart"
    folders = layout.comm.bcast(sorted(root.glob(f"{task}-*")) if layout.comm.rank == 0 else None)
    return [Journal(folder, layout) for folder in folders]


def open_journal(output: FilePath | None, layout: NoiseLayout, task: str, *arguments: Any) -> Journal:
    """The journal of one task under `output`. Tasks with other arguments get other folders."""
    if output is None:
        return Journal(None, layout)
    digest = hashlib.sha256(json.dumps(arguments, default=lambda value: value.tolist()).encode()).hexdigest()
    folder = checks.file_path("output", output) / "restart" / f"{task}-{digest[:12]}"
    with collective_errors(layout.comm):
        try:
            if layout.comm.rank == 0:
                folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ModelError(f"`output` cannot be used as a folder ({error}): choose a writable one.") from None
    return Journal(folder, layout)
