"""The sections of a Gmsh file, as streams of numbers."""

import re
from pathlib import Path

import numpy as np

from ..content import Refusal, damaged
from .common import without_byte_order_mark

SAVE_AGAIN = "save it again with `gmsh -format msh41`"
INT = "i4"
SIZE = "size"
REAL = "f8"


class Stream:
    """The numbers of one section. It never allocates what the file only claims."""

    def __init__(self, name: str, body: bytes, byte_order: str | None = None, size_bytes: int = 8) -> None:
        self.name = name
        self.body = body
        self.byte_order = byte_order
        self.size_bytes = size_bytes
        self.place = 0
        if byte_order is None:
            try:
                self.numbers = np.fromstring(body, sep=" ")
            except ValueError:
                raise damaged(f"${name} has text where a number should be") from None

    def take(self, kind: str, count: int) -> np.ndarray:
        if self.byte_order is not None:
            return self.records(np.dtype(self.byte_order + (f"i{self.size_bytes}" if kind == SIZE else kind)), count)
        self._advance(count, len(self.numbers))
        values = self.numbers[self.place - count : self.place]
        if kind != REAL and not np.all((np.abs(values) < 2**53) & (values == np.round(values))):
            raise damaged(f"${self.name} has other numbers than its counts say")
        return values if kind == REAL else values.astype(np.int64)

    def records(self, dtype: np.dtype, count: int) -> np.ndarray:
        self._advance(count * dtype.itemsize, len(self.body))
        return np.frombuffer(self.body, dtype, count, self.place - count * dtype.itemsize)

    def one(self, kind: str = SIZE) -> int:
        return int(self.take(kind, 1)[0])

    def leading_count(self) -> int:
        """Format 2.2 writes it as text even in a binary file."""
        if self.byte_order is None:
            return self.one()
        self.place = self.body.index(b"\n") + 1
        return int(self.body[: self.place])

    def rest(self) -> np.ndarray:
        left = len(self.numbers) - self.place if self.byte_order is None else (len(self.body) - self.place) // 4
        return self.take(INT, left)

    def finish(self) -> None:
        if self.place < len(self.numbers) if self.byte_order is None else self.body[self.place :].strip():
            raise damaged(f"${self.name} holds more than its counts say")

    def _advance(self, step: int, end: int) -> None:
        if not 0 <= step <= end - self.place:
            raise damaged(f"${self.name} claims more entries than it holds")
        self.place += step


class Sections:
    def __init__(self, path: Path) -> None:
        content = without_byte_order_mark(path.read_bytes())
        header = re.search(rb"\$MeshFormat[ \t]*(\r\n|\r|\n)\s*(\d+\.?\d*)[ \t]+([01])[ \t]+(\d+)", content)
        if not header:
            raise Refusal(f"is not a Gmsh mesh, as it has no $MeshFormat: {SAVE_AGAIN}")
        self.version = float(header[2])
        self.size_bytes = int(header[4])
        if self.version not in (2, 2.1, 2.2, 4.1):
            raise Refusal(f"has Gmsh's format {self.version:g}, but only 2.2 and 4.1 are read: {SAVE_AGAIN}")
        self.byte_order = None
        if header[3] == b"0":
            content = b"\n".join(filter(None, map(bytes.strip, content.splitlines()))) + b"\n"
        elif header[1] != b"\n":
            raise Refusal("is binary, but its line endings were converted: copy it again in binary mode")
        else:
            self.byte_order = "<" if content[header.end() :].lstrip()[:1] == b"\1" else ">"
        self.content = content
        if b"\n$PartitionedEntities" in content:
            raise Refusal("is partitioned: save it whole, since Firedrake partitions meshes itself")
        if b"\n$ParametricNodes" in content:
            raise Refusal(f"has parametric nodes in format 2.2: {SAVE_AGAIN}")
        if content.count(b"\n$Elements\n") > 1:
            raise Refusal(f"holds several meshes, one after the other: {SAVE_AGAIN}")
        for name in ("Nodes", "Elements"):
            if not self.body(name):
                raise Refusal(f"has no complete ${name} section: it is cut off, or was never meshed")

    def body(self, name: str) -> bytes:
        start = re.search(rb"\n\$%s[ \t]*\r?\n" % name.encode(), b"\n" + self.content)
        if not start:
            return b""
        end = self.content.find(b"$End" + name.encode(), start.end() - 1)
        if end < 0:
            raise Refusal(f"has no complete ${name} section: it is cut off, so copy or save it again")
        return self.content[start.end() - 1 : end]

    def stream(self, name: str) -> Stream:
        return Stream(name, self.body(name), self.byte_order, self.size_bytes)
