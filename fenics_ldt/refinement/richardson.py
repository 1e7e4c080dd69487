"""Richardson's extrapolation of f(h) = f(0) + c h^p, with the safety factors of Roache's grid convergence index."""

from collections.abc import Sequence
from math import nan
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

_LOWEST_ORDER = 0.5
_HIGHEST_ORDER = 12.0
_HIGHEST_TRUSTED_ORDER = 2.5  # A higher one may come from two errors that cancel.
_SAFETY = 1.25
_BLIND_SAFETY = 3.0


class Limit(NamedTuple):
    value: float
    error: float
    order: float = nan
    is_regular: bool = True
    """False if the values swing, or their changes do not shrink."""


def extrapolate(values: Sequence[float], resolutions: Sequence[float], noise: float) -> Limit:
    """From the last three values, at 1 / h = `resolutions`. Changes below `noise` mean nothing."""
    changes = np.diff(values[-3:])
    spacings = resolutions[-1] / np.array(resolutions[-3:], dtype=float)
    last = float(changes[-1])

    def rest(order: float) -> float:
        return last / float(spacings[-2] ** order - 1)

    def excess(order: float) -> float:
        return float(np.divide(*np.diff(spacings**order)) - changes[0] / last)

    if not spacings[-2] > 1:
        return Limit(values[-1], _BLIND_SAFETY * float(np.abs(changes).max()), is_regular=False)
    if len(changes) == 1:  # Most errors here are of second order, but the bar also covers one of first order.
        return Limit(values[-1] + rest(2), max(_BLIND_SAFETY * abs(rest(2)), abs(rest(1))))
    expected = float(abs(changes[0]) / spacings[-2] ** 2)  # The last change may be small by chance.
    if abs(last) <= noise:
        return Limit(values[-1], max(abs(last), expected))
    if not spacings[0] > spacings[1] or excess(_LOWEST_ORDER) > 0:
        shrinks = spacings[0] > spacings[1] and abs(last) < abs(changes[0]) / 2
        size = max(abs(last), expected) if shrinks else float(np.abs(changes).max())
        return Limit(values[-1], _BLIND_SAFETY * size, is_regular=bool(shrinks))
    order = brentq(excess, _LOWEST_ORDER, _HIGHEST_ORDER) if excess(_HIGHEST_ORDER) > 0 else _HIGHEST_ORDER
    if order > _HIGHEST_TRUSTED_ORDER:
        return Limit(values[-1] + rest(order), max(abs(last), expected), order)
    return Limit(values[-1] + rest(order), _SAFETY * abs(rest(order)), order)
