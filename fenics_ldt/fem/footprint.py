"""About the memory that a problem on a space takes, from its size alone, and the default solver that follows."""

from math import log2

from ..support.memory import memory_per_rank, require_memory
from ..support.options import Options
from .direct import BYTES_PER_ENTRY
from .pointwise import is_nodal
from .spaces import Space, mesh_of

_CELLS_PER_ROW = {1: 1.5, 2: 2.0, 3: 2.7}  # By dimension: a row's entries, over those of one cell's.
_MATRICES = 2.5  # The assembled one, the solver's and the preconditioner's, in blocks where they can be.
_BYTES_PER_UNKNOWN = 1000  # For vectors, Functions, maps and the mesh.
_FILL_IN_3D = 0.2  # Times n^(1/3): the entries of a cube's Cholesky factor, over its matrix's. A plate has fewer.
_FILL_IN_2D = 0.3  # Times log2 n, likewise.
_LEAST_FILL = 2.0  # As of a slender part. Only what cannot hold so much is refused.
_FACTORS_SHARE = 0.5  # Of a rank's memory. MUMPS's fronts and the rest of the model need as much again.
_MULTIGRID_SIZE = 20_000  # In 3D. From here on a factorisation costs more than the solves that it serves.


def matrix_entries(space: Space) -> float:
    per_cell = sum(part.block_size * part.finat_element.space_dimension() for part in space)
    return _CELLS_PER_ROW[mesh_of(space).topological_dimension] * per_cell * space.dim()


def model_bytes(space: Space, is_factorised: bool, growth: float, row_growth: float = 1.0) -> float:
    """On each rank. The unknowns and the entries of a row are taken to grow by these factors."""
    matrices = BYTES_PER_ENTRY * matrix_entries(space) * row_growth
    own = matrices * (1 + _fill(space, growth) if is_factorised else _MATRICES)
    return growth * (own + _BYTES_PER_UNKNOWN * space.dim()) / space.comm.size


def _fill(space: Space, growth: float = 1.0) -> float:
    size = growth * space.dim()
    dimension = mesh_of(space).topological_dimension
    return max(_FILL_IN_3D * size ** (1 / 3) if dimension == 3 else _FILL_IN_2D * log2(size) * (dimension - 1), 1.0)


def factors_fit(space: Space) -> bool:
    needed = BYTES_PER_ENTRY * matrix_entries(space) * _fill(space) / space.comm.size
    return needed <= _FACTORS_SHARE * memory_per_rank(space.comm)


def suits_multigrid(space: Space) -> bool:
    """One continuous Lagrange field, in two or three dimensions."""
    is_lagrange = len(space) == 1 and is_nodal(space) and not space.finat_element.is_dg()
    return is_lagrange and mesh_of(space).topological_dimension > 1 and not space.boundary_set


def is_left_to_default(options: Options) -> bool:
    """Whether the user has said nothing of the linear solver but, perhaps, how exactly it should work or report."""
    neutral = ("ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor", "ksp_converged_reason", "ksp_view")
    chosen = ("ksp_", "pc_", "mat_", "vec_", "pmat_")
    return not any(name.startswith(chosen) and not name.startswith(neutral) for name in options.values)


def takes_multigrid(space: Space, options: Options, is_steady: bool, is_singular: bool) -> bool:
    """Time steps use each factorisation many times, so they keep it as long as it fits."""
    if space.dim() < _MULTIGRID_SIZE or is_singular or not (is_left_to_default(options) and suits_multigrid(space)):
        return False
    return (is_steady and mesh_of(space).topological_dimension == 3) or not factors_fit(space)


def require_room_for_solver(space: Space, options: Options, is_multigrid: bool) -> None:
    """By the least that such a problem can take."""
    if space.dim() < _MULTIGRID_SIZE or options.values.get("mat_type") == "matfree":
        return
    is_factorised = is_left_to_default(options) and not is_multigrid
    matrices = 1 + _LEAST_FILL if is_factorised else _MATRICES if is_multigrid else 1.5
    needed = (
        matrices * BYTES_PER_ENTRY * matrix_entries(space) + _BYTES_PER_UNKNOWN * space.dim() / 2
    ) / space.comm.size
    remedy = "use more nodes, a coarser mesh or a lower degree" + ", or pass an iterative solver" * is_factorised
    require_memory(needed, memory_per_rank(space.comm), f"A problem with {space.dim():,} unknowns", remedy)
