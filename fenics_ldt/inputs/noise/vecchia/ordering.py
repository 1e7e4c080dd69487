"""The order in which points get their values: coarse to fine, and then in groups that can be drawn at once.

Halving boxes approximate the maximin ordering (Guinness, 2018), in which each point is the farthest from all before it.
The groups play the part of the supernodes of Schaefer, Katzfuss and Owhadi (2021).
"""

from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np

from ....support import hashing
from .points import OFF_GRID

_WIDENING = 1.2  # Of a group's box, from one try to the next. Small steps overshoot the wanted crowd less.

Stage = list[np.ndarray]
"""Groups of points, of which none borders on another."""


class Level(NamedTuple):
    """Points about `size` apart, in random order."""

    size: float
    points: np.ndarray


def _boxes(places: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Each place's box: its integer coordinates, and its number, which is in random order."""
    corners = np.floor(places / size + OFF_GRID).astype(np.int64)
    return corners, np.unique(hashing.mix(*corners.T), return_inverse=True)[1]


def levels(places: np.ndarray, known: np.ndarray) -> list[Level]:
    """For halving box sizes, the most central point of every box that has none yet."""
    is_taken = np.zeros(len(places), dtype=bool)
    is_taken[known] = True
    size = np.ptp(places, axis=0).max() or 1.0
    found = []
    while not is_taken.all():
        size /= 2
        corners, boxes = _boxes(places, size)
        free = np.flatnonzero(~np.isin(boxes, boxes[is_taken]))
        offsets = places[free] / size + OFF_GRID - corners[free] - 0.5
        free = free[np.argsort((offsets**2).sum(axis=1))]
        new = free[np.unique(boxes[free], return_index=True)[1]]
        is_taken[new] = True
        if len(new):
            found.append(Level(size, new))
    return found


def split(order: list[Level], most: int) -> tuple[np.ndarray, list[Level]]:
    """The first points, and the levels of the rest."""
    first = np.empty(0, dtype=int)
    rest = []
    for size, points in order:
        room = most - len(first)
        first = np.concatenate([first, points[:room]])
        if len(points) > room:
            rest.append(Level(size, points[room:]))
    return first, rest


def tiers(order: list[Level], known: int) -> list[list[Level]]:
    """Runs of levels, after each of which the points at least double. So work on all tiers is twice the last's."""
    ends = known + np.cumsum([len(level.points) for level in order])
    found: list[list[Level]] = []
    top = inf
    for level, end in zip(reversed(order), reversed(ends), strict=True):
        if 2 * end <= top:
            found.insert(0, [])
            top = end
        found[0].insert(0, level)
    return found


def stages(places: np.ndarray, known: np.ndarray, tier: list[Level], crowd: int) -> list[Stage]:
    """A group is a level's part of a box that holds about `crowd` points so far.

    Boxes are coloured by the parity of their coordinates, and each colour of a level is a stage.
    """
    axes = places.shape[1]
    taken = known
    found = []
    for size, new in tier:
        taken = np.concatenate([taken, new])
        for step in count():
            corners, boxes = _boxes(places[taken], 2 * size * _WIDENING**step)
            own = boxes[-len(new) :]
            if np.bincount(boxes)[own].mean() >= min(crowd, len(taken) / 2**axes):
                break
        corners = corners[-len(new) :]
        by_place = np.lexsort(corners.T)
        colours = (corners[by_place] % 2) @ 2 ** np.arange(axes)
        for colour in np.unique(colours):
            members = by_place[colours == colour]
            found.append(np.split(new[members], np.flatnonzero(np.diff(own[members])) + 1))
    return found
