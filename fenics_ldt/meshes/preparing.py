"""The part of reading a mesh that one rank does alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import ModelError
from . import cells, curving, embedding, labels, plex
from .content import Content, Refusal, damaged
from .formats import abaqus, exodus, gmsh, med, triangle, vtk, xdmf
from .shapes import LINE, in_our_order

_READERS: dict[str, Callable[[Path], Content]] = {
    **dict.fromkeys((".msh", ".msh2", ".msh4"), gmsh.read),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    **dict.fromkeys((".vtu", ".vtk"), vtk.read),
    ".inp": abaqus.read,
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), exodus.read),
    **dict.fromkeys((".med", ".rmed"), med.read),
    **dict.fromkeys((".node", ".ele"), triangle.read),
}


@dataclass
class Summary:
    """What every rank must know."""

    source: str
    dimension: int = 0
    boundaries: dict[str, int] = field(default_factory=dict)
    regions: dict[str, int] = field(default_factory=dict)
    has_regions: bool = False
    is_curved: bool = False
    notes: list[str] = field(default_factory=list)


@contextmanager
def refusing(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with this file into a ModelError."""
    try:
        with path.open("rb") as file:
            if file.read(64).startswith(b"version https://git-lfs"):
                raise Refusal("is a Git LFS pointer: run `git lfs pull`")
    except OSError as error:
        raise ModelError(f"Cannot read the mesh {path}: {error.strerror}. Check the path.") from None
    except Refusal as refusal:
        raise ModelError(f"{path} {refusal}.") from None
    try:
        yield
    except Refusal as refusal:
        raise ModelError(f"{path} {refusal}.") from None
    except MemoryError as error:
        raise ModelError(f"{path} claims more than fits into memory ({error}): check it, or mesh coarser.") from None
    except Exception as error:  # The libraries raise every kind of error on a broken file.
        cause = f"{type(error).__name__}: {error}".rstrip(": ")
        raise ModelError(f"{path} is not a valid {path.suffix} file, or {damaged(cause)}.") from error


def prepare(
    path: Path, copy: Path, requested_dimension: int | None
) -> tuple[Summary, dict[int, np.ndarray], curving.Curvature | None]:
    """Write the corners and boundaries to `copy`. Also returns the regions' cells, and the curved nodes."""
    ending = path.suffix.lower()
    if ending in (".geo", ".step", ".stp", ".iges", ".igs", ".brep"):
        raise Refusal("is a geometry, not a mesh: mesh it with `gmsh -2` or `gmsh -3` first")
    if ending not in _READERS:
        raise Refusal(f"has no ending that is read: export it as one of {', '.join(_READERS)} or .h5")
    content = _READERS[ending](path)
    content.points = np.pad(content.points.astype(float), ((0, 0), (0, 3 - content.points.shape[1])))
    for block in content.blocks:
        if block.shape is LINE:  # Some formats put the middle node between the ends.
            block.nodes = in_our_order(LINE, block.nodes, content.points)
    found = cells.find(content)
    dimension = embedding.geometric_dimension(content, found, requested_dimension)
    embedding.note_flat_cells(content, found, dimension)
    boundaries, regions = labels.resolve(content, found)
    plex.write(copy, content, found, boundaries)
    if content.periodic:
        plex.check_seams(copy, dimension)
    table = curving.curvature(content.points[:, :dimension], found)
    summary = Summary(str(copy), dimension, boundaries.names, regions.names, bool(regions.members), table is not None)
    summary.notes = list(dict.fromkeys(content.notes))
    return summary, regions.members, table
