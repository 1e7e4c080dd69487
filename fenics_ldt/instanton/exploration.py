"""Starts for further instantons, from forward solves and gradients alone.

A sample of strong noise that hits the event has a gradient that points towards its own way of failing.
Climbing from there, on the sphere of the best instanton, soon leads to a known one or to a new start.
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..errors import SolveFailure
from ..laplace.event import Event
from ..models.base import Model, Sampler
from ..support.parallel import pooled

_NEAR = 0.95  # The cosine beyond which two directions lead to one instanton.
_STRENGTHS = (0.4, 0.7, 1.0, 1.5)  # Times the best instanton's norm: its event is then 2.5 to 0.7 deviations out.
_SAMPLES_PER_STRENGTH = 12
_CLIMBS_PER_STRENGTH = 3
_MOST_TRIALS = 16
_TESTED_TRIALS = (3, 8)
_REACH = (1.0, 1.1, 1.25, 1.5)  # An instanton further out than this has more than twice the rate.
_WAYPOINTS = (0.1, 0.4, 0.75)
_MOST_REFLECTIONS = 8
_SMALLEST_REFLECTED_SHARE = 0.025

SAMPLES_PER_ROUND = len(_STRENGTHS) * _SAMPLES_PER_STRENGTH


class Samples:
    """Numbered samples of the noise at one strength, with their gains. A failed one has NaN."""

    def __init__(self, event: Event, sampler: Sampler, strength: float, count: int, *stream: int) -> None:
        self._sampler = sampler
        self._strength = strength
        self._stream = stream
        parts = np.array_split(np.arange(count), -(-count // sampler.batch_size))
        # Samples that make one batch are kept. More would take too much memory, so they are drawn again.
        self._kept = self._columns(parts[0]) if len(parts) == 1 else None
        batches = map(self._columns, parts) if self._kept is None else [self._kept]
        values = np.concatenate(list(map(sampler.values, batches)))
        self.gains: np.ndarray = sampler.teams.bcast(event.sign * (values - event.origin))
        self.hits = np.flatnonzero(self.gains >= event.goal)

    def _columns(self, labels: np.ndarray) -> np.ndarray:
        columns = self._sampler.layout.normals(labels, *self._stream)
        columns *= self._strength
        return columns

    def noise(self, index: int) -> PETSc.Vec:
        column = self._columns(np.array([index]))[:, 0] if self._kept is None else self._kept[:, index]
        return self._sampler.vector(column)

    def leading(self, count: int) -> list[int]:
        """The hits as they came, since the highest would all be of the steepest mode, and then the nearest misses."""
        order = np.argsort(-self.gains)
        misses = order[~np.isin(order, self.hits) & ~np.isnan(self.gains[order])]
        return [*self.hits, *misses][:count]


def is_near(noise: PETSc.Vec, others: list[PETSc.Vec]) -> bool:
    return any(noise.dot(other) > _NEAR * noise.norm() * other.norm() for other in others)


def reflections(noise: PETSc.Vec, model: Model) -> Iterator[PETSc.Vec]:
    """The noise with the sign of one of its strongest modes or entries turned, for each in turn.

    The first entries of a field's Cholesky factor are always strong, but no symmetry turns one alone. So they are
    tried only where solves are cheap.
    """
    layout = model.layout
    tables = layout.split(noise.array_r.copy())
    floor = _SMALLEST_REFLECTED_SHARE * noise.norm() ** 2
    weights = [
        (table**2).sum(axis=0) * (1.0 if entries is None or model.is_small else ~entries.are_cholesky())
        for table, entries in zip(tables, model.entries(), strict=True)
    ]
    strong = [
        (-round(weight / floor, 6), number, key)
        for number, block in enumerate(layout.blocks)
        for weight, key in zip(weights[number].tolist(), block.keys.tolist(), strict=True)
        if weight > floor
    ]
    for _, chosen, key in sorted(pooled(layout.comm, strong))[:_MOST_REFLECTIONS]:
        signs = [
            1 - 2 * ((number == chosen) & (block.keys == np.uint64(key))) for number, block in enumerate(layout.blocks)
        ]
        yield layout.vector(np.concatenate([(table * sign).ravel() for table, sign in zip(tables, signs, strict=True)]))


def rises_towards(event: Event, noise: PETSc.Vec, gain: float, instanton: PETSc.Vec) -> bool:
    """Whether the gain rises all along the sphere from `noise` towards the instanton, so that no valley parts them."""
    radius = noise.norm()
    end = instanton * (noise.norm() / instanton.norm())
    if noise.dot(end) < -0.5 * radius**2:
        return False
    for share in _WAYPOINTS:
        between = (1 - share) * noise + share * end
        before = gain
        gain = event.gain_or_nan(between * (radius / between.norm()))
        if not gain > before:
            return False
    return True


def first_hit(event: Event, noise: PETSc.Vec, radius: float) -> PETSc.Vec | None:
    """The least of a few multiples of `noise` that lies in the event, and close enough to matter beside `radius`."""
    for factor in _REACH:
        if factor * noise.norm() <= _REACH[-1] * radius * 1.001 and event.gain_or_nan(factor * noise) >= event.goal:
            return factor * noise
    return None


def is_another_mode(event: Event, noise: PETSc.Vec, instantons: list[PETSc.Vec]) -> bool:
    """Whether the event has a part near `noise` that the instantons do not explain. In a convex event it has none."""
    hit = first_hit(event, noise, min(each.norm() for each in instantons))
    return hit is not None and not any(
        hit.norm() >= 0.999 * each.norm()
        and all(event.gain_or_nan(share * hit + 1.001 * (1 - share) * each) >= event.goal for share in (0.5, 0.2, 0.8))
        for each in instantons
    )


class Explorer:
    """`known` are directions that need no further look. Each climb adds where it ended."""

    def __init__(self, event: Event, seed: int) -> None:
        self._event = event
        self._seed = seed
        self.known: list[PETSc.Vec] = []
        self.samples = self.hits = 0

    def starts(self, radius: float, *stream: int) -> Iterator[PETSc.Vec]:
        """One round of samples, for a best instanton of this norm."""
        sampler = self._event.model.sampler()
        count = max(_SAMPLES_PER_STRENGTH, min(sampler.batch_size, 64))
        for number, strength in enumerate(_STRENGTHS):
            samples = Samples(self._event, sampler, strength * radius, count, self._seed, *stream, number)
            self.samples = self.samples + count
            self.hits = self.hits + len(samples.hits)
            for index in samples.leading(_CLIMBS_PER_STRENGTH):
                try:
                    end = self._climb(samples.noise(index), radius, index in samples.hits)
                except SolveFailure:
                    continue
                if end is not None:
                    self.known.append(end)
                    hit = first_hit(self._event, end, radius)
                    if hit is not None or self._event.gain_or_nan(end) > self._event.goal / 2:
                        yield end if hit is None else hit

    def _rises(self, point: PETSc.Vec, gain: float) -> bool:
        return rises_towards(self._event, point, gain, max(self.known, key=lambda each: each.dot(point) / each.norm()))

    def _climb(self, sample: PETSc.Vec, radius: float, is_hit: bool) -> PETSc.Vec | None:
        """Gradient ascent on a sphere. None if it comes near a known direction."""
        event = self._event
        radius = min(radius, sample.norm()) if is_hit else radius
        event.gain(sample)
        # With many entries, a sample is nearly orthogonal to all that matters, so its own direction is of no use.
        directions = [event.gradient(), *([sample] if sample.norm() < 4 * radius else [])]
        points = [each * (radius / each.norm()) for each in directions if each.norm()]
        if all(is_near(each, self.known) for each in points):
            return None
        point = max(points, key=lambda each: np.nan_to_num(event.gain_or_nan(each), nan=-np.inf))
        gain = event.gain(point)
        share = 1.0
        target = None
        for trials in range(_MOST_TRIALS):
            if is_near(point, self.known) or (trials in _TESTED_TRIALS and self._rises(point, gain)):
                return None
            if target is None:
                event.gain(point)
                target = event.gradient().copy()
                if not target.normalize() or target.dot(point) > 0.9995 * radius:
                    break
            trial = (1 - share) / radius * point + share * target
            trial.scale(radius / (trial.norm() or 1.0))
            if (reached := event.gain_or_nan(trial)) > gain:
                point = trial
                gain = reached
                share = min(1.5 * share, 1.0)
                target = None
            else:
                share /= 3
        return None if is_near(point, self.known) else point
