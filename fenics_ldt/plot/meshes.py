"""Fields as values at the corners of cells, whole on every rank, and how those are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import firedrake as fd
import numpy as np
import pyadjoint
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from ufl.core.expr import Expr

from ..fem.nodes import grid_places
from ..fem.spaces import Mesh, lagrange
from ..support.parallel import joined

# A hexahedron's corners are numbered by three bits, one for each axis.
_FACES: dict[str, Sequence[Sequence[int]]] = {
    "tetrahedron": list(combinations(range(4), 3)),
    "hexahedron": [
        [corner for corner in range(8) if corner >> axis & 1 == side] for axis in range(3) for side in (0, 1)
    ],
}
# A triangle has one colour, so its edges are cut into up to this many parts to let the field vary across it.
_PARTS = 4
_MOST_TRIANGLES = 60_000  # Subdividing stops here: matplotlib's time grows with the count, and the gain hardly shows.
_LIGHT = (0.3, 0.6, 0.74)  # A unit vector in the camera's axes. It is oblique, so that a box's faces differ in shade.
# Shares of a face's brightness, which add up to 1. The ambient one keeps the colours of unlit faces readable.
_AMBIENT = 0.55
_DIFFUSE = 0.45


@dataclass
class Corners:
    mesh: Mesh
    positions: np.ndarray
    """By cell, corner and axis. On a line there are four corners, so that higher degrees show."""
    values: np.ndarray
    """By expression, cell and corner."""

    def along_line(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.positions.ravel(), kind="stable")
        return self.positions.ravel()[order], self.values.reshape(len(self.values), -1)[:, order]


class Sampling:
    """Evaluates expressions at each cell's corners, by interpolation into a discontinuous Lagrange space."""

    def __init__(self, mesh: Mesh) -> None:
        space = lagrange(mesh, "DG", 3 if mesh.geometric_dimension == 1 else 1, variant="equispaced")
        self._mesh = mesh
        self._target = fd.Function(space)
        self._count = space.finat_element.space_dimension()

    def values(self, expression: Expr) -> np.ndarray:
        with pyadjoint.stop_annotating():
            own = self._target.interpolate(expression).dat.data_ro.reshape(-1, self._count)
        return joined(self._mesh.comm, own.copy())

    def corners(self, values: Sequence[np.ndarray]) -> Corners:
        positions = np.stack(list(map(self.values, fd.SpatialCoordinate(self._mesh))), axis=2)
        return Corners(self._mesh, positions, np.array(values))


def camera(view: tuple[float, float]) -> np.ndarray:
    """The view matrix at an elevation and azimuth in degrees. Its rows point right, up and towards the viewer."""
    elevation, azimuth = np.radians(view)
    towards = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0.0])
    return np.array([right, np.cross(towards, right), towards])


def _triangles(polygons: np.ndarray) -> np.ndarray:
    return polygons if polygons.shape[1] == 3 else np.concatenate([polygons[:, :3], polygons[:, 1:]])


def _skin(corners: Corners, cells: np.ndarray) -> np.ndarray:
    """The boundary faces: those that belong to one cell alone."""
    faces = np.concatenate([cells[:, list(face)] for face in _FACES[corners.mesh.ufl_cell().cellname]])
    centres = grid_places(corners.mesh, faces[..., :3].mean(axis=1))
    _, first, counts = np.unique(centres, axis=0, return_index=True, return_counts=True)
    return faces[first[counts == 1]]


def _divided(triangles: np.ndarray, parts: int) -> np.ndarray:
    """Uniform subdivision of each triangle into parts^2, in barycentric coordinates."""
    upright = [[(i, j), (i + 1, j), (i, j + 1)] for i in range(parts) for j in range(parts - i)]
    inverted = [[(i + 1, j + 1), (i, j + 1), (i + 1, j)] for i in range(parts) for j in range(parts - i - 1)]
    shares = np.array(upright + inverted) / parts
    weights = np.concatenate([1 - shares.sum(axis=2, keepdims=True), shares], axis=2)
    return np.einsum("pcv,tvx->tpcx", weights, triangles).reshape(-1, 3, triangles.shape[2])


def _draw_solid(ax: Axes, triangles: np.ndarray, view: tuple[float, float]) -> ScalarMappable:
    """An orthographic view by the painter's algorithm, with flat Lambertian shading."""
    # This colour map has no dark end to hide the shading.
    colours = ScalarMappable(Normalize(triangles[..., 3].min(), triangles[..., 3].max()), "coolwarm")
    triangles = _divided(triangles, int(np.clip((_MOST_TRIANGLES / len(triangles)) ** 0.5, 1, _PARTS)))
    triangles = triangles[np.argsort(triangles[..., :3].mean(axis=1) @ camera(view)[2])]
    seen = triangles[..., :3] @ camera(view).T
    normals = np.cross(seen[:, 1] - seen[:, 0], seen[:, 2] - seen[:, 0])
    light = np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1).clip(1e-300)
    shades = colours.to_rgba(triangles[..., 3].mean(axis=1))[:, :3] * (_AMBIENT + _DIFFUSE * light.clip(0, 1)[:, None])
    ax.add_collection(PolyCollection(seen[..., :2], facecolors=shades, edgecolors=shades, linewidths=0.3))
    ax.set_axis_off()
    return colours


def draw(ax: Axes, corners: Corners, label: str, view: tuple[float, float], cut: np.ndarray | None) -> None:
    """Draw the first expression. A solid shows its surface, without the cells between `cut` and the viewer."""
    mesh = corners.mesh
    cells = np.concatenate([corners.positions, corners.values[0][..., None]], axis=2)
    if mesh.topological_dimension == 1:
        seen = cells[..., :3] @ camera(view)[:2].T if mesh.geometric_dimension == 3 else cells[..., :2]
        colours = ax.add_collection(LineCollection(seen, array=cells[..., -1].mean(axis=1), linewidths=3))
    elif mesh.geometric_dimension == 2:
        points = _triangles(cells).reshape(-1, 3)
        colours = ax.tripcolor(*points.T[:2], np.arange(len(points)).reshape(-1, 3), points[:, 2], shading="gouraud")
        ax.set(xlabel="$x$", ylabel="$y$")
    else:
        if cut is not None:
            axis = np.abs(towards := camera(view)[2]).argmax()
            depths = np.sign(towards[axis]) * (cells[..., axis].mean(axis=1) - cut[axis])
            cells = cells[depths <= max(depths.min(), 0)]
        colours = _draw_solid(ax, _triangles(_skin(corners, cells) if mesh.topological_dimension == 3 else cells), view)
    ax.set_aspect("equal")
    ax.autoscale_view()
    width, height = ax.dataLim.size
    ax.figure.colorbar(colours, ax=ax, label=label, location="bottom" if width > 2 * height else "right", shrink=0.8)
