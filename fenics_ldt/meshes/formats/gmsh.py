"""Gmsh's formats 2.2 and 4.1. PETSc's reader and meshio's both lose groups that overlap or have signs."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..content import Content, Group, Numbering, Refusal, concatenated, damaged, unsupported
from ..shapes import HEXAHEDRON, LINE, QUADRILATERAL, SHAPES, TETRAHEDRON, TRIANGLE, Shape
from .common import by_value, decoded
from .gmsh_sections import INT, REAL, SIZE, Sections, Stream

_TYPES = {shape.gmsh_type: (shape, shape.corners) for shape in SHAPES} | {
    8: (LINE, 3),
    9: (TRIANGLE, 6),
    10: (QUADRILATERAL, 9),
    11: (TETRAHEDRON, 10),
    12: (HEXAHEDRON, 27),
    16: (QUADRILATERAL, 8),
    17: (HEXAHEDRON, 20),
}
_NAME = re.compile(rb'(?m)^\s*(\d)[ \t]+-?(\d+)\s+(?:"(.*)"|(\S+))')
_Members = dict[tuple[int, int], list[np.ndarray]]
"""Elements by the dimension and id of their physical group."""


def read(path: Path) -> Content:
    sections = Sections(path)
    old = sections.version < 4
    numbers, points = (_nodes_2 if old else _nodes_4)(sections.stream("Nodes"))
    content = Content(points)
    numbering = Numbering(numbers)
    members = (_elements_2 if old else _elements_4)(sections, content, numbering)
    for pairs in _periodic_pairs(sections):
        content.periodic.update(numbering(pairs[numbering.has(pairs).all(axis=1)]).tolist())
    for dimension, tag, quoted, bare in _NAME.findall(sections.body("PhysicalNames"))[::-1]:
        key = int(dimension), int(tag)
        group = Group(
            decoded(quoted or bare, content.notes), key[1], concatenated(members.pop(key, [])), dimension=key[0]
        )
        content.groups.append(group)
    content.groups += [Group(None, tag, concatenated(parts), dimension=each) for (each, tag), parts in members.items()]
    return content


def _element_type(code: int) -> tuple[Shape, int]:
    if code in _TYPES:
        return _TYPES[code]
    if code in (6, 7, 13, 14, 18, 19):
        raise unsupported("prism" if code in (6, 13, 18) else "pyramid")
    if code in (34, 35, 69, 140):
        raise unsupported("polygon" if code in (34, 69) else "polyhedron")
    if 20 <= code < 140:
        raise Refusal("has elements of third or higher order: mesh it again with `gmsh -order 2`")
    raise damaged(f"{code} is no element type")


def _nodes_2(stream: Stream) -> tuple[np.ndarray, np.ndarray]:
    count = stream.leading_count()
    if order := stream.byte_order:
        records = stream.records(np.dtype([("number", order + INT), ("place", order + REAL, 3)]), count)
        numbers = records["number"]
        points = records["place"]
    else:
        table = stream.take(REAL, 4 * count).reshape(-1, 4)
        numbers = table[:, 0]
        points = table[:, 1:]
    stream.finish()
    return numbers, points


def _nodes_4(stream: Stream) -> tuple[np.ndarray, np.ndarray]:
    numbers = []
    points = [np.empty((0, 3))]
    blocks, total = stream.take(SIZE, 4)[:2].tolist()
    for _ in range(blocks):
        dimension, _, parametric = stream.take(INT, 3).tolist()
        count = stream.one()
        width = 3 + dimension * bool(parametric)
        numbers.append(stream.take(SIZE, count))
        points.append(stream.take(REAL, count * width).reshape(count, width)[:, :3])
    stream.finish()
    if total != sum(map(len, numbers)):
        raise damaged(f"$Nodes claims {total} nodes, but holds {sum(map(len, numbers))}")
    return concatenated(numbers), np.concatenate(points)


def _alike(values: np.ndarray, width: int, columns: slice) -> np.ndarray:
    """The leading rows that agree with the first in these columns."""
    rows = values[: len(values) // width * width].reshape(-1, width)
    count = 1
    while count < len(rows):
        if len(other := np.flatnonzero((rows[count : 8 * count, columns] != rows[0, columns]).any(axis=1))):
            return rows[: count + other[0]]
        count *= 8
    return rows


def _runs_2(stream: Stream) -> Iterator[tuple[Shape, np.ndarray, np.ndarray]]:
    """Runs of elements of one type: their shape, tags and nodes."""
    left = stream.leading_count()
    values = stream.rest()
    while len(values) >= 3:
        first, second, tags = values[:3].tolist()
        shape, size = _element_type(first if stream.byte_order else second)
        if tags < 0 or tags > len(values):
            break
        if not stream.byte_order:
            rows = _alike(values, 3 + tags + size, slice(1, 3))
        elif second == 1:  # Gmsh repeats the header for each element.
            rows = _alike(values, 4 + tags + size, slice(0, 3))
        else:
            values = values[3:]
            if not 0 <= second * (1 + tags + size) <= len(values):
                break
            rows = values[: second * (1 + tags + size)].reshape(-1, 1 + tags + size)
        values = values[rows.size :]
        left = left - len(rows)
        if not len(rows):
            break
        yield shape, rows[:, -size - tags : -size], rows[:, -size:]
    if left or len(values):
        raise damaged("$Elements does not hold as many elements as it claims")


def _elements_2(sections: Sections, content: Content, numbering: Numbering) -> _Members:
    members: _Members = defaultdict(list)
    for shape, tags, nodes in _runs_2(sections.stream("Elements")):
        elements = content.add(shape, numbering(nodes))
        if tags.shape[1]:
            for tag, part in by_value(np.abs(tags[:, 0]), elements).items():
                members[shape.dimension, tag].append(part)
    return members


def _entities(stream: Stream) -> dict[tuple[int, int], set[int]]:
    """The physical ids of each entity. A sign only gives its orientation in the group."""
    groups = {}
    for dimension, count in enumerate(stream.take(SIZE, 4).tolist()):
        for _ in range(count):
            tag = stream.one(INT)
            stream.take(REAL, 6 if dimension else 3)
            groups[dimension, tag] = set(np.abs(stream.take(INT, stream.one())).tolist())
            if dimension:
                stream.take(INT, stream.one())
    return groups


def _elements_4(sections: Sections, content: Content, numbering: Numbering) -> _Members:
    entities = _entities(sections.stream("Entities")) if sections.body("Entities") else {}
    content.dimension = max((dimension for dimension, _ in entities), default=None)
    members: _Members = defaultdict(list)
    stream = sections.stream("Elements")
    blocks, total = stream.take(SIZE, 4)[:2].tolist()
    for _ in range(blocks):
        dimension, entity, code = stream.take(INT, 3).tolist()
        shape, size = _element_type(code)
        nodes = stream.take(SIZE, stream.one() * (1 + size)).reshape(-1, 1 + size)[:, 1:]
        elements = content.add(shape, numbering(nodes))
        for tag in entities.get((dimension, entity), ()):
            members[shape.dimension, tag].append(elements)
    stream.finish()
    if total != content.count:
        raise damaged(f"$Elements claims {total} elements, but holds {content.count}")
    return members


def _periodic_pairs(sections: Sections) -> Iterator[np.ndarray]:
    if not (body := sections.body("Periodic")):
        return
    old = sections.version < 4
    stream = Stream("Periodic", re.sub(rb"Affine.*", b"", body)) if old else sections.stream("Periodic")
    for _ in range(stream.one()):
        stream.take(INT, 3)
        if not old:
            stream.take(REAL, stream.one())
        yield stream.take(SIZE, 2 * stream.one()).reshape(-1, 2)
