"""The nodes of Lagrange spaces: positions, weights, and names that do not depend on the partition."""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..support import hashing
from .internals import interpolate_largest
from .spaces import Mesh, Space, cell_space

_GRID = 2.0**24
_OFF_GRID = 0.3819660113  # Keeps round coordinates away from the points where rounding flips.


def node_positions(space: Space) -> np.ndarray:
    """One row per owned node. On a periodic seam, the largest of the node's coordinates."""
    element = space.ufl_element()
    scalar = element.sub_elements[0] if space.value_shape else element
    positions = fd.Function(fd.VectorFunctionSpace(space.mesh(), scalar))
    x = fd.SpatialCoordinate(space.mesh())
    interpolate_largest(x, positions)
    return positions.dat.data_ro.reshape(-1, len(x)).copy()


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    corners = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    low, high = corners.min(axis=0, initial=np.inf), corners.max(axis=0, initial=-np.inf)
    mesh.comm.Allreduce(MPI.IN_PLACE, low, op=MPI.MIN)
    mesh.comm.Allreduce(MPI.IN_PLACE, high, op=MPI.MAX)
    return low, high


def grid_places(mesh: Mesh, positions: np.ndarray) -> np.ndarray:
    """Positions as fractions of the bounding box, rounded so that all partitions agree to the last bit."""
    low, high = bounding_box(mesh)
    return np.floor((positions - low) / np.where(high > low, high - low, 1.0) * _GRID + _OFF_GRID) / _GRID


def entry_keys(space: Space) -> np.ndarray:
    """A hash of position and component for each owned entry, and of the cell too in a DG space."""
    mesh, positions = space.mesh(), node_positions(space)
    if space.finat_element.is_dg():
        cells = cell_space(space, positions.shape[1:])
        centres = fd.Function(cells).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.reshape(-1, positions.shape[1])
        positions = (positions + np.repeat(centres, len(positions) // max(len(centres), 1), axis=0)) / 2
    places = (grid_places(mesh, positions) * _GRID).astype(np.int64)
    return hashing.mix(hashing.mix(*places.T)[:, None], np.arange(space.block_size)).ravel()


def lumped_weights(space: Space, measure: ufl.Measure) -> np.ndarray:
    """Positive quadrature weights at the entries: the mass matrix's diagonal, scaled to the right total.

    Entries that the measure does not reach get exactly zero.
    """
    form = fd.inner(fd.TrialFunction(space), fd.TestFunction(space))
    diagonal, whole = (fd.assemble(form * each, diagonal=True).dat.data_ro.ravel() for each in (measure, fd.dx))
    size, volume = (fd.assemble(fd.Constant(1.0) * each(domain=space.mesh())) for each in (measure, fd.dx))
    weights = np.where(diagonal / size > 1e-14 * whole / volume, diagonal, 0.0)
    return weights * size * space.block_size / space.comm.allreduce(weights.sum())
