"""What the changes from level to level say of the change that is left, with a bound on its error.

It is Richardson's extrapolation of c h^q with the observed order q. A sum of two orders looks like the higher one on
coarse levels, so the bound reaches to what a re-entrant corner or a crack would leave.
"""

from collections.abc import Sequence
from math import copysign, hypot
from typing import NamedTuple

from scipy.optimize import brentq

from .rungs import Change


class Orders(NamedTuple):
    lowest: float
    """Below it the levels count as not settling."""
    singular: float
    """That of a crack, or of Euler's scheme."""
    usual: float


# At a singularity, the order in 1 / degree is twice that in the cells' size (Babuska and Suri, 1987).
ORDERS = {"cells": Orders(0.35, 1.0, 2.0), "steps": Orders(0.3, 1.0, 2.0), "degree": Orders(0.7, 2.0, 4.0)}
OF_PEAKS = Orders(0.2, 0.5, 1.0)
"""For the steps of a maximum over time. That of a rough path is missed by the root of the step."""
_HIGHEST_ORDER = 20.0  # Closes the root finder's bracket. Nothing is left at such an order.
_UNTESTED = 0.5  # Of the extrapolation, if only one ratio of changes has shown the order.
_CONFIRMED = 0.2  # The least, if the level before led to the same limit.
SHARP = 0.15
"""Of a change. With more scatter, two limits may agree by chance."""
_BLIND = 1.5  # Times what the singular order leaves, if the changes show no order.
_BY_CHANCE = 0.25  # Of the change that the usual order predicts. Two errors may cancel on one level.
_UNSETTLED = 10.0  # Times a change that has not shrunk. It matters only if that is negligible.


class Remainder(NamedTuple):
    value: float
    error: float
    """Half the width of its interval."""
    is_settling: bool = True
    lean: float = 0.0
    """From the value to the middle of its interval."""


def left_over(spacings: Sequence[float], order: float) -> float:
    """The remainder, over the last change."""
    return 1 / ((spacings[-2] / spacings[-1]) ** order - 1)


def _ratio(spacings: Sequence[float], order: float) -> float:
    """Of the last change to the one before it."""
    first, second, third = (each**order for each in spacings[-3:])
    return (second - third) / (first - second)


def _extrapolated(before: float, last: float, spacings: Sequence[float], lowest: float) -> float:
    ratio = min(max(last / before, _ratio(spacings, _HIGHEST_ORDER)), _ratio(spacings, lowest))
    return last * left_over(spacings, brentq(lambda order: _ratio(spacings, order) - ratio, lowest, _HIGHEST_ORDER))


def _are_alike(before: Change, last: Change) -> bool:
    """Whether both have one sign, beyond their errors."""
    return before.value * last.value > 0 and all(abs(each.value) > each.error for each in (before, last))


def remainder(changes: Sequence[Change], spacings: Sequence[float], orders: Orders) -> Remainder:
    """`spacings` are the levels', and so one more than the `changes`."""
    last = changes[-1]
    size = abs(last.value) + last.error
    blind = _BLIND * size * left_over(spacings, orders.singular)
    if len(changes) == 1:
        return Remainder(last.value * left_over(spacings, orders.usual), blind)
    before = changes[-2]
    # Changes that alternate in sign need only shrink.
    slowest = _ratio(spacings, orders.lowest) if before.value * last.value > 0 else 1.0
    if abs(last.value) - last.error > slowest * (abs(before.value) + before.error):
        return Remainder(0.0, _UNSETTLED * size, is_settling=False)
    floor = _BY_CHANCE * abs(before.value) * _ratio(spacings, orders.usual)
    if not _are_alike(before, last):
        return Remainder(0.0, max(blind, floor))
    value = _extrapolated(before.value, last.value, spacings, orders.lowest)
    short = max(_UNTESTED * abs(value), floor)
    beyond = max(short, abs(last.value) * left_over(spacings, orders.singular) - abs(value))
    is_sharp = all(each.error < SHARP * abs(each.value) for each in changes[-3:])
    if len(changes) > 2 and is_sharp and _are_alike(changes[-3], before):
        earlier = _extrapolated(changes[-3].value, before.value, spacings[:-1], orders.lowest)
        drift = abs(last.value + value - earlier) * max(left_over(spacings, orders.singular), abs(value / last.value))
        short, beyond = (min(each, max(_CONFIRMED * abs(value), drift)) for each in (short, beyond))
    nudged = [
        _extrapolated(before.value + a * before.error, last.value + b * last.error, spacings, orders.lowest)
        for a, b in ((1, 0), (-1, 0), (0, 1), (0, -1))
    ]
    error = hypot((short + beyond) / 2, (nudged[0] - nudged[1]) / 2, (nudged[2] - nudged[3]) / 2)
    return Remainder(value, error, lean=copysign((beyond - short) / 2, value))
