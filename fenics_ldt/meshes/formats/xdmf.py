"""XDMF. meshio reads only one grid, so it refuses DOLFINx's tags, and no mixed topology of second order."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import h5py
import numpy as np

from ..content import Content, Group, Refusal, damaged, indices, joined, unsupported
from ..shapes import HEXAHEDRON, LINE, POINT, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from . import tags
from .common import array

_TYPES = {  # By the code in a mixed topology.
    1: (POINT, 1, "polyvertex"),
    2: (LINE, 2, "polyline"),
    4: (TRIANGLE, 3, "triangle"),
    5: (QUADRILATERAL, 4, "quadrilateral"),
    6: (TETRAHEDRON, 4, "tetrahedron"),
    9: (HEXAHEDRON, 8, "hexahedron"),
    34: (LINE, 3, "edge_3"),
    35: (QUADRILATERAL, 9, "quadrilateral_9 quad_9"),
    36: (TRIANGLE, 6, "triangle_6 tri_6"),
    37: (QUADRILATERAL, 8, "quadrilateral_8 quad_8"),
    38: (TETRAHEDRON, 10, "tetrahedron_10 tet_10"),
    48: (HEXAHEDRON, 20, "hexahedron_20 hex_20"),
    50: (HEXAHEDRON, 27, "hexahedron_27 hex_27"),
}


def read(path: Path) -> Content:
    root = fromstring(path.read_bytes())
    grids = [grid for domain in root.findall("Domain") for grid in _grids(domain)]

    def data(parent: Element) -> np.ndarray:
        columns = [_data(path, root, item) for item in parent.findall("DataItem")]
        return columns[0] if len(columns) == 1 else np.column_stack(columns)

    content = Content(_points([(each, data(each)) for grid in grids for each in grid.findall("Geometry")]))
    on_cells: tags.Tags = defaultdict(list)
    on_nodes: tags.Tags = defaultdict(list)
    names: dict[str, tuple[int, int]] = {}
    elements, nodes = indices(), np.arange(len(content.points))
    for grid in grids:
        if (topology := grid.find("Topology")) is not None:  # Otherwise it includes the one before.
            elements = _add_elements(content, topology, data(topology))
        for attribute in grid.findall("Attribute"):
            name, centre = attribute.get("Name", "tags"), attribute.get("Center", "Node")
            if centre in ("Cell", "Node"):
                table, members = (on_cells, elements) if centre == "Cell" else (on_nodes, nodes)
                if (values := data(attribute)).size % max(len(members), 1):
                    raise damaged(f"the attribute {name!r} has {values.size} values for {len(members)} {centre}s")
                table[name].append((members, values))
            elif centre in ("Face", "Edge"):
                content.notes.append(f"has the attribute {name!r} on {centre}s, which is left out: tag facet cells")
        for each in grid.findall("Set"):
            name, kind = each.get("Name", "set"), each.get("SetType") or each.get("Type")
            if kind == "Cell":
                content.groups.append(Group(name, elements=elements[data(each).ravel().astype(int)]))
            elif kind == "Node":
                content.groups.append(Group(name, nodes=data(each).ravel().astype(int)))
            else:
                content.notes.append(f"has the {kind} set {name!r}, which is left out: export it as facet cells")
        for information in grid.findall("Information"):
            if "<map" in (text := information.text or ""):
                names |= {e.attrib["key"]: (int(e.text or ""), int(e.attrib["dim"])) for e in fromstring(text.strip())}
    tags.add_groups(content, on_cells, on_nodes, names)
    return content


def _grids(parent: Element) -> Iterator[Element]:
    """Of a time series, only the first step."""
    children = parent.findall("Grid")
    for grid in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        yield from _grids(grid) if grid.find("Grid") is not None else [grid]


def _points(geometries: list[tuple[Element, np.ndarray]]) -> np.ndarray:
    kinds = [(each.get("GeometryType") or each.get("Type") or "XYZ").replace("_", "") for each, _ in geometries]
    if not kinds or not set(kinds) <= {"X", "XY", "XYZ"}:
        raise Refusal("has no unstructured grid: export one, in ParaView after Tetrahedralize")
    first = geometries[0][1]
    if not all(np.array_equal(first, points) for _, points in geometries):
        raise Refusal("has several grids with different nodes: export one mesh, in one piece")
    return first.reshape(-1, first.shape[1] if first.ndim == 2 else len(kinds[0]))


def _data(path: Path, root: Element, item: Element) -> np.ndarray:
    text = (item.text or "").strip()
    if reference := item.get("Reference"):
        return _data(path, root, root.findall("." + (text if reference == "XML" else reference).split("Xdmf", 1)[1])[0])
    if item.get("ItemType", "Uniform") != "Uniform":
        raise Refusal(f"has a DataItem of type {item.get('ItemType')}, which is not read: export it as .vtu")
    form, shape = item.get("Format", "XML"), [int(size) for size in item.attrib["Dimensions"].split()]
    kind = {"Float": "f", "UInt": "u", "UChar": "u"}.get(item.get("DataType") or item.get("NumberType") or "Float", "i")
    if form == "XML":
        return np.array(text.split(), dtype=float if kind == "f" else np.int64).reshape(shape)
    name, _, inside = text.rpartition(":") if form == "HDF" else (text, "", "")
    places = (path.parent / name, path.parent / name.replace("\\", "/").rsplit("/", 1)[-1])
    if (source := next(filter(Path.is_file, places), None)) is None:
        raise Refusal(f"keeps its data in {name}, which is missing: copy that file next to it")
    if form == "HDF":
        with h5py.File(source, "r") as file:
            return array(file[inside]).reshape(shape)
    dtype = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=") + kind + item.get("Precision", "4")
    return np.fromfile(source, dtype, offset=int(item.get("Seek", 0)))[: np.prod(shape)].reshape(shape)


def _add_elements(content: Content, topology: Element, values: np.ndarray) -> np.ndarray:
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    if kind.lower() != "mixed":
        for shape, size, names in _TYPES.values():
            if kind.lower() in names.split():
                width = values.shape[1] if values.ndim == 2 else int(topology.get("NodesPerElement", size))
                if width != size:
                    raise unsupported(f"{kind} with {width} nodes")
                return content.add(shape, values.reshape(-1, size) - int(topology.get("BaseOffset", 0)))
        raise unsupported(kind)
    values, start, parts = values.ravel(), 0, []
    while start < len(values):
        if (code := int(values[start])) not in _TYPES:
            raise unsupported({3: "polygon", 7: "pyramid", 8: "prism"}.get(code, str(code)))
        shape, size, _ = _TYPES[code]
        header = 2 if code <= 2 else 1  # Vertices and lines give their node count.
        end = start
        while end < len(values) and values[end] == code:
            end += header + size
        rows = values[start:end].reshape(-1, header + size)
        if header == 2 and np.any(rows[:, 1] != size):
            raise unsupported("polyline or polyvertex")
        parts.append(content.add(shape, rows[:, header:]))
        start = end
    return joined(parts)
