"""Files that are replaced whole, even while other jobs or ensemble groups write to the same path."""

import hashlib
import os
import re
import shutil
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import Error, StorageError

_ABANDONED_AFTER = 24 * 3600.0  # Seconds without a write, for a writer on another machine.


@contextmanager
def storage_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except Error:
        raise
    except (OSError, RuntimeError) as error:
        raise StorageError(
            f"Could not write {path}: {error}. Check the folder's permissions and free space."
        ) from error


def _machine() -> str:
    """A name that two processes share only if each can see whether the other runs."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return hashlib.sha256(f"{socket.gethostname()} {namespace}".encode()).hexdigest()[:8]


def _is_abandoned(draft: Path, writer: str) -> bool:
    if found := re.fullmatch(rf"{_machine()}-(\d{{1,9}})-\w+", writer):
        try:
            os.kill(int(found[1]), 0)  # Signal 0 only asks whether the process exists.
        except ProcessLookupError:
            return True
    return time.time() - draft.stat().st_mtime > _ABANDONED_AFTER


def _remove(draft: Path) -> None:
    if draft.is_dir():
        shutil.rmtree(draft)
    else:
        draft.unlink(missing_ok=True)


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """A hidden name beside `path` that no other writer has. Drafts that a kill left behind are removed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for other in path.parent.iterdir():
        if found := re.fullmatch(rf"\.{re.escape(path.name)}\.([\w-]+)\.partial", other.name):
            with suppress(OSError):
                if _is_abandoned(other, found[1]):
                    _remove(other)
    draft = path.with_name(f".{path.name}.{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
    finally:
        with suppress(OSError):
            _remove(draft)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, on one rank. It takes the place of `path` if the block succeeds."""
    with storage_errors(path), draft_of(path) as draft:
        yield draft
        os.replace(draft, path)
