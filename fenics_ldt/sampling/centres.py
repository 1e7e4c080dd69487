"""The points around which lines are drawn, and each one's share of them."""

from dataclasses import dataclass, field, replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.special import log_ndtr, logsumexp

from ..files.journal import Journal
from ..laplace.minimum import Instanton, Minimum
from ..linalg.layout import NoiseLayout
from ..linalg.transfer import Parcel

_NOTABLE = 0.02  # A smaller eigenvalue adds nothing to the lines' variance.
_WIDEST = 0.9  # Three times the noise's width. The quadratic model does not hold further out.
_MOST_PAIRS = 32  # For each centre. The rest stays as the noise has it.
_EVEN_SHARE = 0.05  # Of the lines, for centres whose probability the formula underrates.
_BALANCING_STEPS = 20  # Of the shares. They only affect the variance, so a rough balance does.


@dataclass
class Centre:
    """An instanton, or any other point at which the event's boundary is about normal to the noise."""

    noise: PETSc.Vec
    slope: float
    """|grad F| there."""
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    vectors: list[PETSc.Vec] = field(default_factory=list)
    """Eigenpairs of A, if they are known."""
    log_factor: float = 0.0
    """By which the curvature changes its probability."""

    @staticmethod
    def at(instanton: Instanton) -> "Centre":
        return Centre(instanton.noise, instanton.noise.norm() / abs(instanton.multiplier))

    @staticmethod
    def of(minimum: Minimum) -> "Centre":
        curvature = minimum.curvature
        chosen = np.flatnonzero(np.abs(curvature.values[: len(curvature.vectors)]) > _NOTABLE)[:_MOST_PAIRS]
        return replace(
            Centre.at(minimum.instanton),
            values=np.minimum(curvature.values[chosen], _WIDEST),
            vectors=[curvature.vectors[index] for index in chosen],
            log_factor=-float(curvature.log_determinant().real) / 2,
        )


def log_masses(centres: list[Centre], products: np.ndarray) -> np.ndarray:
    """About each one's part of log P, from the centres' inner products in deviations.

    Centres that lie close together split one probability among them. So each part is divided by the mixture's density
    at its centre, relative to its own term there, until those agree.
    """
    squares = products.diagonal()
    own = log_ndtr(-np.sqrt(squares)) + [each.log_factor for each in centres]
    closeness = products - (squares[:, None] + squares) / 2
    # How much of centre i's own half-space the mixture's term j accounts for.
    logs = own.copy()
    for _ in range(_BALANCING_STEPS):
        logs += (own - logsumexp(logs + closeness, axis=1)) / 2
    return logs


def shares_of(logs: np.ndarray) -> np.ndarray:
    likely = np.exp(logs - logsumexp(logs))
    # By their roots, so that hundreds of negligible centres do not take the lines of a few that matter.
    return (1 - _EVEN_SHARE) * likely + _EVEN_SHARE * np.sqrt(likely) / np.sqrt(likely).sum()


def _flattened(centres: list[Centre]) -> tuple[list[list], list[PETSc.Vec]]:
    numbers = [[each.slope, each.values.tolist(), each.log_factor] for each in centres]
    return numbers, [vector for each in centres for vector in (each.noise, *each.vectors)]


def _rebuilt(numbers: list[list], vectors: list[PETSc.Vec]) -> list[Centre]:
    rest = iter(vectors)
    return [
        Centre(next(rest), slope, np.array(values), [next(rest) for _ in values], log_factor)
        for slope, values, log_factor in numbers
    ]


def of_first_group(centres: list[Centre], layout: NoiseLayout, groups: MPI.Comm) -> list[Centre]:
    if groups.size == 1:
        return centres
    numbers, vectors = _flattened(centres)
    numbers, parcel = groups.bcast((numbers, Parcel.of(layout, vectors)) if groups.rank == 0 else None)
    return centres if groups.rank == 0 else _rebuilt(numbers, parcel.vectors(layout))


def write_centres(journal: Journal, name: str, centres: list[Centre], record: dict[str, object]) -> None:
    numbers, vectors = _flattened(centres)
    journal.write(name, {**record, "centres": numbers}, {"vectors": vectors})


def centres_in(record: dict) -> list[Centre]:
    """`record` is read with its group "vectors"."""
    return _rebuilt(record["centres"], record["vectors"])
