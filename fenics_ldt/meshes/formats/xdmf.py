"""XDMF, as DOLFINx, legacy FEniCS, meshio and ParaView write it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ..content import Content, Group, Refusal, concatenated, damaged, indices, unsupported
from ..shapes import HEXAHEDRON, LINE, POINT, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape
from . import tags
from .common import package
from .xdmf_tree import Element, Tree, setting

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
_COUNTED = {1: "polyvertex", 2: "polyline", 3: "polygon"}  # These give their number of nodes.
_NO_GRID = "has no unstructured grid: export one, in ParaView after Tetrahedralize"


@dataclass
class _Grid:
    element: Element
    collection: Element | None
    """The spatial collection that it is a piece of."""
    in_series: bool


def read(path: Path, mesh_points: np.ndarray | None = None) -> Content:
    """For a file of tags, `mesh_points` are the nodes of its mesh, which DOLFINx does not repeat in it."""
    tree = Tree(path)
    grids = [grid for domain in tree.children(tree.root, "Domain") for grid in _grids(tree, domain, None, ())]
    content, nodes_of_grids = _nodes(tree, grids, mesh_points)
    arrays: dict[str, tags.Tags] = {"cell": defaultdict(list), "node": defaultdict(list)}
    names: dict[str, tuple[int, int]] = {}
    added: dict[Element, np.ndarray] = {}
    for grid, nodes in zip(grids, nodes_of_grids, strict=True):
        topology = tree.first(grid.element, "Topology")
        holds_tags = mesh_points is not None
        if topology is None:  # It can only mean the cells if the file has no others.
            topology = next(iter(added)) if len(added) == 1 else None
        elif topology not in added:
            holds_tags |= bool(added) and grid.collection is None and not grid.in_series
            added[topology] = _add_elements(content, topology, tree.data(topology), nodes)
        members = {"cell": added.get(topology, indices()), "node": nodes}
        for attribute, centre, values in _attributes(tree, grid.element, members, content.notes):
            # FEniCS writes tags as text without their type, which then counts as real. Its fields are in series.
            if centre == "cell" and (holds_tags or (_is_untyped_text(tree, attribute) and not grid.in_series)):
                values = tags.as_integers(values)
            arrays[centre][attribute.get("Name", "tags")].append((members[centre], values))
        _add_sets(tree, grid.element, members, content)
        names |= _physical_names(tree, grid.element)
    tags.add_groups(content, arrays["cell"], arrays["node"], names)
    return content


def _is_series(grid: Element) -> bool:
    return setting(grid, "CollectionType") == "temporal"


def _grids(tree: Tree, parent: Element, collection: Element | None, above: tuple[Element, ...]) -> Iterator[_Grid]:
    """Of a time series, only the first step."""
    if parent in above:
        raise Refusal("has a grid that includes itself: remove that include")
    is_series = _is_series(parent)
    if setting(parent, "GridType") == "collection" and not is_series:
        collection = parent
    for grid in islice(tree.children(parent, "Grid"), 1 if is_series else None):
        if setting(grid, "GridType") == "subset":
            raise Refusal("has a grid of type Subset, which is not read: write its cells as a Set or an Attribute")
        if tree.first(grid, "Grid") is None:
            yield _Grid(grid, collection, any(map(_is_series, (*above, parent))))
        else:
            yield from _grids(tree, grid, collection, (*above, parent))


def _nodes(tree: Tree, grids: list[_Grid], mesh_points: np.ndarray | None) -> tuple[Content, list[np.ndarray]]:
    """All nodes, and those of each grid. Only the pieces of a spatial collection may have nodes of their own."""
    pieces: list[np.ndarray] = []
    piece_of: dict[Element | None, int] = {None: 0}
    geometries = [tree.first(grid.element, "Geometry") for grid in grids]
    for grid, geometry in zip(grids, geometries, strict=True):
        if geometry not in piece_of:
            points = _points(tree, geometry)
            same = (index for index, each in enumerate(pieces) if np.array_equal(each, points))
            piece_of[geometry] = next(same, len(pieces))
            if piece_of[geometry] == len(pieces):
                if pieces and grid.collection is None:
                    raise Refusal("has several meshes, on different nodes: write each to a file of its own")
                pieces.append(points)
    if not pieces:
        if not any(tree.first(grid.element, "Topology") is not None for grid in grids):
            raise Refusal("has no mesh, as no grid has a Topology: in DOLFINx, call write_mesh first")
        if mesh_points is None:
            raise Refusal("has no nodes. If it holds tags, read their mesh, and pass it as `facet_tags` or `cell_tags`")
        pieces = [mesh_points]
    content = Content(np.concatenate(pieces))
    content.piece_of_node = np.repeat(np.arange(len(pieces)), [len(each) for each in pieces])
    nodes = np.split(np.arange(len(content.points)), np.cumsum([len(each) for each in pieces]))
    return content, [nodes[piece_of[geometry]] for geometry in geometries]


def _points(tree: Tree, geometry: Element) -> np.ndarray:
    kind = setting(geometry, "GeometryType", "Type", default="xyz").replace("_", "")
    if kind not in ("x", "xy", "xyz"):
        raise Refusal(_NO_GRID)
    values = tree.data(geometry)
    width = values.shape[1] if values.ndim == 2 and 1 < values.shape[1] <= 3 else len(kind)
    if values.size % width:
        raise damaged(f"its geometry has {values.size} numbers, which do not make points of {width}")
    return np.pad(values.reshape(-1, width), ((0, 0), (0, 3 - width)))


def _attributes(
    tree: Tree, grid: Element, members: dict[str, np.ndarray], notes: list[str]
) -> Iterator[tuple[Element, str, np.ndarray]]:
    """Each scalar, with its centre and values. A field that cannot be read does not spoil the mesh."""
    for attribute in tree.children(grid, "Attribute"):
        name = attribute.get("Name", "tags")
        centre = setting(attribute, "Center", default="node")
        if setting(attribute, "AttributeType", "Type") in ("vector", "tensor", "tensor6", "matrix"):
            continue
        if centre in ("face", "edge"):
            notes.append(f"has the attribute {name!r} on {centre}s, which is left out: tag facet cells")
        if centre not in members or setting(attribute, "ItemType") == "finiteelementfunction":
            continue
        try:
            values = tree.data(attribute)
            if not len(members[centre]):
                raise Refusal(f"has a grid without {centre}s")
            if values.size % len(members[centre]):
                raise damaged(f"the attribute {name!r} has {values.size} values for {len(members[centre])} {centre}s")
        except Refusal as refusal:
            item = tree.first(attribute, "DataItem")
            is_real = item is None or setting(item, "DataType", "NumberType", default="float") == "float"
            if not is_real or tags.is_usual(name):
                raise
            notes.append(f"{refusal}. The attribute {name!r} is left out")
        else:
            yield attribute, centre, values


def _is_untyped_text(tree: Tree, attribute: Element) -> bool:
    item: Element = tree.first(attribute, "DataItem")
    return not setting(item, "DataType", "NumberType") and setting(item, "Format", default="xml") == "xml"


def _add_sets(tree: Tree, grid: Element, members: dict[str, np.ndarray], content: Content) -> None:
    for each in tree.children(grid, "Set"):
        name = each.get("Name", "set")
        kind = setting(each, "SetType", "Type")
        if kind not in members:
            content.notes.append(f"has the {kind} set {name!r}, which is left out: export it as facet cells")
            continue
        chosen = tree.data(each).ravel().astype(int)
        if np.any((chosen < 0) | (chosen >= len(members[kind]))):
            raise damaged(f"the set {name!r} has a {kind} that the file lacks")
        chosen = members[kind][chosen]
        if (group := next((group for group in content.groups if group.name == name), None)) is None:
            group = Group(name)  # Each piece has its share of a set.
            content.groups.append(group)
        if kind == "cell":
            group.elements = concatenated([group.elements, chosen])
        else:
            group.nodes = concatenated([group.nodes, chosen])


def _physical_names(tree: Tree, grid: Element) -> dict[str, tuple[int, int]]:
    """meshio keeps Gmsh's names as XML in the text of an Information."""
    texts = [(each.text or "").strip() for each in tree.children(grid, "Information")]
    etree = package("lxml.etree", "lxml")
    parser = etree.XMLParser(resolve_entities=False)
    roots = [etree.fromstring(text.encode(), parser) for text in texts if "<map" in text]
    entries = [entry for root in roots for entry in root.iter("map")]
    return {entry.get("key"): (int(entry.text), int(entry.get("dim"))) for entry in entries if entry.get("dim")}


