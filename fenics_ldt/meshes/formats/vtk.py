"""The cells and tags of VTK's datasets."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..content import Content, damaged, unsupported
from ..shapes import HEXAHEDRON, LINE, POINT, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape
from . import tags
from .common import by_value, decoded
from .vtk_files import Arrays, Piece, pieces
from .vtk_lagrange import lowered

# VTK's cell types, from vtkCellType.h.
_FIXED = {
    1: (POINT, 1),
    3: (LINE, 2),
    5: (TRIANGLE, 3),
    8: (QUADRILATERAL, 4),
    9: (QUADRILATERAL, 4),
    10: (TETRAHEDRON, 4),
    11: (HEXAHEDRON, 8),
    12: (HEXAHEDRON, 8),
    21: (LINE, 3),
    22: (TRIANGLE, 6),
    23: (QUADRILATERAL, 8),
    24: (TETRAHEDRON, 10),
    25: (HEXAHEDRON, 20),
    28: (QUADRILATERAL, 9),
    29: (HEXAHEDRON, 27),
}
_CHAINS = {2: POINT, 4: LINE, 6: TRIANGLE}  # Poly-vertex, polyline and strip: each further node adds an element.
_LAGRANGE = {68: LINE, 69: TRIANGLE, 70: QUADRILATERAL, 71: TETRAHEDRON, 72: HEXAHEDRON}
_OTHERS = {
    **dict.fromkeys((13, 15, 16, 26, 31, 32, 73), "prism"),
    **dict.fromkeys((14, 27, 37, 74), "pyramid"),
    **dict.fromkeys((7, 36), "polygon"),
    **dict.fromkeys((41, 42), "polyhedron"),
    **dict.fromkeys(range(75, 82), "Bezier"),
}
_EMPTY = 0
_POLYGON = 7
_PIXEL_AND_VOXEL = (8, 11)
_DUPLICATE = 1  # Bits of the array vtkGhostType.
_HIDDEN = 32


def read(path: Path, holds_tags: bool = False) -> Content:
    notes: list[str] = []
    parts = pieces(path, notes)
    content = Content(np.concatenate([np.empty((0, 3)), *(each.points for each in parts)]), notes=notes)
    content.piece_of_node = np.repeat(np.arange(len(parts)), [len(each.points) for each in parts])
    content.may_be_discontinuous = True
    on_cells: tags.Tags = defaultdict(list)
    on_nodes: tags.Tags = defaultdict(list)
    names = {}
    first = 0
    for piece in parts:
        arrays = _named(piece.on_cells, notes, len(piece.types))
        ghosts = arrays.get("vtkGhostType", np.zeros(len(piece.types))).astype(int)
        shown = np.flatnonzero((ghosts & (_HIDDEN | _DUPLICATE * (len(parts) > 1))) == 0)
        for shape, cells, nodes in _elements(piece, shown):
            elements = content.add(shape, first + nodes)
            for name, values in arrays.items():
                on_cells[name].append((elements, tags.as_integers(values[cells]) if holds_tags else values[cells]))
        for name, values in _named(piece.on_nodes, notes, len(piece.points)).items():
            on_nodes[name].append((first + np.arange(len(piece.points)), values))
        for name, pair in _named(piece.fields, notes).items():
            if pair.shape == (2,) and pair.dtype.kind in "iu":
                names[name] = int(pair[0]), int(pair[1])
        first += len(piece.points)
    tags.add_groups(content, on_cells, on_nodes, names)
    return content


def _named(arrays: Arrays, notes: list[str], count: int | None = None) -> dict[str, np.ndarray]:
    named = {decoded(name if isinstance(name, bytes) else name.encode(), notes): values for name, values in arrays}
    for name, values in named.items():
        if count not in (None, len(values)):
            raise damaged(f"the array {name!r} has {len(values)} entries, and not {count}")
    return named


def _elements(piece: Piece, shown: np.ndarray) -> Iterator[tuple[Shape, np.ndarray, np.ndarray]]:
    """Elements of one shape, with the cell that each comes from, and their nodes."""
    sizes = np.diff(piece.offsets)
    if len(sizes) != len(piece.types) or sizes.min() < 0 or piece.offsets[-1] > len(piece.connectivity):
        raise damaged("its lists of cells and of their types disagree")
    for code, alike in by_value(piece.types[shown], shown).items():
        for size, cells in by_value(sizes[alike], alike).items() if code != _EMPTY else ():
            nodes = piece.connectivity[piece.offsets[cells, None] + np.arange(size)]
            if np.any((nodes < 0) | (nodes >= len(piece.points))):
                raise damaged("an element has a node that the file lacks")
            if code in _CHAINS:
                yield _unchained(_CHAINS[code], cells, nodes)
            elif code in _LAGRANGE:
                yield _LAGRANGE[code], cells, lowered(_LAGRANGE[code], nodes, piece.points, piece.lattices[code, size])
            elif code == _POLYGON and size in (3, 4):
                yield TRIANGLE if size == 3 else QUADRILATERAL, cells, nodes
            elif code not in _FIXED:
                raise unsupported(_OTHERS.get(code, f"{code} of VTK"))
            elif size != _FIXED[code][1]:
                raise damaged(f"a cell of type {code} has {size} nodes, and not {_FIXED[code][1]}")
            elif code in _PIXEL_AND_VOXEL:
                yield _FIXED[code][0], cells, nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]]
            else:
                yield _FIXED[code][0], cells, nodes


def _unchained(shape: Shape, cells: np.ndarray, nodes: np.ndarray) -> tuple[Shape, np.ndarray, np.ndarray]:
    """A strip repeats a node to turn a corner, which gives no triangle."""
    count = max(nodes.shape[1] - shape.corners + 1, 0)
    links = nodes[:, np.arange(count)[:, None] + np.arange(shape.corners)].reshape(-1, shape.corners)
    true = np.diff(np.sort(links, axis=1)).all(axis=1)
    return shape, np.repeat(cells, count)[true], links[true]
