"""VTK's unstructured grids, through meshio."""

import re
from pathlib import Path

import numpy as np

from ..content import Content, Refusal, damaged, unsupported
from ..shapes import HEXAHEDRON, LINE, POINT, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from . import tags
from .common import package

_SHAPES = {
    **dict.fromkeys(("vertex",), POINT),
    **dict.fromkeys(("line", "line3", "VTK_LAGRANGE_CURVE"), LINE),
    **dict.fromkeys(("triangle", "triangle6", "VTK_LAGRANGE_TRIANGLE"), TRIANGLE),
    **dict.fromkeys(("quad", "quad8", "quad9", "VTK_LAGRANGE_QUADRILATERAL"), QUADRILATERAL),
    **dict.fromkeys(("tetra", "tetra10", "VTK_LAGRANGE_TETRAHEDRON"), TETRAHEDRON),
    **dict.fromkeys(("hexahedron", "hexahedron20", "hexahedron27", "VTK_LAGRANGE_HEXAHEDRON"), HEXAHEDRON),
}


def read(path: Path) -> Content:
    meshio, text = package("meshio"), path.read_bytes()
    counts = [int(count) for count in re.findall(rb"(?:NumberOfCells\s*=\s*[\"']|\nCELL_TYPES)\s*(\d+)", text)]
    if len(counts) > 1:
        raise Refusal("has several pieces: join them, in ParaView with Merge Blocks and Clean to Grid")
    if not counts:
        raise Refusal("is not an unstructured grid of VTK: export it as .vtu")
    if counts[0] > 1000 * len(text):
        raise damaged(f"it claims {counts[0]} cells, which a file of its size cannot hold")
    # meshio.read would end the program on an error.
    mesh = (meshio.vtu if path.suffix.lower() == ".vtu" else meshio.vtk).read(str(path))
    content, elements = Content(mesh.points), []
    for block in mesh.cells:
        shape = _SHAPES.get(block.type)
        if block.type == "polygon":
            shape = {3: TRIANGLE, 4: QUADRILATERAL}.get(block.data.shape[1])
        if shape is None:
            raise unsupported(block.type)
        elements.append(content.add(shape, block.data))
    if content.count != counts[0]:  # meshio skips the types that it does not know.
        raise Refusal(
            f"claims {counts[0]} cells, of which {content.count} can be read. It is damaged, or has voxels, "
            "strips or polylines: export it again, in ParaView after Tetrahedralize"
        )
    tags.add_groups(
        content,
        {name: list(zip(elements, parts, strict=True)) for name, parts in mesh.cell_data.items()},
        {name: [(np.arange(len(mesh.points)), values)] for name, values in mesh.point_data.items()},
        {
            name: (int(pair[0]), int(pair[1]))
            for name, pair in mesh.field_data.items()
            if pair.shape == (2,) and pair.dtype.kind in "iu"
        },
    )
    return content
