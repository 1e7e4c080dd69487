"""The choice of the Riccati recursion's rank: it rises until the error is small enough."""

from collections.abc import Iterator
from math import expm1

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ModelError
from ..files.journal import Journal
from ..models.base import Model
from ..models.dynamic import DynamicModel
from ..models.field_model import FieldModel
from ..support.progress import report
from . import riccati
from .low_rank import LowRankSweep, columns_needed, low_rank_sweep

FIRST_RANK = 8
_COPIES = 16  # Of each column, during a step.
_FAR = 30  # From an error of so many tolerances, doubling the rank would not do.


def fits(model: FieldModel, rank: int) -> bool:
    return _COPIES * columns_needed(model, rank) <= model.room_for_columns()


def cost(model: FieldModel, rank: int) -> float:
    """Of a sweep, in Hessian actions."""
    return model.column_cost() * columns_needed(model, rank)


def require_markov(model: DynamicModel) -> None:
    if not model.is_markov:
        raise ModelError(
            "The Riccati recursion follows the state alone, so it does not serve `random`, Coloured noise or At: "
            "use the default route, by eigenvalues."
        )


def require_suitable(model: Model) -> None:
    if not isinstance(model, DynamicModel):
        raise ModelError(f"determinant='riccati' needs time steps, which a {type(model).__name__} lacks: leave it out.")
    require_markov(model)
    if not isinstance(model, FieldModel):
        riccati.require_room(model)
    else:
        require_room(model, FIRST_RANK)


def require_room(model: FieldModel, rank: int) -> None:
    if not fits(model, rank):
        raise ModelError(
            f"The Riccati recursion at rank {rank} needs room for {_COPIES * columns_needed(model, rank)} states "
            "beside the trajectory: raise the model's `memory`, or estimate with determinant='eigenvalues'."
        )


class RankAdaptation:
    """Works at the model's present point. `groups` must be numbered alike."""

    def __init__(self, model: FieldModel, multiplier: float, noise: PETSc.Vec, seed: int, groups: MPI.Comm) -> None:
        self._model = model
        self._multiplier = multiplier
        self._noise = noise
        self._seed = seed
        self._groups = groups
        self.rank = 0
        self.spent = 0.0
        self.is_out_of_memory = False
        self.last: LowRankSweep | None = None

    def sweep(self, rank: int) -> LowRankSweep:
        self.rank = rank
        self.last = low_rank_sweep(self._model, self._multiplier, self._noise, rank, self._seed, self._groups)
        self._model.counts["Hessian actions"] += round(cost(self._model, rank))
        return self.last

    def rising(self, tolerance: float, budget: float, journal: Journal, name: str) -> Iterator[tuple[float, float]]:
        """Pairs of log det and its error, until C meets `tolerance`, or memory or the `budget` of actions runs out."""
        model = self._model
        choices = [FIRST_RANK]
        while rank := next((each for each in choices if cost(model, each) <= budget and fits(model, each)), 0):
            entry = self._groups.bcast(journal.read(f"{name}-riccati-{rank}"))
            if entry is None:
                entry = {"result": self.sweep(rank)[:2]}
                journal.write(f"{name}-riccati-{rank}", entry)
            value, error = entry["result"]
            report(f"Riccati at rank {rank}: log det = {value:.5g} +- {error:.2g}")
            self.spent += cost(model, rank)
            yield value, error
            excess = expm1(min(error / 2, 700)) / tolerance
            budget = budget - cost(model, rank)
            if excess <= 1 or rank > max(model.state_size, *model.layout.columns):
                return
            # A long stride must leave the means for one more.
            is_far = excess > _FAR and cost(model, 4 * rank) + cost(model, 8 * rank) <= budget
            choices = [factor * rank // 2 for factor in (8, 4, 3) if factor < 8 or is_far]
        self.is_out_of_memory = not fits(model, choices[-1])
