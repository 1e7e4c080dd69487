"""Element shapes, and where their nodes lie. A node is written as the corners whose mean it is."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Shape:
    name: str
    dimension: int
    corners: int
    gmsh_type: int
    sides: tuple[tuple[int, ...], ...] = ()
    orderings: tuple[str, ...] = ()
    """The nodes of second order after the corners, as the formats order them. The first is ours."""

    @property
    def nodes(self) -> list[tuple[int, ...]]:
        return [(corner,) for corner in range(self.corners)] + list(digits("".join(self.orderings[:1])))

    @property
    def sizes(self) -> set[int]:
        """The node counts of the linear, serendipity and full quadratic element."""
        return {self.corners, sum(len(node) <= 2 for node in self.nodes), len(self.nodes)}

    def weights(self) -> np.ndarray:
        """The matrix that takes the corners to all nodes of an element with straight sides."""
        return np.array([[(corner in node) / len(node) for corner in range(self.corners)] for node in self.nodes])


def digits(text: str) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(map(int, word)) for word in text.split())


_RINGS = "01 12 23 03 45 56 67 47 04 15 26 37"
POINT = Shape("point", 0, 1, 15)
LINE = Shape("line", 1, 2, 1, digits("0 1"), ("01",))
TRIANGLE = Shape("triangle", 2, 3, 2, digits("01 12 20"), ("01 12 02", "12 02 01"))
QUADRILATERAL = Shape("quadrilateral", 2, 4, 3, digits("01 12 23 30"), ("01 12 23 03 0123",))
TETRAHEDRON = Shape("tetrahedron", 3, 4, 4, digits("013 123 032 021"), ("01 12 02 03 13 23", "01 12 02 03 23 13"))
HEXAHEDRON = Shape(
    "hexahedron",
    3,
    8,
    5,
    digits("0154 1265 2376 0473 0321 4567"),
    (
        f"{_RINGS} 0347 1256 0145 2367 0123 4567 01234567",  # VTK and XDMF
        "01 12 23 03 45 56 67 47 04 15 37 26 0347 1256 0145 2367 0123 4567 01234567",  # VTK 8's Lagrange cell
        f"{_RINGS} 0123 0145 1256 2367 0347 4567 01234567",  # MED
        f"{_RINGS} 01234567 0123 4567 0145 1256 2367 0347",  # Abaqus
        "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",  # Gmsh
        "01 12 23 03 04 15 26 37 45 56 67 47 01234567 0123 4567 0347 1256 0145 2367",  # Exodus
    ),
)
SHAPES = (POINT, LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON)


def in_our_order(shape: Shape, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Reorder elements of second order. Their geometry tells the ordering, as converters often keep a foreign one."""
    size = nodes.shape[1]
    if size == shape.corners:
        return nodes
    candidates = [[0, 1, 2], [0, 2, 1]] if shape is LINE else []
    for ordering in shape.orderings:
        theirs = shape.nodes[: shape.corners] + list(digits(ordering))
        candidates.append([theirs.index(node) for node in shape.nodes[:size]])
    sample = points[nodes[:: len(nodes) // 1000 + 1]]

    def misfit(order: list[int]) -> float:
        places = sample[:, order]
        return float(np.sum((places - shape.weights()[:size] @ places[:, : shape.corners]) ** 2))

    return nodes[:, min(candidates, key=misfit)]


def completed(shape: Shape, places: np.ndarray) -> np.ndarray:
    """The places of all quadratic nodes, with the centres that serendipity elements leave out."""
    given = shape.nodes[: places.shape[1]]
    rows = list(np.eye(len(given)))
    for centre in shape.nodes[len(given) :]:
        edge_weight = 2 / len(centre)
        rows.append(np.array([(set(node) <= set(centre)) * (edge_weight if node[1:] else -0.25) for node in given]))
    return np.array(rows) @ places
