"""Runs numbered batches of samples over ranks and ensemble groups, and adds them up in order."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice
from math import ceil, sqrt
from typing import Any

import numpy as np
from mpi4py import MPI

from ..files.journal import Journal
from ..seam.earlier_fields import open_task
from ..seam.fingerprint import recognise
from ..seam.model import Model
from ..seam.sampler import Sampler
from ..support.accuracy import accuracy
from ..support.checks import FilePath
from ..support.failures import collective_errors
from ..support.options import logged
from ..support.parallel import on_any_rank, pooled
from ..support.progress import Phase

_SAME_WITNESS = 1e-7  # Relative. Direct solvers on two partitions agree better.
_SECONDS_PER_ROUND = 1.0  # Long beside the exchange that ends a round, and short beside a run.


@dataclass
class Tally:
    """Sums over samples. Weighted sums are logs, since weights may be far below 1e-308."""

    hits: Any = 0
    failures: int = 0
    log_sums: Any = -np.inf
    """Of the hits' weights, of their squares, and of the failed samples' weights."""
    first_hits: list[list[float]] = field(default_factory=list)
    """Batch, place in the batch, and log weight."""
    witness: float | None = None
    """The first sample's observable, by which a restart recognises the model."""
    rows: list[list[float]] = field(default_factory=list)
    """Results that are kept one by one, in order."""

    def add(self, other: "Tally", keep: int) -> None:
        self.hits = np.add(self.hits, other.hits)
        self.failures += other.failures
        self.log_sums = np.logaddexp(self.log_sums, other.log_sums)
        self.first_hits += other.first_hits[: keep - len(self.first_hits)]
        self.rows += other.rows
        self.witness = other.witness if self.witness is None else self.witness


def open_sampling(
    output: FilePath | None, model: Model, groups: MPI.Comm, task: str, eps: float, *arguments: object
) -> Journal:
    """The journal of a sampling task, unless another model has written to it."""
    with collective_errors(groups):
        journal = open_task(output, model, task, *arguments)
        if groups.rank == 0:
            recognise(model, journal, "model", "tally", sqrt(eps))
    return journal


@logged("Sampling")
def run_batches(
    sampler: Sampler,
    samples: int,
    batch: Callable[[int, int], Tally],
    groups: MPI.Comm,
    journal: Journal,
    keep: int = 0,
    name: str = "sampling",
) -> Tally:
    """`batch(number, size)` depends on its number alone, so the sum does not depend on who ran it."""
    teams = sampler.teams
    worker = groups.rank * teams.size + teams.rank
    workers = groups.size * teams.size

    def run(number: int) -> Tally:
        return batch(number, min(sampler.batch_size, samples - number * sampler.batch_size))

    total = Tally()
    done = 0
    with collective_errors(groups):
        saved = journal.read("tally") if groups.rank == 0 else None
        slack = max(_SAME_WITNESS, 100 * accuracy().solves)
        if saved and not np.isclose(batch(0, 1).witness or 0.0, saved["tally"]["witness"], slack, 0, equal_nan=True):
            raise journal.foreign("its first sample gives another value of the observable")
    if saved := groups.bcast(saved):
        total = Tally(**saved["tally"])
        done = saved["done"]
        if saved.get("batch_size") or not sampler.is_compiled:  # Release 0.1 took the others' samples singly.
            sampler.batch_size = saved.get("batch_size", 1)
    count = ceil(samples / sampler.batch_size)
    ahead: dict[int, Tally] = {}
    with Phase(name) as phase:
        while done < count:
            # A round ends by the clock, so that a slow worker leaves its batches to be shared out again.
            deadline = time.monotonic() + _SECONDS_PER_ROUND
            results = []
            waiting = (number for number in range(done, count) if number not in ahead)
            with collective_errors(groups), collective_errors(teams):
                for number in islice(waiting, worker, None, workers):
                    results.append((number, run(number)))
                    if on_any_rank(sampler.team, time.monotonic() > deadline):
                        break
            ahead.update(pooled(groups, pooled(teams, results)))
            while done in ahead:
                total.add(ahead.pop(done), keep)
                done += 1
            found = f"of {samples}" if total.rows else f"samples, {np.max(total.hits)} hits"
            phase.update(done / count, f"{min(done * sampler.batch_size, samples)} {found}")
            if groups.rank == 0 and (done == count or journal.due()):
                journal.write("tally", {"tally": vars(total), "done": done, "batch_size": sampler.batch_size})
    return total
