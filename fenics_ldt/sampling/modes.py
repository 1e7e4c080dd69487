"""Ways of failing that the estimate's instantons miss. Any noise in the event points to its own.

Such noises come from samples at the strength where the event is common, from a probe along each random number's own
axis, since weak noise makes a Gumbel load look harmless, and from lines that carry too much weight.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import count
from math import inf

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, ModelError
from ..events.places import Places
from ..files.journal import Journal
from ..instanton.continuation import Continuation
from ..instanton.starts import scalar_axes
from ..laplace.event import Event, SignedPoint
from ..laplace.minimum import Minimum
from ..laplace.settings import Settings
from ..observables.pieces import Pin
from ..seam.abilities import Branches, TimeSteps
from ..seam.counts import OutOfWork
from ..seam.defaults import branch_of, has_extremes, is_small, sampler_of, sites_of
from ..support import limits, streams
from ..support.progress import Phase, quiet
from .centres import Centre
from .cover import mixture, most_centres

_NEAR = 3.0  # Squared deviations. A centre this near serves a mode: one line in twenty gets there.
_SAME_WAY = 0.95  # The cosine beyond which a gradient needs no further look.
_NEGLIGIBLE = 12.0  # Times eps, above the least rate: a share of 6e-6, which even a thousand such modes keep under 1 %.
_STRENGTHS = (0.4, 0.7, 1.0)  # Times the best instanton's norm: its event is then 2.5 to 1 deviations out.
_SAMPLES = 12  # At each strength.
_FOLLOWED = 4  # Of their hits.
_RIVAL = 4.0  # Times eps, above the least rate: a share of 2 %.
_LONGEST_RUN = 100  # Of hits without news. The unseen modes then hold about 1 %.
_AXIS_REACH = 1.25  # Times the best instanton's norm. A mode beyond it has 1.56 times the rate.
_BISECTIONS = 10  # Towards the last noise with a solution, to a thousandth of its norm.
_BLIND_SLOPE = 0.25  # Deviations in which F is taken to cover what it lacks at a limit point.


def _active_pin(event: Event, noise: PETSc.Vec) -> Pin | None:
    """The branch, time and site at which a union of events is furthest beyond z. None for any other nesting."""
    model = event.model
    branches = model.ability(Branches)
    steps = model.ability(TimeSteps)
    assert branches is not None
    pieces = branches.pieces()
    found = []
    for number in (cut[0] for cut in pieces.cut_sets(event.sign) if len(cut) == 1):
        piece = pieces.all[number]
        if piece.obstacle or piece.sense * event.sign < 0:
            continue
        places = Places(sites_of(model, number))
        pin = Pin.of(number)._replace(site=places.best(np.zeros(len(places.keys)))[0])
        indices = range(len(steps.grid.times)) if steps and piece.in_time else None
        values = np.nan_to_num(event.sign * branches.profiles(branches.branch(pin).at(noise), indices), nan=-inf)
        peaks = np.max(places.comm.allgather(values.max(axis=1, initial=-inf)), axis=0)
        row = int(np.flatnonzero(peaks >= peaks.max() - 1e-9 * abs(peaks.max()))[0])
        time = float(steps.grid.times[max(row, 1)]) if steps and piece.in_time else None
        found.append((peaks[row], pin._replace(time=time, site=places.best(values[row])[0])))
    return max(found, key=lambda pair: pair[0])[1] if found else None


class Modes:
    """Adds to `centres`. If `unsolved_fails`, the edge of the noises that have a solution is a mode too."""

    def __init__(
        self, event: Event, centres: list[Centre], eps: float, settings: Settings, unsolved_fails: bool
    ) -> None:
        self._event = event
        self._model = event.model
        self.centres = centres
        self._eps = eps
        self._settings = replace(settings, tolerance=1e-3, max_iterations=30)
        self._unsolved_fails = unsolved_fails
        self._discoveries = 0
        """New rivals that no line would have come near."""
        self._room = most_centres(event.model)

    def _radius(self) -> float:
        return min(each.noise.norm() for each in self.centres)

    def _is_served(self, noise: PETSc.Vec, reach: float, cosine: float = 1.0) -> bool:
        """Whether a centre lies within the squared distance `reach`, or on the way there within this cosine."""
        if not self.centres:
            return False
        size = noise.norm()
        sizes = np.array([each.noise.norm() for each in self.centres])
        products = np.asarray(noise.mDot([each.noise for each in self.centres]))
        is_near = size**2 + sizes**2 - 2 * products < reach * self._eps
        return bool((is_near | ((products > cosine * size * sizes) & (sizes <= size))).any())

    def _add(self, centre: Centre, reach: float) -> bool:
        excess = (centre.noise.norm() ** 2 - self._radius() ** 2) / (2 * self._eps) if self.centres else 0.0
        if excess > _NEGLIGIBLE or not centre.noise.norm() > 0 or self._is_served(centre.noise, reach):
            return False
        self._room -= 1
        if self._room < 0:
            raise OutOfWork
        self._discoveries += excess < _RIVAL and not self._is_served(centre.noise, 2 * _NEAR)
        self.centres.append(centre)
        return True

    def _event_at(self, noise: PETSc.Vec) -> Event | None:
        """The smooth event that this noise is nearest to."""
        if not has_extremes(self._model):
            return self._event
        if (pin := _active_pin(self._event, noise)) is None:
            return None
        branch = branch_of(self._model, pin)
        return Event(branch, self._event.z, branch.at_zero().value)

    def _at_edge(self, noise: PETSc.Vec) -> Centre | None:
        """On the way to a noise without a solution. The gradient grows without bound there, normal to the edge."""
        low = 0.0
        high = 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self._event.at_or_none(middle * noise) else (low, middle)
        if not low or (event := self._event_at(edge := low * noise)) is None:
            return None
        here = event.at(edge)
        normal = here.gradient()
        if here.response >= event.margin:
            return self._linearised(event, here, edge)
        normal.normalize()
        return Centre(normal * normal.dot(edge), (event.margin - here.response) / (_BLIND_SLOPE * self._eps**0.5))

    @staticmethod
    def _linearised(event: Event, here: SignedPoint, noise: PETSc.Vec) -> Centre:
        """The step of Hasofer, Lind, Rackwitz and Fiessler."""
        normal = here.gradient()
        slope = normal.normalize() or inf
        return Centre(normal * (normal.dot(noise) + (event.margin - here.response) / slope), slope)

    def follow(self, noise: PETSc.Vec, reach: float = _NEAR) -> bool:
        """Whether this noise, in the event or near it, has led to a new centre."""
        with suppress(ConvergenceError, ModelError), quiet():
            if self._event.at_or_none(noise) is None:
                centre = self._at_edge(noise) if self._unsolved_fails else None
                return centre is not None and self._add(centre, reach)
            if (event := self._event_at(noise)) is None:
                return False
            first = self._linearised(event, event.at(noise), noise)
            if self._is_served(first.noise, reach, _SAME_WAY if reach == _NEAR else 1.0):
                return False
            start = first.noise if event.response_or_nan(first.noise) > event.margin / 4 else noise
            instanton = Continuation(event, self._settings, Journal(None, self._model.layout)).run(start, "")
            return self._add(Centre.at(instanton), reach)
        return False

    def _follow_hits(self, noises: np.ndarray, most: int) -> int:
        """Returns their count."""
        sampler = sampler_of(self._model)
        parts = np.array_split(noises, -(-noises.shape[1] // sampler.batch_size), axis=1)
        values = sampler.teams.bcast(np.concatenate(list(map(sampler.values, parts))))
        is_hit = self._event.sign * (values - self._event.z) >= 0
        hits = np.flatnonzero(is_hit | (np.isnan(values) & self._unsolved_fails))[:most]
        for index in hits:
            self.follow(sampler.vector(noises[:, index]))
        return len(hits)

    def _rivals(self) -> int:
        """The centres that are about as likely as the best."""
        squares = np.array([each.noise.norm() ** 2 for each in self.centres])
        return int((squares < squares.min() + 2 * _RIVAL * self._eps).sum())

    def _sample(self) -> None:
        """With strong noise, and the true value of any maximum, until a long run of hits brings no new rival.

        Such a run of n hits leaves a share of about 1 / n of the modes unseen (Good, 1953).
        """
        layout = sampler_of(self._model).layout
        barren = 0
        with Phase("search for other modes") as phase:
            for number in count():
                known = self._rivals()
                discoveries = self._discoveries
                needed = min(_FOLLOWED * (known + 1), _LONGEST_RUN)
                if number >= len(_STRENGTHS) and barren >= needed:
                    return
                noises = layout.normals(np.arange(_SAMPLES), self._settings.seed, streams.MODE_SAMPLES, number)
                strength = _STRENGTHS[number % len(_STRENGTHS)] * self._radius()
                hits = self._follow_hits(strength * noises, max(_FOLLOWED, known))
                # Samples that miss count a little too, or a bounded observable would never end it.
                barren = 0 if self._discoveries > discoveries else barren + max(hits, _FOLLOWED // 2)
                phase.update(barren / needed, f"{len(self.centres)} centres")

    def start_from(self, minima: list[Minimum]) -> None:
        """An estimate's, with instantons at enough times and places around them."""
        event = self._event
        cover = mixture(self._model, minima, event.z, self._settings, self._eps, limits.SAMPLES)
        self.centres += map(Centre.of, cover.centres)
        self._explore(
            is_sampled=is_small(self._model) and not any(each.spread or each.instanton.pin for each in minima)
        )

    def start_beyond(self, noise: PETSc.Vec) -> None:
        """A limit point, if this noise has no solution."""
        if self._event.at_or_none(noise) is None and self.follow(noise):
            self._explore()

    def _explore(self, is_sampled: bool = False) -> None:
        """`is_sampled` if the estimate's own search has taken samples, as it does for a small, smooth model."""
        self._probe_axes()
        if self._unsolved_fails or not is_sampled:
            self._sample()

    def _probe_axes(self) -> None:
        sampler = sampler_of(self._model)
        if axes := list(map(sampler.array, scalar_axes(self._model.layout))):
            noises = _AXIS_REACH * self._radius() * np.transpose(axes)
            self._follow_hits(np.hstack([noises, -noises]), 2 * len(axes))
