"""Starts for further instantons, from forward solves and gradients alone.

A sample of strong noise that hits the event has a gradient that points towards its own way of failing.
Climbing from there, on the sphere of the best instanton, soon leads to a known one or to a new start.
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..errors import SolveFailure
from ..laplace.event import Event
from ..seam.defaults import inputs_of, is_small, sampler_of
from ..seam.model import Model
from ..seam.sampler import Sampler
from ..support.parallel import pooled

_NEAR = 0.95  # The cosine beyond which two directions lead to one instanton.
_STRENGTHS = (0.4, 0.7, 1.0, 1.5)  # Times the best instanton's norm: its event is then 2.5 to 0.7 deviations out.
_SAMPLES_PER_STRENGTH = 12  # The strongest then hit about three times.
_MOST_SAMPLES_PER_STRENGTH = 64  # For a model that solves a batch at once.
_CLIMBS_PER_STRENGTH = 3  # Each costs about ten gradients.
_MOST_TRIALS = 16  # Of a climb. It need only enter an instanton's basin: Newton's method does the rest.
_TESTED_TRIALS = (3, 8)  # At which a climb ends if no valley parts it from a known direction. A test costs 3 solves.
_AT_SUMMIT = 0.9995  # The cosine between a climb's point and its gradient.
_REACH = (1.0, 1.1, 1.25, 1.5)  # An instanton further out than this has more than twice the rate.
_WAYPOINTS = (0.1, 0.4, 0.75)  # Of the way to an instanton. A valley is likeliest near the start.
_MOST_REFLECTIONS = 8  # For each minimum. Each costs a solve or more.
_SMALLEST_REFLECTED_SHARE = 0.025  # Of |eta|^2. Turning less leaves the cosine above `_NEAR`.

SAMPLES_PER_ROUND = len(_STRENGTHS) * _SAMPLES_PER_STRENGTH


class Samples:
    """Numbered samples of the noise at one strength, with their responses. A failed one has NaN."""

    def __init__(self, event: Event, sampler: Sampler, strength: float, count: int, *stream: int) -> None:
        self._sampler = sampler
        self._strength = strength
        self._stream = stream
        parts = np.array_split(np.arange(count), -(-count // sampler.batch_size))
        # Samples that make one batch are kept. More would take too much memory, so they are drawn again.
        self._kept = self._columns(parts[0]) if len(parts) == 1 else None
        batches = map(self._columns, parts) if self._kept is None else [self._kept]
        values = np.concatenate(list(map(sampler.values, batches)))
        self.responses: np.ndarray = sampler.teams.bcast(event.sign * (values - event.origin))
        self.hits = np.flatnonzero(self.responses >= event.margin)

    def _columns(self, labels: np.ndarray) -> np.ndarray:
        columns = self._sampler.layout.normals(labels, *self._stream)
        columns *= self._strength
        return columns

    def noise(self, index: int) -> PETSc.Vec:
        column = self._columns(np.array([index]))[:, 0] if self._kept is None else self._kept[:, index]
        return self._sampler.vector(column)

    def leading(self, count: int) -> list[int]:
        """The hits as they came, since the highest would all be of the steepest mode, and then the nearest misses."""
        order = np.argsort(-self.responses)
        misses = order[~np.isin(order, self.hits) & ~np.isnan(self.responses[order])]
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
        (table**2).sum(axis=0) * (1.0 if entries is None or is_small(model) else ~entries.are_cholesky())
        for table, entries in zip(tables, inputs_of(model).entries(), strict=True)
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


def rises_towards(event: Event, noise: PETSc.Vec, response: float, instanton: PETSc.Vec) -> bool:
    """Whether the response rises all along the sphere from `noise` to the instanton, so no valley parts them."""
    radius = noise.norm()
    end = instanton * (noise.norm() / instanton.norm())
    if noise.dot(end) < -0.5 * radius**2:
        return False
    for share in _WAYPOINTS:
        between = (1 - share) * noise + share * end
        before = response
        response = event.response_or_nan(between * (radius / between.norm()))
        if not response > before:
            return False
    return True


def first_hit(event: Event, noise: PETSc.Vec, radius: float) -> PETSc.Vec | None:
    """The least of a few multiples of `noise` that lies in the event, and close enough to matter beside `radius`."""
    for factor in _REACH:
        if (
            factor * noise.norm() <= _REACH[-1] * radius * 1.001
            and event.response_or_nan(factor * noise) >= event.margin
        ):
            return factor * noise
    return None


def is_another_mode(event: Event, noise: PETSc.Vec, instantons: list[PETSc.Vec]) -> bool:
    """Whether the event has a part near `noise` that the instantons do not explain. In a convex event it has none."""
    hit = first_hit(event, noise, min(each.norm() for each in instantons))
    return hit is not None and not any(
        hit.norm() >= 0.999 * each.norm()
        and all(
            event.response_or_nan(share * hit + 1.001 * (1 - share) * each) >= event.margin for share in (0.5, 0.2, 0.8)
        )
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
        sampler = sampler_of(self._event.model)
        # Where the solves are rationed, the lines that follow look for modes too.
        most = _MOST_SAMPLES_PER_STRENGTH // (1 + self._event.model.counts.is_limited)
        count = max(_SAMPLES_PER_STRENGTH, min(sampler.batch_size, most))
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
                    if hit is not None or self._event.response_or_nan(end) > self._event.margin / 2:
                        yield end if hit is None else hit

    def _rises(self, point: PETSc.Vec, response: float) -> bool:
        return rises_towards(
            self._event, point, response, max(self.known, key=lambda each: each.dot(point) / each.norm())
        )

    def _climb(self, sample: PETSc.Vec, radius: float, is_hit: bool) -> PETSc.Vec | None:
        """Gradient ascent on a sphere. None if it comes near a known direction."""
        event = self._event
        radius = min(radius, sample.norm()) if is_hit else radius
        # With many entries, a sample is nearly orthogonal to all that matters, so its own direction is of no use.
        directions = [event.at(sample).gradient(), *([sample] if sample.norm() < 4 * radius else [])]
        places = [each * (radius / each.norm()) for each in directions if each.norm()]
        if all(is_near(each, self.known) for each in places):
            return None
        noise = max(places, key=lambda each: np.nan_to_num(event.response_or_nan(each), nan=-np.inf))
        here = event.at(noise)
        share = 1.0
        target = None
        for trials in range(_MOST_TRIALS):
            if is_near(noise, self.known) or (trials in _TESTED_TRIALS and self._rises(noise, here.response)):
                return None
            if target is None:
                target = here.gradient()
                if not target.normalize() or target.dot(noise) > _AT_SUMMIT * radius:
                    break
            trial = (1 - share) / radius * noise + share * target
            trial.scale(radius / (trial.norm() or 1.0))
            if (there := event.at_or_none(trial)) and there.response > here.response:
                noise = trial
                here = there
                share = min(1.5 * share, 1.0)
                target = None
            else:
                share /= 3
        return None if is_near(noise, self.known) else noise
