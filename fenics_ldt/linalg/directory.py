"""A distributed hash table: each key has a home rank that answers for it, so no rank holds all keys."""

import numpy as np
from mpi4py import MPI

from ..support import hashing
from ..support.parallel import on_any_rank


def _by_home(comm: MPI.Comm, keys: np.ndarray) -> list[np.ndarray]:
    """The indices of the keys that each rank is the directory for."""
    homes = (hashing.mix(keys) % np.uint64(comm.size)).astype(int)
    return np.split(np.argsort(homes, kind="stable"), np.cumsum(np.bincount(homes, minlength=comm.size))[:-1])


def look_up(comm: MPI.Comm, keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The row of `values` for each wanted key, on whichever rank it is. No rank holds all keys."""
    offers = comm.alltoall([(keys[part], values[part]) for part in _by_home(comm, keys)])
    known, rows = (np.concatenate(parts) for parts in zip(*offers, strict=True))
    order = np.argsort(known)
    asked = _by_home(comm, wanted)
    questions = comm.alltoall([wanted[part] for part in asked])
    if on_any_rank(comm, not np.array_equal(np.sort(np.concatenate(questions)), np.unique(known))):
        raise ValueError("its noise entries are not this model's")
    known = known[order]
    answers = comm.alltoall([rows[order[np.searchsorted(known, each)]] for each in questions])
    result = np.empty((len(wanted), values.shape[1]), dtype=values.dtype)
    result[np.concatenate(asked)] = np.concatenate(answers)
    return result


def repeats(comm: MPI.Comm, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each key: how often it occurs on all ranks, and which of these occurrences it is."""
    parts = _by_home(comm, keys)
    received = comm.alltoall([keys[part] for part in parts])
    _, kinds, counts = np.unique(np.concatenate(received), return_inverse=True, return_counts=True)
    places = np.argsort(np.argsort(kinds, kind="stable")) - (np.cumsum(counts) - counts)[kinds]
    answers = np.split(np.column_stack([counts[kinds], places]), np.cumsum(list(map(len, received)))[:-1])
    result = np.empty((len(keys), 2), dtype=int)
    result[np.concatenate(parts)] = np.concatenate(comm.alltoall(answers))
    return result[:, 0], result[:, 1]
