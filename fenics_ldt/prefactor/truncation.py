"""The rank at which the Riccati recursion truncates its covariance: it rises until the error is small enough."""

from collections.abc import Iterator
from math import expm1

from ..errors import ModelError
from ..files.journal import Journal
from ..seam.ensemble import Teamwork
from ..seam.model import Model, Point
from ..support.progress import report
from .low_rank import LowRankSweep, columns_needed, low_rank_steps, low_rank_sweep

FIRST_RANK = 8
"""A sweep carries 12 probes in any case, so a lower rank would save little."""
_COPIES = 16  # Of each column, during a step.
_FAR = 30  # From an error of so many tolerances, doubling the rank would not do.


def fits(model: Model, rank: int) -> bool:
    return _COPIES * columns_needed(model, rank) <= low_rank_steps(model).room_for_columns()


def cost(model: Model, rank: int) -> float:
    """Of a sweep, in Hessian actions."""
    return low_rank_steps(model).column_cost() * columns_needed(model, rank)


def require_room(model: Model, rank: int) -> None:
    if not fits(model, rank):
        raise ModelError(
            f"The Riccati recursion at rank {rank} needs room for {_COPIES * columns_needed(model, rank)} states "
            "beside the trajectory: raise the model's `memory`, or estimate with determinant='eigenvalues'."
        )


class RankAdaptation:
    def __init__(self, point: Point, multiplier: float, seed: int, teamwork: Teamwork) -> None:
        self._point = point
        self._multiplier = multiplier
        self._seed = seed
        self._teamwork = teamwork
        self.rank = 0
        self.spent = 0.0
        self.is_out_of_memory = False
        self.last: LowRankSweep | None = None

    def at_rank(self, rank: int, journal: Journal, name: str) -> tuple[float, float]:
        """log det and its error, from the journal if it has them."""
        name = f"{name}-riccati-{rank}"
        entry = journal.read(name)
        with self._teamwork.task(name, self._multiplier) as groups:
            if entry := groups.bcast(entry):
                return entry["result"]
            self.rank = rank
            self.last = low_rank_sweep(self._point, self._multiplier, rank, self._seed, groups)
        self._point.model.counts["Hessian actions"] += round(cost(self._point.model, rank))
        journal.write(name, {"result": self.last[:2]})
        return self.last[:2]

    def rising(self, tolerance: float, budget: float, journal: Journal, name: str) -> Iterator[tuple[float, float]]:
        """Pairs of log det and its error, until C meets `tolerance`, or memory or the `budget` of actions runs out."""
        model = self._point.model
        choices = [FIRST_RANK]
        while rank := next((each for each in choices if cost(model, each) <= budget and fits(model, each)), 0):
            value, error = self.at_rank(rank, journal, name)
            report(f"Riccati at rank {rank}: log det = {value:.5g} +- {error:.2g}")
            self.spent += cost(model, rank)
            yield value, error
            excess = expm1(min(error / 2, 700)) / tolerance
            budget -= cost(model, rank)
            if excess <= 1 or rank > max(low_rank_steps(model).state_size, *model.layout.columns):
                return
            # Quadruple the rank only if the budget then still allows one more doubling.
            is_far = excess > _FAR and cost(model, 4 * rank) + cost(model, 8 * rank) <= budget
            choices = [factor * rank // 2 for factor in (8, 4, 3) if factor < 8 or is_far]
        self.is_out_of_memory = not fits(model, choices[-1])
