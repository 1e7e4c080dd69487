"""VTK's files and collections of files, as arrays."""

import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..content import Refusal, damaged
from .common import companion, missing_package, package, parsed_xml, require_room, without_byte_order_mark

_DATASETS = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
_COLLECTIONS = ("Collection", "PUnstructuredGrid", "PPolyData")
_COUNT = re.compile(rb"(?:NumberOf(?:Cells|Points)\s*=\s*[\"']|\n(?:POINTS|CELLS|CELL_TYPES) )\s*(\d+)")
_UNSUPPORTED = re.compile(r"(?i)unsupported|not support|unrecognized|higher than|error creating|cannot read \w* ?type")
_SIZED_TYPE = re.compile(rb"vtktype(u?)int(8|16|32)(?=\s)")
_INTEGERS = {b"8": b"char", b"16": b"short", b"32": b"int"}
_HEAD = 65536  # Bytes, which leave room for a comment before the first element.

Arrays = list[tuple[str | bytes, np.ndarray]]


@dataclass
class Piece:
    """An unstructured grid, as VTK holds it."""

    points: np.ndarray
    types: np.ndarray
    offsets: np.ndarray
    connectivity: np.ndarray
    on_cells: Arrays
    on_nodes: Arrays
    fields: Arrays
    lattices: dict[tuple[int, int], np.ndarray]


def pieces(path: Path, notes: list[str]) -> list[Piece]:
    """Those that have cells. Of a time series, only the first step."""
    package("vtkmodules", "vtk")
    _note_parallel_file(path, notes)
    with tempfile.TemporaryDirectory() as folder:
        files = [_request(each, Path(folder, f"{index}.vtk")) for index, each in enumerate(_members(path, ()))]
        answer = Path(folder, "answer")
        run = subprocess.run(
            [sys.executable, "-P", str(Path(__file__).with_name("vtk_process.py")), str(answer)],
            input=pickle.dumps(files),
            capture_output=True,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            check=False,
        )
        if not answer.exists():
            raise _failure(run)
        found = pickle.loads(answer.read_bytes())
    if "missing" in found:
        raise missing_package("vtk", found["missing"])
    if "complaint" in found:
        raise _complaint(found["complaint"])
    return [Piece(**each) for each in found["pieces"]]


def _kind(path: Path) -> str:
    """The type of an XML file, or nothing for a legacy one."""
    with path.open("rb") as file:
        head = without_byte_order_mark(file.read(_HEAD))
    if re.match(rb"(?i)\s*#\s*vtk", head):
        if not re.search(rb"(?i)[\r\n]\s*DATASET\s", head):
            raise Refusal("has no DATASET line, and so no mesh: export the grid with its points and cells")
        return ""
    if not (match := re.search(rb"<VTKFile\b[^>]*?\stype\s*=\s*[\"'](\w+)", head)):
        raise Refusal("is not a VTK file, as it has neither of VTK's headers: check its ending")
    if (kind := match[1].decode()) not in _DATASETS + _COLLECTIONS:
        raise Refusal(f"holds VTK's {kind}, which is not read: save it as .vtu, in ParaView after Merge Blocks")
    return kind


def _members(path: Path, parents: tuple[Path, ...]) -> list[Path]:
    if any(map(path.samefile, parents)):
        raise Refusal(f"lists {path.name} within itself: remove that entry")
    if _kind(path) not in _COLLECTIONS:
        return [path]
    entries = list(parsed_xml(path).iter("DataSet", "Piece"))
    files = []
    for entry in (each for each in entries if each.get("timestep") == entries[0].get("timestep")):
        if name := entry.get("file") or entry.get("Source"):
            if (source := companion(name, path)) is None:
                raise Refusal(f"lists {name}, which is missing: copy it along, with its folder")
            files += _members(source, (*parents, path))
    return files


def _note_parallel_file(path: Path, notes: list[str]) -> None:
    """A parallel run writes NAME.pvtu, and for each rank NAME with a number."""
    if path.suffix.lower() != ".vtu":
        return
    for whole in (each for folder in (path.parent, path.parent.parent) for each in folder.glob("*.pvtu")):
        if path.stem.startswith(whole.stem.rstrip("0123456789")) and os.access(whole, os.R_OK):
            names = map(os.fsdecode, re.findall(rb"Source\s*=\s*[\"']([^\"']+)", whole.read_bytes()))
            sources = [(whole.parent / name).resolve() for name in names]
            if len(sources) > 1 and path.resolve() in sources:
                notes.append(f"is only one of the {len(sources)} pieces of a mesh: read {whole} for all of it")


def _request(path: Path, copy: Path) -> tuple[str, str, int]:
    """The file for VTK, its kind and its number of pieces."""
    kind = _kind(path)
    content = path.read_bytes()
    for count in _COUNT.findall(content):
        require_room(path, (int(count),))
    if kind:
        count = len(re.findall(rb"<Piece\b", content.partition(b"<AppendedData")[0]))
        return str(path), kind, max(count, 1) if kind in _DATASETS[:2] else 1
    if (text := _conventional(content)) == content:
        return str(path), kind, 1
    copy.write_bytes(text)
    return str(copy), kind, 1


def _conventional(content: bytes) -> bytes:
    """A legacy file in the spelling that VTK's reader insists on. Editors, meshio and solvers' own writers differ."""
    text = without_byte_order_mark(content).lstrip()
    text = _SIZED_TYPE.sub(lambda match: b"unsigned_" * len(match[1]) + _INTEGERS[match[2]], text)
    if re.search(rb"(?im)(^|\r)\s*BINARY\s*($|\r)", text[:_HEAD]):
        return text
    text = b"\n".join(text.splitlines()) + b"\n"
    text = re.sub(rb"[-+](?=[nN][aA][nN]\s)", b"", text)
    text = re.sub(rb"(?i)(\n(?:SCALARS|VECTORS|TENSORS) +\S+ +)float", rb"\1double", text)  # Lest a value overflow.
    text = re.sub(rb"(?i)(\nSCALARS .*\n)(?!\s*LOOKUP_TABLE)", rb"\1LOOKUP_TABLE default\n", text)
    sections = re.split(rb"(\n(?:CELL|POINT)_DATA +\d+)", text)
    for index in reversed(range(3, len(sections), 2)):
        if sections[index] == sections[index - 2]:  # Some writers repeat the heading for each array.
            sections[index] = b""
    return b"".join(sections)


def _complaint(messages: str) -> Refusal:
    lines = [line for line in messages.splitlines() if line.strip() and not re.search(r": In .*, line \d+$", line)]
    first = re.sub(r"^vtk\w+ \(\w+\): ", "", lines[0] if lines else messages).strip(" .")[:200]
    if _UNSUPPORTED.search(first):
        return Refusal(f"has something that VTK does not read ({first}): update vtk, or export it again as .vtu")
    return damaged(f"VTK says: {first}")


def _failure(run: subprocess.CompletedProcess) -> Exception:
    if run.returncode == -signal.SIGKILL:
        return MemoryError("VTK's reader was killed")
    if run.returncode < 0:
        return Refusal(
            f"makes VTK's reader crash ({signal.strsignal(-run.returncode)}), as it does where counts and data "
            "disagree: export it again"
        )
    return RuntimeError(run.stderr.decode(errors="replace").strip().rpartition("\n")[2])
