"""How a trajectory is stored: with each step's matrices, as states, or by Revolve."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...errors import SolveFailure
from ...fem.direct import BYTES_PER_ENTRY
from ...fem.internals import owned_values
from ...fem.solvers import MatrixSolver
from ...support.memory import in_words, require_memory
from ..sweeps import step_sizes
from .equation import Equation

_OBJECT_BYTES = 2500
_SOLVER_BYTES = 30_000
_WORK_VECTORS = 30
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


def vectors_per_step(equation: Equation) -> int:
    """The states, tangents and adjoints of a stored step."""
    return 2 + (3 + bool(equation.explicit) + 2 * bool(equation.mass_term)) * len(equation.scheme.stages)


def choose_storage(equation: Equation, times: np.ndarray, budget: float, snapshots: int | None) -> Storage:
    """The fastest way that fits in `budget` bytes per rank. `snapshots` forces Revolve."""
    workspace = equation.workspace
    implicit = equation.implicit
    sizes = step_sizes(times)
    stages = len(equation.scheme.stages)
    steps = len(sizes)
    vector = 8 * workspace.comm.allreduce(workspace.prototype.local_size, op=MPI.MAX) + _OBJECT_BYTES
    matrix, solver, row_width = _solver_sizes(equation, float(times[0]), sizes[0])
    distinct = len(set(sizes.tolist())) if implicit.is_constant else 1
    cached = int(np.clip(budget / 2 // solver, 1, distinct))
    base = cached * solver + _WORK_VECTORS * vector
    factors_are_cached = implicit.is_constant and cached == distinct

    if snapshots is None:
        states = base + steps * vectors_per_step(equation) * vector
        derivatives = [implicit.drift.curvature]
        if equation.explicit:
            derivatives += [equation.explicit.jacobian, equation.explicit.curvature]
        if equation.mass_term:
            derivatives += [equation.mass_term.jacobian, *[equation.mass_term.curvature] * 2]
        matrices = steps * stages * matrix * sum(each is not None for each in derivatives)
        factors = 0 if implicit.is_constant else steps * stages * solver
        keeps_factors = factors_are_cached if implicit.is_constant else implicit.can_keep
        if keeps_factors and states + factors <= budget:
            if row_width <= _WIDEST_KEPT_ROW and states + factors + matrices <= budget:
                return Storage("matrices", states + factors + matrices, 0, True, True, cached)
            return Storage("matrices" if factors else "states", states + factors, 0, True, False, cached)
        if states <= budget:
            return Storage("states", states, cached_solvers=cached)
        remedy = "raise `memory`, use more ranks or choose an iterative solver"
        require_memory(base + 2 * vector, budget, "Even Revolve with one snapshot", remedy)
        snapshots = int((budget - base) // (2 * vector))
    snapshots = min(snapshots, max(steps - 1, 1))
    return Storage("revolve", base + 2 * vector * snapshots, snapshots, factors_are_cached, False, cached)


def _solver_sizes(equation: Equation, start: float, size: float) -> tuple[float, float, float]:
    """Bytes of a matrix and of a solver, and entries per row, from the first step's own matrix."""
    state = equation.workspace.vector()
    state.setArray(equation.initial.values() if equation.initial else owned_values(equation.initial_state))
    try:
        solver = equation.implicit.shared(state, start, equation.scheme.diagonal * size)
    except SolveFailure:  # Later matrices may be sound. If not, the forward solve will say so.
        solver = None
    assembled = solver.assembled if isinstance(solver, MatrixSolver) else equation.mass
    entries = assembled.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
    factor_entries = solver.factor_entries() if isinstance(solver, MatrixSolver) else 5 * entries
    factor_entries = equation.workspace.comm.allreduce(factor_entries, op=MPI.MAX)
    return (
        BYTES_PER_ENTRY * entries + 4 * _OBJECT_BYTES,
        BYTES_PER_ENTRY * (entries + factor_entries) + _SOLVER_BYTES,
        assembled.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] / state.size,
    )
