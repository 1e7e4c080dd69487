"""Which construction of the random fields is in force.

Saved noise means a field only through the construction that it was saved with. Version 1 smoothed white noise for
every `MaternNoise`, drew a cellwise `KernelNoise` at the vertices, and scaled a `RandomField`'s truncated or averaged
noise back up. It also took a rough law by a plain polynomial table. It is in force only while the work of such a file
goes on.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

LATEST = 2
RECORD_ENTRY = "field_version"

_in_force: ContextVar[int] = ContextVar("field_version", default=LATEST)


def field_version() -> int:
    return _in_force.get()


def is_earlier_field() -> bool:
    return field_version() < LATEST


def field_version_of(record: Mapping[str, Any]) -> int:
    """Of a file."""
    return record.get(RECORD_ENTRY, 1)


@contextmanager
def using_field_version(version: int) -> Iterator[None]:
    token = _in_force.set(version)
    try:
        yield
    finally:
        _in_force.reset(token)
