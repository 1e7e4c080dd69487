"""Estimates over a range of thresholds."""

from collections.abc import Sequence
from dataclasses import asdict
from math import exp, log
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import ConvergenceError, DegenerateInstantonError, Error, warn_accuracy
from ..files import exports
from ..laplace.determinant.eigenvalues import require_room
from ..laplace.event import tail_sign
from ..laplace.settings import Settings
from ..models.base import Model, require_model
from ..models.ensemble import across_groups
from ..support import checks
from ..support.failures import collective_errors, portable
from ..support.parallel import share
from ..support.progress import report
from .driver import run_estimate, settings_from
from .result import Estimate

_COLUMNS = ("rate", "multiplier", "determinant", "prefactor", "prefactor_error")


class Sweep(Sequence):
    """Estimates in the order of `z`. A threshold that failed holds None, and its error is in `failures`."""

    def __init__(self, z: np.ndarray, outcomes: dict[float, Estimate | Error], comm: MPI.Comm) -> None:
        self.z = z
        self.failures = {level: each for level, each in outcomes.items() if isinstance(each, Error)}
        self._estimates = [each if isinstance(each := outcomes[level], Estimate) else None for level in z.tolist()]
        self._comm = comm

    def __len__(self) -> int:
        return len(self._estimates)

    def __getitem__(self, index: Any) -> Any:
        return self._estimates[index]

    def _column(self, name: str) -> np.ndarray:
        return np.array([getattr(each, name) if each else np.nan for each in self])

    @property
    def rates(self) -> np.ndarray:
        return self._column("rate")

    @property
    def multipliers(self) -> np.ndarray:
        return self._column("multiplier")

    @property
    def prefactors(self) -> np.ndarray:
        return self._column("prefactor")

    def log_probabilities(self, eps: float = 1.0, method: str = "laplace") -> np.ndarray:
        return np.array([each.log_probability(eps, method) if each else np.nan for each in self])

    def probabilities(self, eps: float = 1.0, method: str = "laplace") -> np.ndarray:
        return np.array([each.probability(eps, method) if each else np.nan for each in self])

    def rows(self, eps: Any = ()) -> list[dict[str, Any]]:
        """The table of `to_csv`."""
        levels = np.atleast_1d(checks.finite_array("eps", eps)).tolist()
        rows = []
        for z, each in zip(self.z.tolist(), self, strict=True):
            row = {"z": z, **{name: getattr(each, name, None) for name in _COLUMNS}}
            for level in levels:
                logarithm = each and each.log_probability(level)
                row[f"probability(eps={level:g})"] = each and exp(logarithm)
                row[f"log10_probability(eps={level:g})"] = each and logarithm / log(10)
            rows.append({**row, "failure": str(self.failures.get(z, ""))})
        return rows

    def to_csv(self, path: Any, eps: Any = ()) -> None:
        """One row per threshold, with probabilities for each `eps`."""
        exports.write_csv(checks.file_path("path", path), self.rows(eps), self._comm)

    def __str__(self) -> str:
        lines = ["".join(f"{name:>16}" for name in ("z", *_COLUMNS))]
        for z, each in zip(self.z, self, strict=True):
            cells = [f"{getattr(each, name):16.6g}" for name in _COLUMNS] if each else [f"{'failed':>16}"]
            lines.append(f"{z:16.6g}" + "".join(cells))
        return "\n".join(lines)


def sweep(model: Model, zs: Any, *, output: Any = None, ensemble: Any = None, **options: Any) -> Sweep:
    """Estimates for all `zs`, each started from its neighbour nearer the noise-free value.

    The options are those of `estimate`. The groups of an `ensemble` share out the thresholds.
    """
    require_model(model)
    levels = checks.finite_vector("zs", list(zs) if hasattr(zs, "__next__") else zs)
    settings = settings_from(options)
    require_room(model, settings)
    with model.session():
        groups = across_groups(ensemble, model, levels, asdict(settings))
        origin = groups.bcast(model.noise_free_value())
        order = sorted(set(levels.tolist()), key=lambda z: (z < origin, abs(z - origin)))
        with collective_errors(groups):
            outcomes = _in_turn(model, order[share(groups, len(order))], origin, settings, output)
        for z, parcel in _from_other_groups(outcomes, model, groups):
            if isinstance(parcel, Error):
                outcomes[z] = parcel
            else:
                minima = [each.attached(model) for each in parcel[0]]
                outcomes[z] = Estimate(z, origin, minima, settings, parcel[1], model.parameters)
    table = Sweep(levels, outcomes, model.comm if ensemble is None else ensemble.global_comm)
    for z, failure in sorted(table.failures.items()):
        warn_accuracy(f"The sweep has no estimate for z = {z:g}. {failure}")
    return table


def _in_turn(
    model: Model, levels: list[float], origin: float, settings: Settings, output: Any
) -> dict[float, Estimate | Error]:
    outcomes: dict[float, Estimate | Error] = {}
    guesses: dict[float, list] = {1.0: [], -1.0: []}
    for z in levels:
        report(f"threshold z = {z:g}")
        try:
            sign = tail_sign(z, origin)
        except Error as error:
            outcomes[z] = error
            continue
        try:
            outcomes[z] = result = run_estimate(model, z, origin, settings, guesses[sign], output, MPI.COMM_SELF)
            guesses[sign] = result.noises
        except (ConvergenceError, DegenerateInstantonError) as error:
            outcomes[z] = error
    return outcomes


def _from_other_groups(
    outcomes: dict[float, Estimate | Error], model: Model, groups: MPI.Comm
) -> list[tuple[float, Any]]:
    def packed(outcome: Estimate | Error) -> Any:
        if isinstance(outcome, Estimate):
            return [each.detached(model.layout) for each in outcome.minima], outcome.counts
        return portable(outcome)

    if groups.size == 1:
        return []
    parcels = groups.allgather([(z, packed(outcome)) for z, outcome in outcomes.items()])
    return [pair for rank, pairs in enumerate(parcels) if rank != groups.rank for pair in pairs]
