"""About the memory that a problem on a space takes, from its size alone."""

from .direct import BYTES_PER_ENTRY
from .spaces import Space, mesh_of

_CELLS_PER_ROW = {1: 1.5, 2: 2.2, 3: 2.8}  # By dimension: a row's entries, over those of one cell's.
_MATRICES = 2.5  # The matrix, the preconditioner's copy, and its coarse levels.
_BYTES_PER_UNKNOWN = 1000  # For vectors, Functions, maps and the mesh.


def matrix_entries(space: Space) -> float:
    per_cell = sum(part.finat_element.space_dimension() for part in space)
    return _CELLS_PER_ROW[mesh_of(space).topological_dimension] * per_cell * space.dim()


def model_bytes(space: Space, growth: float = 1.0, row_growth: float = 1.0) -> float:
    """On each rank, with multigrid. The unknowns and the entries of a row may be taken to grow by these factors."""
    matrices = _MATRICES * BYTES_PER_ENTRY * matrix_entries(space) * row_growth
    return growth * (matrices + _BYTES_PER_UNKNOWN * space.dim()) / space.comm.size
