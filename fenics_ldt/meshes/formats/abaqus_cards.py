"""The keywords of an Abaqus input file with their data lines, and its element types."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..content import Refusal, damaged, unsupported
from ..shapes import HEXAHEDRON, LINE, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape
from .common import decoded, without_byte_order_mark

_FAMILIES = {
    r"(?:[DAQ]?C|DCC|COH|EM?C)3D(\d+)|SC(\d)": {4: TETRAHEDRON, 10: TETRAHEDRON}
    | dict.fromkeys((8, 20, 27), HEXAHEDRON),
    r"(?:[DA]?C(?:PS|PEG?|G?AX|2D)|COH2D|COHAX|STRI|D?S|(?:SF)?M3D|R3D)(\d)": (
        {3: TRIANGLE, 6: TRIANGLE} | dict.fromkeys((4, 8, 9), QUADRILATERAL)
    ),
    r"(?:T[23]D|[DA]C1D|R[2]D|RB[23]D|RAX)(\d)": {2: LINE, 3: LINE},
}
NO_GEOMETRY = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|DCOUP|GAP")


@dataclass
class Card:
    keyword: str
    parameters: dict[str, str]
    lines: list[bytes] = field(default_factory=list)

    def rows(self, notes: list[str]) -> list[list[str]]:
        return [
            [word.strip().strip('"') for word in decoded(line, notes).rstrip(", ").split(",")] for line in self.lines
        ]


def cards(path: Path, notes: list[str]) -> list[Card]:
    found = [Card("", {})]
    for line in _lines(path, notes, ()):
        if line.startswith(b"*"):
            found.append(_card(line, notes))
            if source := found[-1].parameters.get("INPUT") if found[-1].keyword in ("NODE", "ELEMENT") else None:
                found[-1].lines += _lines(_included(path, source), notes, (path,))
        else:
            found[-1].lines.append(line)
    return found


def _card(line: bytes, notes: list[str]) -> Card:
    keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', decoded(line, notes))
    pairs = (word.partition("=") for word in words)
    return Card(
        "".join(keyword[1:].upper().split()), {key.strip().upper(): v.strip().strip('"') for key, _, v in pairs}
    )


def _included(path: Path, name: str) -> Path:
    if not (source := path.parent / name.replace("\\", "/")).is_file():
        raise Refusal(f"includes {name}, which is missing: copy that file next to it")
    return source


def _lines(path: Path, notes: list[str], parents: tuple[Path, ...]) -> Iterator[bytes]:
    if path.resolve() in parents:
        raise Refusal(f"includes {path.name} within itself: remove that *INCLUDE")
    stripped = map(bytes.strip, without_byte_order_mark(path.read_bytes()).splitlines())
    lines = [line for line in stripped if line and not line.startswith(b"**")][::-1]
    while lines:
        line = lines.pop()
        while (
            line.startswith(b"*") and line.endswith(b",") and lines and re.match(rb"(?i)[a-z ]+=|generate", lines[-1])
        ):
            line += lines.pop()
        if line[:8].upper() == b"*INCLUDE":
            yield from _lines(
                _included(path, _card(line, notes).parameters["INPUT"]), notes, (*parents, path.resolve())
            )
        else:
            yield line


def elements(card: Card) -> tuple[Shape, np.ndarray]:
    """Their shape, and a row for each with its number and nodes."""
    kind = card.parameters["TYPE"].upper()
    if beam := re.match(r"(?:B|PIPE)[23]([123])", kind):  # A further node only orients the section.
        return LINE, np.array([line.split(b",")[: 4 if beam[1] == "2" else 3] for line in card.lines], dtype=np.int64)
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, kind)) and (size := int(match[match.lastindex or 1])) in shapes:
            numbers = np.array(b" ".join(card.lines).replace(b",", b" ").split(), dtype=np.int64)
            if len(numbers) % (1 + size):
                raise damaged(f"an element of type {kind} does not have {size} nodes")
            return shapes[size], numbers.reshape(-1, 1 + size)
    raise unsupported(kind)
