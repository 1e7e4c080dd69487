"""Recognising a model by what it does, which does not depend on how it is written or partitioned."""

from collections.abc import Sequence
from math import nan

import numpy as np

from ..errors import SolveFailure
from .base import Model

_STREAM = 13
_POINTS = 2
_SHRINKINGS = 6


def fingerprint(model: Model, amplitude: float = 1.0) -> list[float]:
    """F without noise, and at generic noises of this amplitude, which shrinks where the model fails."""

    def value_near(index: int) -> float:
        draw = model.layout.normal(_STREAM, index)
        for power in range(_SHRINKINGS):
            try:
                return model.value(model.layout.vector(draw * amplitude / 8**power))
            except SolveFailure:
                continue
        return nan

    return [model.noise_free_value(), *map(value_near, range(_POINTS))]


def same_fingerprint(first: Sequence[float], second: Sequence[float]) -> bool:
    """Whether they agree as well as solvers on two partitions do."""
    response = np.nanmax(np.abs(np.subtract(first, first[0])))
    return np.allclose(first, second, rtol=1e-9, atol=1e-6 * response, equal_nan=True)
