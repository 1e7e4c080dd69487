"""A discrete Dirac delta: the Riesz representer of point evaluation on piecewise polynomials."""

import firedrake as fd
import numpy as np
import ufl

from ..errors import ModelError
from ..fem.reference import ReferenceElement
from ..fem.spaces import Mesh, degree_of, lagrange
from ..support.parallel import pooled
from .curved import lies_on_true_surface

_ON_CELL = 1e-9  # In reference coordinates. A point so near a cell is on it, but for rounding.
_NEAR_CELL = 0.02  # A point may lie this far outside any cell, and further where the true surface curves away.
_NEWTON_STEPS = 20  # To invert a cell's map. One is exact on a straight simplex, and a curved cell needs a few.
_LOCATED = 1e-13  # A step in reference coordinates that is rounding alone.
_FAR_FROM_CELL = 2  # In reference coordinates. An iterate so far out shows that the point is in another cell.


def _by_cell(expression: ufl.core.expr.Expr, mesh: Mesh, degree: int) -> np.ndarray:
    """Values at each cell's equispaced nodes, as (cell, node, component)."""
    space = lagrange(mesh, "DG", degree, expression.ufl_shape, "equispaced")
    size = lagrange(mesh, "DG", degree).finat_element.space_dimension()
    values = fd.Function(space).interpolate(expression).dat.data_ro
    return values.reshape(-1, size, int(np.prod(expression.ufl_shape)))


def _locate(element: ReferenceElement, nodes: np.ndarray, point: np.ndarray) -> dict[int, tuple[float, np.ndarray]]:
    """For each cell near the point: the point's distance from it, and its reference coordinates by Gauss-Newton."""
    low = nodes.min(axis=1)
    high = nodes.max(axis=1)
    extent = (high - low).max(axis=1, keepdims=True)
    found = {}
    for cell in np.flatnonzero(((low - extent / 4 <= point) & (point <= high + extent / 4)).all(axis=1)):
        reference = element.centre.copy()
        corners = nodes[cell] - point
        for _ in range(_NEWTON_STEPS):
            jacobian = element.gradients(reference) @ corners
            step = np.linalg.lstsq(jacobian.T, element.values(reference) @ corners, rcond=None)[0]
            reference -= step
            if np.abs(step).max() < _LOCATED or element.distance(reference) > _FAR_FROM_CELL:
                break
        off_surface = np.linalg.norm(element.values(reference) @ corners) / extent[cell, 0]
        found[int(cell)] = element.distance(reference) + off_surface, reference
    return found


def _is_on_true_surface(mesh: Mesh, element: ReferenceElement, nodes: np.ndarray, point: np.ndarray) -> bool:
    feet = []
    for cell, (_, reference) in _locate(element, nodes, point).items():
        way_in = (reference + share * (element.centre - reference) for share in np.linspace(0, 1, 201))
        foot = element.values(next(each for each in way_in if element.distance(each) < _ON_CELL)) @ nodes[cell]
        feet.append((np.linalg.norm(foot - point), foot, _NEAR_CELL * np.ptp(nodes[cell], axis=0).max()))
    _, foot, slack = min(pooled(mesh.comm, feet), key=lambda each: each[0], default=(0, None, 0))
    return foot is not None and lies_on_true_surface(mesh, point, foot, slack)


def dirac(mesh: Mesh, point: np.ndarray, degree: int) -> tuple[ufl.core.expr.Expr, ufl.Measure]:
    """A weight and a measure such that q * weight * measure is q(point), for q of this degree.

    On a face or vertex, it is the mean over the cells that meet there, also across a periodic seam.
    """
    if len(point) != mesh.geometric_dimension:
        raise ModelError(f"`point` has {len(point)} coordinates: pass {mesh.geometric_dimension}, as the mesh has.")
    degree = max(degree, degree_of(mesh.coordinates))
    space = lagrange(mesh, "DG", degree, variant="equispaced")
    element = ReferenceElement(space)
    nodes = _by_cell(fd.SpatialCoordinate(mesh), mesh, degree)
    inverse_mass = np.linalg.inv(element.mass(2 * degree))
    delta = fd.Function(space)
    weight = delta / abs(fd.JacobianDeterminant(mesh))
    measure = fd.dx(domain=mesh, degree=2 * degree)

    def place(images: list[np.ndarray]) -> float:
        found: dict[int, tuple[float, np.ndarray]] = {}
        for image in images:
            for cell, hit in _locate(element, nodes, image).items():
                found[cell] = min(hit, found.get(cell, hit), key=lambda each: each[0])
        nearest = min(mesh.comm.allgather(min((distance for distance, _ in found.values()), default=np.inf)))
        cells = {cell: at for cell, (distance, at) in found.items() if distance <= nearest + _ON_CELL}
        count = mesh.comm.allreduce(len(cells))
        table = delta.dat.data.reshape(-1, element.size)
        for cell, reference in cells.items():
            table[cell] = inverse_mass @ element.values(reference) / count
        return nearest

    if place([point]) > _NEAR_CELL and not _is_on_true_surface(mesh, element, nodes, point):
        raise ModelError(f"`point` {point.tolist()} is outside the mesh: move it into the domain.")
    if mesh.coordinates.function_space().finat_element.is_dg():
        place(_periodic_images(mesh, weight, measure))
    return weight, measure


def _periodic_images(mesh: Mesh, weight: ufl.core.expr.Expr, measure: ufl.Measure) -> list[np.ndarray]:
    """The point's coordinates in each cell that has all the vertices whose hats reach it."""
    hats = fd.FunctionSpace(mesh, "CG", 1)
    barycentric = fd.Function(hats, val=fd.assemble(weight * fd.TestFunction(hats) * measure).dat.data_ro_with_halos)
    shares = _by_cell(barycentric, mesh, 1)
    nodes = _by_cell(fd.SpatialCoordinate(mesh), mesh, 1)
    touching = np.abs(shares.sum(axis=(1, 2)) - 1) < _ON_CELL
    return [image for images in mesh.comm.allgather((shares * nodes).sum(axis=1)[touching]) for image in images]
