"""Lagrange cells above second order. Firedrake and DOLFINx write them for a field's sake, mostly on straight meshes."""

import numpy as np
from scipy.linalg import orth

from ..content import Refusal, unsupported
from ..shapes import LINE, Shape

_STRAIGHT = 1e-6  # Relative to the cell's size. Writers of text keep about as many digits.
_NEWTON_STEPS = 5  # One is exact on a simplex or an edge. On a warped face, they converge quadratically.
_ZERO_WEIGHT = 1e-9  # A corner with less weight at a node is not of that node's edge or face.
_OVERHANG = 0.01  # A weight further below zero puts a node beyond its corners, where the cell would fold.
_DIFFERENCE = 1e-3  # The map has degree three at most, so this central difference is all but exact.


def lowered(shape: Shape, nodes: np.ndarray, points: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    """The corners, if they tell all of the geometry. `lattice` has the nodes' places in the reference cell."""
    size = nodes.shape[1]
    if size in (shape.corners, len(shape.nodes)):
        return nodes
    if len(lattice) != size:
        raise unsupported(f"Lagrange {shape.name} with {size} nodes")
    if shape is LINE:
        nodes = _ends_first(nodes, points)
    lattice = lattice[:, : shape.dimension]
    corners = points[nodes[:, : shape.corners]].astype(float)
    rounding = 4 * np.finfo(np.result_type(points, np.float32)).eps * np.abs(corners).max(axis=(1, 2))
    tolerance = _STRAIGHT * np.ptp(corners, axis=1).max(axis=1) + rounding
    for node in range(shape.corners, size):
        if not _lies_on_entity(lattice[: shape.corners], lattice[node], corners, points[nodes[:, node]], tolerance):
            raise Refusal(
                f"has curved cells of third or higher order, with {size} nodes: write the mesh with a field of degree 2"
            )
    return nodes[:, : shape.corners]


def _ends_first(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """VTK has the ends first, but Firedrake lists a line's nodes from one end to the other."""
    places = points[nodes]
    along = np.einsum("cnx,cx->cn", places, places[:, 1] - places[:, 0])
    order = np.argsort(along, axis=1)[:, [0, -1, *range(1, nodes.shape[1] - 1)]]
    return np.take_along_axis(nodes, order, axis=1)


def _weights(vertices: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The linear or multilinear shape functions, at each of these places in the reference cell."""
    if len(vertices) == vertices.shape[1] + 1:
        return np.column_stack([1 - places.sum(axis=1), places])
    return np.prod(np.where(vertices > 0.5, places[:, None], 1 - places[:, None]), axis=2)


def _lies_on_entity(
    vertices: np.ndarray, start: np.ndarray, corners: np.ndarray, targets: np.ndarray, tolerance: np.ndarray
) -> bool:
    """Whether a node lies on the straight edge, face or cell that it belongs to, in every cell.

    DOLFINx spaces nodes unevenly, so Gauss-Newton slides the reference place along that entity.
    """
    entity = vertices[_weights(vertices, start[None])[0] > _ZERO_WEIGHT]
    directions = orth((entity - entity[0]).T).T
    places = np.tile(start, (len(corners), 1))

    def mapped(reference: np.ndarray) -> np.ndarray:
        return np.einsum("ck,ckx->cx", _weights(vertices, reference), corners)

    for _ in range(_NEWTON_STEPS + 1):
        misfit = targets - mapped(places)
        if np.all(np.abs(misfit).max(axis=1) <= tolerance):
            return bool(np.all(_weights(vertices, places) > -_OVERHANG))
        differences = [mapped(places + step) - mapped(places - step) for step in _DIFFERENCE * directions]
        jacobians = np.stack(differences, axis=2) / (2 * _DIFFERENCE)
        places = places + np.einsum("cdx,cx->cd", np.linalg.pinv(jacobians), misfit) @ directions
    return False
