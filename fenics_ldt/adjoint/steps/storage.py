"""How a trajectory is stored: with each step's matrices, as states, or by Revolve."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from ...errors import SolveFailure
from ...fem.direct import BYTES_PER_ENTRY
from ...fem.internals import owned_values
from ...fem.multigrid import MultigridSolver
from ...fem.solvers import MatrixSolver
from ...support.memory import in_words, require_memory
from ...support.parallel import largest
from ..sweeps import step_sizes
from .equation import Equation

_OBJECT_BYTES = 2500  # What a PETSc vector takes beside its entries. On a small mesh, that is most of it.
SOLVER_BYTES = 30_000  # Likewise for a KSP with its preconditioner.
_WORK_VECTORS = 30  # An allowance for those of the steppers and of Newton's method.
_FILL = 5  # Entries of a solver for each of its matrix's, where it cannot be asked.
# Wider rows come from high orders in 3D, where a kernel applies a derivative faster than it assembles it.
_WIDEST_KEPT_ROW = 100


@dataclass(frozen=True)
class Storage:
    way: str
    """'matrices', 'states' or 'revolve'."""
    size: float
    """Estimated bytes per rank."""
    snapshots: int = 0
    keeps_factors: bool = False
    keeps_derivatives: bool = False
    cached_solvers: int = 1
    """For a constant matrix: how many step sizes keep their factors."""

    def __str__(self) -> str:
        kept = {"matrices": "states and matrices", "states": "states"}.get(self.way)
        return f"{kept or f'Revolve with {self.snapshots} snapshots'}, about {in_words(self.size)} per rank"


@dataclass(frozen=True)
class Sizes:
    """What the parts of a trajectory take, in bytes per rank."""

    steps: int
    base: float
    """What every way needs."""
    states: float
    """Of one step, with its tangents and adjoints."""
    factors: float | None
    """Of one step. None if they cannot be kept."""
    derivatives: float | None
    """Of one step, as matrices. None if they are not worth keeping."""
    snapshot: float
    revolve_keeps_factors: bool
    cached_solvers: int = 1


def fastest_storage(sizes: Sizes, budget: float, snapshots: int | None) -> Storage:
    """The fastest way that fits in `budget` bytes per rank. `snapshots` forces Revolve."""
    storage = partial(Storage, cached_solvers=sizes.cached_solvers)
    if snapshots is None:
        states = sizes.base + sizes.steps * sizes.states
        if sizes.factors is not None and (with_factors := states + sizes.steps * sizes.factors) <= budget:
            if sizes.derivatives is not None and (whole := with_factors + sizes.steps * sizes.derivatives) <= budget:
                return storage("matrices", whole, keeps_factors=True, keeps_derivatives=True)
            return storage("matrices" if sizes.factors else "states", with_factors, keeps_factors=True)
        if states <= budget:
            return storage("states", states)
        remedy = "raise `memory`, use more ranks or choose an iterative solver"
        require_memory(sizes.base + sizes.snapshot, budget, "Even Revolve with one snapshot", remedy)
        snapshots = int((budget - sizes.base) // sizes.snapshot)
    snapshots = min(snapshots, max(sizes.steps - 1, 1))
    return storage("revolve", sizes.base + sizes.snapshot * snapshots, snapshots, sizes.revolve_keeps_factors)


def vectors_per_step(equation: Equation) -> int:
    """The states, tangents and adjoints of a stored step."""
    return 2 + (3 + bool(equation.explicit) + 2 * bool(equation.mass_term)) * len(equation.scheme.stages)


def choose_storage(equation: Equation, times: np.ndarray, budget: float, snapshots: int | None) -> Storage:
    """`fastest_storage`, for the stages of a scheme. Up to half the budget goes to a constant matrix's factors."""
    workspace = equation.workspace
    implicit = equation.implicit
    lengths = step_sizes(times)
    stages = len(equation.scheme.stages)
    vector = 8 * largest(workspace.comm, workspace.prototype.local_size) + _OBJECT_BYTES
    matrix, solver, row_width = _solver_sizes(equation, float(times[0]), lengths[0])
    distinct = len(set(lengths.tolist())) if implicit.is_constant else 1
    cached = int(np.clip(budget / 2 // solver, 1, distinct))
    factors_are_cached = implicit.is_constant and cached == distinct
    can_keep_factors = factors_are_cached if implicit.is_constant else implicit.can_keep
    factors = 0 if implicit.is_constant else stages * solver
    derivatives = [implicit.drift.curvature]
    if equation.explicit:
        derivatives += [equation.explicit.jacobian, equation.explicit.curvature]
    if equation.mass_term:
        derivatives += [equation.mass_term.jacobian, *[equation.mass_term.curvature] * 2]
    matrices = stages * matrix * sum(each is not None for each in derivatives)
    sizes = Sizes(
        steps=len(lengths),
        base=cached * solver + _WORK_VECTORS * vector,
        states=vectors_per_step(equation) * vector,
        factors=factors if can_keep_factors else None,
        derivatives=matrices if row_width <= _WIDEST_KEPT_ROW else None,
        snapshot=2 * vector,
        revolve_keeps_factors=factors_are_cached,
        cached_solvers=cached,
    )
    return fastest_storage(sizes, budget, snapshots)


def _solver_sizes(equation: Equation, start: float, size: float) -> tuple[float, float, float]:
    """Bytes of a matrix and of a solver, and entries per row, from the first step's own matrix."""
    state = equation.workspace.vector()
    state.setArray(equation.initial.values() if equation.initial else owned_values(equation.initial_state))
    try:
        solver = equation.implicit.shared(state, start, equation.scheme.diagonal * size)
    except SolveFailure:  # Later matrices may be sound. If not, the forward solve will say so.
        solver = None
    assembled = solver.assembled if isinstance(solver, MatrixSolver | MultigridSolver) else equation.mass
    entries = assembled.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
    factor_entries = solver.factor_entries() if isinstance(solver, MatrixSolver | MultigridSolver) else _FILL * entries
    factor_entries = largest(equation.workspace.comm, factor_entries)
    return (
        BYTES_PER_ENTRY * entries + 4 * _OBJECT_BYTES,
        BYTES_PER_ENTRY * (entries + factor_entries) + SOLVER_BYTES,
        assembled.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] / state.size,
    )
