"""The whole determinant by the Riccati recursion, with its rank doubled until the error is small enough."""

from collections.abc import Iterator
from math import log

from petsc4py import PETSc

from ...errors import ModelError
from ...files.journal import Journal
from ...models.base import Model
from ...models.dynamic import DynamicModel
from ...models.spde import SPDE
from ..minimum import Instanton
from . import riccati
from .low_rank import columns_needed, low_rank_determinant

_FIRST_RANK = 8
_COPIES = 4  # Of each column, during a step.
_FEW_MODES = 32


def is_cheaper(model: Model) -> bool:
    """Whether the recursion costs less than eigenvalues and probes. It does where few modes drive stored steps."""
    is_suited = isinstance(model, SPDE) and max(model.layout.columns) <= _FEW_MODES and model.storage.way != "revolve"
    return is_suited and _fits(model, _FIRST_RANK)


def _fits(model: Model, rank: int) -> bool:
    return isinstance(model, SPDE) and _COPIES * columns_needed(model, rank) <= model.room_for_columns()


def require_suitable(model: Model) -> None:
    if not isinstance(model, DynamicModel):
        raise ModelError(f"determinant='riccati' needs time steps, which a {type(model).__name__} lacks: leave it out.")
    if not isinstance(model, SPDE):
        riccati.require_room(model)
    elif not _fits(model, _FIRST_RANK):
        raise ModelError(
            "determinant='riccati' stores every step's state and adjoint, even under Revolve, and they do not fit: "
            "raise the model's `memory`, or pass determinant='eigenvalues'."
        )


def whole_determinants(
    model: Model, multiplier: float, noise: PETSc.Vec, seed: int, budget: int, journal: Journal, name: str
) -> Iterator[tuple[float, float]]:
    """Ever better pairs of log det and its error, while memory and the `budget` of Hessian actions last."""
    if not isinstance(model, SPDE):
        assert isinstance(model, DynamicModel)
        instanton = Instanton(model, noise, 0.0, noise.norm() ** 2 / 2, multiplier, 0)
        yield log(riccati.solve_riccati(model, instanton).determinant), 0.0
        return
    rank = _FIRST_RANK
    while (budget := budget - columns_needed(model, rank)) >= 0 and _fits(model, rank):
        entry = journal.read(f"{name}-riccati-{rank}")
        if entry is None:
            entry = {"result": low_rank_determinant(model, multiplier, noise, rank, seed)}
            model.counts["Hessian actions"] += columns_needed(model, rank)  # A column takes the same solves.
            journal.write(f"{name}-riccati-{rank}", entry)
        yield entry["result"][0], entry["result"][1]
        rank *= 2