def _add_elements(content: Content, topology: Element, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    kind = setting(topology, "TopologyType", "Type")
    if kind.endswith("mesh"):
        raise Refusal(_NO_GRID)
    if not tags.are_whole(values):
        raise damaged("its topology has numbers that are not whole")
    values = values.astype(np.int64)
    parts = []
    for shape, rows in _runs(values.ravel()) if kind == "mixed" else [_uniform(topology, kind, values)]:
        rows = rows - int(topology.get("BaseOffset", 0))
        if np.any((rows < 0) | (rows >= len(nodes))):
            raise damaged("an element has a node that the file lacks")
        parts.append(content.add(shape, nodes[rows]))
    return concatenated(parts)


def _shape(kind: str, size: int | None) -> tuple[Shape, int]:
    if kind == "polygon" and size in (3, 4):
        return TRIANGLE if size == 3 else QUADRILATERAL, size
    for shape, own, names in _TYPES.values():
        if kind in names.split():
            if size not in (None, own):
                raise unsupported(f"{kind} with {size} nodes")
            return shape, own
    raise unsupported(kind)


def _uniform(topology: Element, kind: str, values: np.ndarray) -> tuple[Shape, np.ndarray]:
    stated = int(topology.get("NodesPerElement", 0)) or None
    shape, size = _shape(kind, values.shape[1] if values.ndim == 2 and values.shape[1] > 1 else stated)
    if values.size % size:
        raise damaged(f"its topology has {values.size} numbers, which do not make elements of {size}")
    if topology.get("Order", "").split() not in ([], list(map(str, range(size)))):
        raise Refusal("has a topology with an Order of its own, which is not read: write the nodes in XDMF's order")
    return shape, values.reshape(-1, size)


def _runs(values: np.ndarray) -> Iterator[tuple[Shape, np.ndarray]]:
    """The runs of equal elements in a mixed topology, where each starts with its code."""
    numbers = values.tolist()
    start = 0
    while start < len(numbers):
        code = numbers[start]
        header = numbers[start : start + 1 + (code in _COUNTED)]
        if code in _COUNTED:
            shape, size = _shape(_COUNTED[code], header[-1])
        elif code in _TYPES:
            shape, size, _ = _TYPES[code]
        else:
            raise unsupported({7: "pyramid", 8: "prism", 16: "polyhedron"}.get(code, f"{code} of XDMF"))
        end = start
        while numbers[end : end + len(header)] == header:
            end += len(header) + size
        if end > len(numbers):
            raise damaged("its topology ends within an element")
        yield shape, values[start:end].reshape(-1, len(header) + size)[:, len(header) :]
        start = end
