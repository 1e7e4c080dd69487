"""The exact trace and square trace of the Hessian, for models with a small state."""

from collections.abc import Iterable, Iterator
from itertools import groupby, islice

import numpy as np

from ..adjoint.sde.stacks import StackedSteps
from ..adjoint.sweeps import LinearStep

_BATCH_ENTRIES = 100_000  # Of the steps that NumPy takes at once: few calls, on arrays that stay in the cache.


def hessian_traces(steps: Iterable[LinearStep]) -> tuple[float, float]:
    """tr H and tr H^2 of the observable's Hessian, by Lyapunov recursions over the steps.

    With G the map from the noise to the state, one recursion carries the covariance G G^T, and the
    other the weighted covariance G H G^T, where H holds the curvature of the earlier steps.
    """
    trace = square_trace = 0.0
    covariances = weighted_covariances = np.zeros((1, 1, 1))
    for transitions, curvatures in _batches(steps):
        n = transitions.shape[1]
        by_state = transitions[:, :, :n]
        by_noise = transitions[:, :, n:]
        covariances = _recursion(by_state, by_noise @ _transposed(by_noise), covariances[-1])
        joint = np.tile(np.eye(transitions.shape[2]), (len(transitions), 1, 1))
        joint[:, :n, :n] = covariances[:-1]
        weighted_covariances = _recursion(
            by_state, _congruence(transitions @ joint, curvatures), weighted_covariances[-1]
        )
        weighted = curvatures @ joint
        trace += np.einsum("kii->", weighted)
        square_trace += np.vdot(weighted, _transposed(weighted)) + 2 * np.vdot(
            curvatures[:, :n, :n], weighted_covariances[:-1]
        )
    return trace, square_trace


def _batches(steps: Iterable[LinearStep]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The stacked transitions and curvatures of consecutive steps of one width."""
    if isinstance(steps, StackedSteps):
        for transitions, curvatures, _ in steps.stacks:
            length = 1 + _BATCH_ENTRIES // curvatures[0].size
            for first in range(0, len(curvatures), length):
                yield transitions[first : first + length], curvatures[first : first + length]
        return
    for width, group in groupby(steps, key=lambda step: len(step.curvature)):
        while batch := list(islice(group, 1 + _BATCH_ENTRIES // width**2)):
            yield np.array([step.transition for step in batch]), np.array([step.curvature for step in batch])


def _recursion(maps: np.ndarray, sources: np.ndarray, start: np.ndarray) -> np.ndarray:
    """All X_k of X_(k+1) = A_k X_k A_k^T + S_k. Merging pairs of steps avoids a Python loop over them."""
    result = np.empty((len(maps) + 1, *maps.shape[1:]))
    result[0] = start
    if len(maps) > 1:
        merged_sources = _congruence(maps[1::2], sources[:-1:2]) + sources[1::2]
        result[::2] = _recursion(maps[1::2] @ maps[:-1:2], merged_sources, start)
    result[1::2] = _congruence(maps[::2], result[:-1:2]) + sources[::2]
    return result


def _congruence(maps: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return maps @ matrices @ _transposed(maps)


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matrices.swapaxes(1, 2))
