"""Choices among the sites of a mesh that do not depend on the partition."""

import numpy as np
from mpi4py import MPI

from ..observables.sites import Sites

_TIE = 1e-7  # Relative. Scores this near are equal but for the solvers' errors.


class Places:
    """Arrays are by `keys`, of which several ranks may hold one. Without sites, there is one place."""

    def __init__(self, sites: Sites | None) -> None:
        self.sites = sites
        self.comm = sites.comm if sites else MPI.COMM_SELF
        self.keys = sites.keys if sites else np.zeros(1, dtype=np.uint64)

    def largest(self, values: np.ndarray) -> float:
        return self.comm.allreduce(float(np.nanmax(values, initial=-np.inf)), op=MPI.MAX)

    def largest_by_row(self, table: np.ndarray) -> np.ndarray:
        result = table.max(axis=1, initial=-np.inf)
        self.comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
        return result

    def best_key(self, scores: np.ndarray) -> tuple[int, float]:
        """The key with the highest score, and that score."""
        top = self.largest(scores)
        tied = self.keys[scores >= top - (_TIE * abs(top) if np.isfinite(top) else 0.0)].tolist()
        return self.comm.allreduce(min(tied, default=2**64), op=MPI.MIN), top

    def best(self, scores: np.ndarray) -> tuple[int | None, float]:
        """Likewise, with the site as a `Pin` has it."""
        key, top = self.best_key(scores)
        return key if self.sites else None, top

    def at(self, values: np.ndarray, site: int | None) -> np.ndarray:
        """One site's entries along the first axis, on every rank."""
        own = values[self.keys == np.uint64(site or 0)]
        return next(each[0] for each in self.comm.allgather(own[:1]) if len(each))

    def gathered(self, table: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The keys and the rows of these sites on every rank, each once and by rising key."""
        parts = self.comm.allgather((self.keys[chosen], table[chosen]))
        keys, first = np.unique(np.concatenate([each[0] for each in parts]), return_index=True)
        return keys, np.concatenate([each[1] for each in parts])[first]

    def lowest(self, scores: np.ndarray, count: int) -> np.ndarray:
        """Whether a site is among so many with the lowest finite scores, or ties with them."""
        own = np.argsort(scores)[:count]
        values = np.sort(self.gathered(scores, own[np.isfinite(scores[own])])[1])[:count]
        return scores <= (values[-1] + _TIE * abs(values[-1]) if len(values) else -np.inf)

    def at_random(self, is_eligible: np.ndarray, count: int) -> np.ndarray:
        """Whether a site is among so many that are drawn from these. The keys are hashes."""
        return self.lowest(np.where(is_eligible, (self.keys >> np.uint64(24)).astype(float), np.inf), count)
