"""The reader for a file, and the error if it cannot be read."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..errors import Error, ModelError
from .content import Content, Refusal
from .formats import abaqus, exodus, gmsh, med, triangle, vtk, xdmf
from .formats.common import without_byte_order_mark
from .shapes import LINE, in_our_order

_READERS: dict[str, Callable[[Path], Content]] = {
    **dict.fromkeys((".msh", ".msh2", ".msh4"), gmsh.read),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    **dict.fromkeys((".vtu", ".vtk", ".vtp", ".vts", ".vtr", ".vti", ".pvtu", ".pvtp", ".pvd"), vtk.read),
    ".inp": abaqus.read,
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), exodus.read),
    **dict.fromkeys((".med", ".rmed"), med.read),
    **dict.fromkeys((".node", ".ele"), triangle.read),
}
_NO_MESH = {  # By how the file starts.
    rb"version https://git-lfs": "is a Git LFS pointer: run `git lfs pull`",
    rb"(?i)\s*<(!doctype )?html": "is a web page: download the raw file",
    rb"\x1f\x8b|PK\x03\x04|BZh\d1AY|\xfd7zXZ": "is a compressed archive: unpack it",
}
_HEAD = 4096  # Bytes, which reach past the comments at the top of a file.


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return without_byte_order_mark(file.read(_HEAD))


@contextmanager
def refusing(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with this file into a ModelError. Only a reader's `Refusal` blames the file."""
    try:
        head = _head(path)
    except OSError as error:
        raise ModelError(f"Cannot read the mesh {path}: {error.strerror}. Check the path.") from None
    try:
        if not head:
            kind = "Gmsh mesh" if _READERS.get(path.suffix.lower()) is gmsh.read else "mesh"
            raise Refusal(f"is empty, so it is not a {kind}: export or copy it again")
        for start, cause in _NO_MESH.items():
            if re.match(start, head):
                raise Refusal(cause)
        yield
    except Refusal as refusal:
        raise ModelError(f"{path} {refusal}.") from None
    except MemoryError as error:
        raise ModelError(f"{path} claims more than fits into memory ({error}): check it, or mesh coarser.") from None
    except Error:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror and error.filename:
            raise ModelError(f"Cannot read the mesh {path}: {error.strerror}. Check {error.filename}.") from error
        cause = f"{type(error).__name__}: {error}".rstrip(": ")
        raise ModelError(
            f"{path} could not be read, as fenics_ldt's reader failed ({cause}). If other programs open the file, the "
            "fault is the reader's: export the mesh in another format, such as Gmsh 4.1."
        ) from error


def content_of(path: Path, mesh_points: np.ndarray | None = None) -> Content:
    """What a file holds, with three coordinates. For a file of tags, `mesh_points` are the nodes of its mesh."""
    ending = path.suffix.lower()
    if ending in (".geo", ".step", ".stp", ".iges", ".igs", ".brep"):
        raise Refusal("is a geometry, not a mesh: mesh it with `gmsh -2` or `gmsh -3` first")
    if ending not in _READERS:
        raise Refusal(f"has no ending that is read: export it as one of {', '.join(_READERS)} or .h5")
    reader = _READERS[ending]
    if reader is gmsh.read and re.match(rb"\s*\*", _head(path)):  # CalculiX GraphiX calls its decks .msh.
        reader = abaqus.read
    if reader is xdmf.read:
        content = xdmf.read(path, mesh_points)
    elif reader is vtk.read:
        content = vtk.read(path, holds_tags=mesh_points is not None)
    else:
        content = reader(path)
    content.points = np.pad(content.points.astype(float), ((0, 0), (0, 3 - content.points.shape[1])))
    for block in content.blocks:
        if block.shape is LINE:  # Some formats put the middle node between the ends.
            block.nodes = in_our_order(LINE, block.nodes, content.points)
    return content
