"""Richardson (1911) extrapolation of f(h) = f(0) + c h^p, with the grid convergence index of Roache (1998).

With r the ratio of the last two spacings, and the order p observed on three levels::

    f(0) = f(h) + (f(h) - f(r h)) / (r^p - 1),    error = safety factor * |f(0) - f(h)|.
"""

from collections.abc import Sequence
from math import nan
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

_LOWEST_ORDER = 0.5  # Below this the levels count as not converging: the correction grows without bound as p falls.
_HIGHEST_ORDER = 12.0  # Closes the root finder's bracket. At such an order the correction is negligible.
_HIGHEST_TRUSTED_ORDER = 2.5  # The schemes are mostly of order 2. A higher one may come from two errors that cancel.
_SAFETY = 1.25  # Roache's factor where three levels give the order.
_BLIND_SAFETY = 3.0  # Roache's factor where the order is assumed.


class Limit(NamedTuple):
    """The value at h = 0, its error bar, and the observed order if there is one."""

    value: float
    error: float
    order: float = nan
    is_regular: bool = True
    """False if the values oscillate or diverge."""


def extrapolate(values: Sequence[float], resolutions: Sequence[float], noise: float) -> Limit:
    """The limit from the last two or three values, at 1 / h = `resolutions`. A change below `noise` gives no order."""
    changes = np.diff(values[-3:])
    spacings = resolutions[-1] / np.array(resolutions[-3:], dtype=float)
    last = float(changes[-1])

    def correction(order: float) -> float:
        return last / float(spacings[-2] ** order - 1)

    def excess(order: float) -> float:
        """The ratio of the two changes that this order predicts, less the observed one."""
        return float(np.divide(*np.diff(spacings**order)) - changes[0] / last)

    if not spacings[-2] > 1:
        return Limit(values[-1], _BLIND_SAFETY * float(np.abs(changes).max()), is_regular=False)
    if len(changes) == 1:  # Most errors here are of second order, but the bar also covers one of first order.
        return Limit(values[-1] + correction(2), max(_BLIND_SAFETY * abs(correction(2)), abs(correction(1))))
    expected = float(abs(changes[0]) / spacings[-2] ** 2)  # The last change may be small by chance.
    if abs(last) <= noise:
        return Limit(values[-1], max(abs(last), expected))
    if not spacings[0] > spacings[1] or excess(_LOWEST_ORDER) > 0:
        shrinks = spacings[0] > spacings[1] and abs(last) < abs(changes[0]) / 2
        size = max(abs(last), expected) if shrinks else float(np.abs(changes).max())
        return Limit(values[-1], _BLIND_SAFETY * size, is_regular=bool(shrinks))
    order = brentq(excess, _LOWEST_ORDER, _HIGHEST_ORDER) if excess(_HIGHEST_ORDER) > 0 else _HIGHEST_ORDER
    if order > _HIGHEST_TRUSTED_ORDER:
        return Limit(values[-1] + correction(order), max(abs(last), expected), order)
    return Limit(values[-1] + correction(order), _SAFETY * abs(correction(order)), order)
