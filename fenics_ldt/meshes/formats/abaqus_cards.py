"""The syntax of an Abaqus or CalculiX input file: keywords with their data lines, numbers and included files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ..content import Refusal
from .common import companion, decoded, without_byte_order_mark

FLATTEN = "write the nodes and elements out in full, as Abaqus/CAE does"
_PARAMETERS = ("ELSET", "GENERATE", "INPUT", "INSTANCE", "INTERNAL", "NAME", "NSET", "PART", "SYSTEM", "TYPE")
_CONTINUATION = re.compile(rb"(?i)[a-z ]+=|(generate|internal|unsorted)\s*(,\s*)?$|generate\s*,")


@dataclass
class Card:
    keyword: str
    parameters: dict[str, str]
    lines: list[bytes] = field(default_factory=list)

    def required(self, parameter: str) -> str:
        if not self.parameters.get(parameter):
            raise Refusal(f"has a *{self.keyword} without {parameter}=: add that parameter")
        return self.parameters[parameter]

    def rows(self, notes: list[str]) -> list[list[str]]:
        return [_words(decoded(line, notes).rstrip(", \t")) for line in self.lines]

    def number(self, word: str) -> float:
        """As Fortran reads it: a blank is zero, and an exponent may have a D or only its sign."""
        try:
            return float(word.strip() or 0)
        except ValueError:
            pass
        try:
            return float(re.sub(r"(?<=[\d.])\s*(?:[dDeE]\s*|(?=[+-]))", "e", word.strip()))
        except ValueError:
            if "<" in word:
                raise Refusal(f"uses {word.strip()} of a *PARAMETER in its mesh: {FLATTEN}") from None
            raise Refusal(f"has {word.strip()!r} under *{self.keyword}, where a number should be: correct it") from None


def _words(text: str) -> list[str]:
    """A comma between quotes is part of a name."""
    words = re.findall(r'((?:"[^"]*"|[^,])*),', text + ",") if '"' in text else text.split(",")
    return [word.strip().replace('"', "") for word in words]


def cards(path: Path, notes: list[str]) -> list[Card]:
    found = [Card("", {})]
    _append(found, (path,), notes)
    if len(found) == 1:
        raise Refusal(
            "has no keywords of Abaqus or CalculiX. If it is AVS UCD or another program's input, export the mesh in "
            "another format"
        )
    return found


def _append(found: list[Card], chain: tuple[Path, ...], notes: list[str]) -> None:
    """Read the last file of a chain of includes."""
    for line in _lines(chain[-1]):
        if not line.startswith(b"*"):
            found[-1].lines.append(line)
            continue
        card = _card(line, notes)
        if card.keyword != "INCLUDE":
            found.append(card)
        if card.keyword == "INCLUDE" or (card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.parameters):
            _include(found, chain, card.required("INPUT"), notes)


def _include(found: list[Card], chain: tuple[Path, ...], name: str, notes: list[str]) -> None:
    source = companion(name, chain[-1], chain[0])
    if source is None:
        if not any(card.keyword == "STEP" for card in found):
            raise Refusal(f"includes {name}, which is missing: copy that file next to it")
        notes.append(f"includes {name} among its steps, which is missing, so any set in it is left out")
    elif any(map(source.samefile, chain)):
        raise Refusal(f"includes {source.name} within itself: remove that *INCLUDE")
    else:
        _append(found, (*chain, source), notes)


def _card(line: bytes, notes: list[str]) -> Card:
    keyword, *words = _words(decoded(line, notes))
    parameters = {}
    for word in filter(None, words):
        key, _, value = word.partition("=")
        key = "".join(key.upper().split())
        spelled_out = [each for each in _PARAMETERS if each.startswith(key)]  # Abaqus takes any unique beginning.
        parameters[spelled_out[0] if len(spelled_out) == 1 else key] = value.strip()
    return Card("".join(keyword[1:].upper().split()), parameters)


def _lines(path: Path) -> Iterator[bytes]:
    """Without comments, and with each keyword on one line."""
    stripped = map(bytes.strip, without_byte_order_mark(path.read_bytes()).splitlines())
    lines = [line for line in stripped if line.strip(b"\x1a") and not line.startswith(b"**")][::-1]
    while lines:
        line = lines.pop()
        while line.startswith(b"*") and line.endswith(b",") and lines and _CONTINUATION.match(lines[-1]):
            line += lines.pop()
        yield line
