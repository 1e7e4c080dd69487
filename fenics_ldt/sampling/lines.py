"""Line sampling (Koutsourelakis, Pradlwarter and Schueller, 2004) through a mixture of centres.

Centre k lies at beta_k e_k, in deviations. The densities q_k(x) = share_k exp(beta_k e_k . x - beta_k^2 / 2) split each
point among the centres, as omega_k = q_k / sum q. So along the lines x = xi + s e_k, with xi normal and across e_k::

    P = sum_k E[ integral of hit(x) omega_k(x) phi(s) ds ].

The integral is taken between the line's roots, at random nodes. One more solve, at a random s, corrects for whatever
the roots missed. So each line is an unbiased estimate of P, whatever the centres and the roots are.
"""

from collections.abc import Callable, Generator
from math import inf, log, nan, sqrt
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.special import log_ndtr, logsumexp, ndtri, ndtri_exp

from ..files.journal import Journal
from ..support import hashing, streams
from ..support.parallel import summed
from .batches import Tally, run_batches
from .centres import Centre, log_masses, shares_of
from .failures import Watch
from .roots import Root, crossings

MOST_IN_BATCH = 64  # Lines that share their solves. A first round has about as many.
_PLAIN_SHARE = 0.2  # Of the lines, whose xi ignores the curvature. It bounds the weights by 5.
_TOLERANCE = 0.1  # Times 1 / beta, for the last secant step. The root's error then adds little variance.
_NODES = 16  # Strata of the integral of omega, which costs no solve.
# The correcting solve goes near a root, into the event, or before it with these chances.
_NEAR_ROOT = 0.3
_WITHIN = 0.5
_BEFORE = 0.2
_LEAD = 1.5  # The mean distance before the entry, in deviations.
_LEAST_WIDTH = 1e-6  # Of the density near a root that was hit exactly.

_Found = TypeVar("_Found")
Margins: TypeAlias = Callable[[np.ndarray, list[int]], np.ndarray]
"""At noises, which lie on the lines with these indices."""


class Line(NamedTuple):
    """Probabilities are in units of the sampler's `exp(log_scale)`."""

    reached: float
    """Of the event, or of a noise without a solution."""
    unsolved: float
    solves: int
    place: float
    """Where the most of `reached` comes from."""
    has_left: bool
    """Whether the correcting solve found it to leave the event again."""
    witness: float
    """Its first margin."""


class Geometry(NamedTuple):
    centre: int
    start: float
    log_weight: float
    offsets: np.ndarray
    """log q_j at s = 0."""


def margins_of(values: np.ndarray, z: float, sign: float) -> np.ndarray:
    """Positive in the event, and infinite without a solution."""
    return np.where(np.isnan(values), inf, sign * (values - z))


def _log_normal(s: float) -> float:
    return -(s * s + log(2 * np.pi)) / 2


def _log_between(entry: float, exit: float) -> float:
    """log P(entry < N < exit)"""
    upper = log_ndtr(-entry)
    return float(upper + np.log(-np.expm1(log_ndtr(-exit) - upper))) if entry < exit else -inf


class LineSampler:
    """`stream` names its random numbers. `watch` gives the values of the model with its exact laws."""

    def __init__(
        self,
        watch: Watch,
        centres: list[Centre],
        z: float,
        sign: float,
        eps: float,
        is_thin: bool,
        stream: tuple[int, int],
    ) -> None:
        self._watch = watch
        self._sampler = sampler = watch.sampler
        self._centres = centres
        self._z = z
        self._sign = sign
        self._spread = sqrt(eps)
        self._is_thin = is_thin
        self._stream = stream
        self._points = np.array([sampler.array(each.noise) for each in centres]) / self._spread
        self._vectors = [np.array([sampler.array(x) for x in each.vectors]) for each in centres]
        self._products = summed(sampler.team, self._points @ self._points.T)
        self._betas = np.sqrt(self._products.diagonal())
        logs = log_masses(centres, self._products)
        self.log_scale = float(logsumexp(logs))
        self._masses = np.exp(logs - self.log_scale)
        self._shares = self._shares_of(logs)
        with np.errstate(divide="ignore"):
            self._log_terms = np.log(self._shares) - self._betas**2 / 2

    def _shares_of(self, logs: np.ndarray) -> np.ndarray:
        return shares_of(logs)

    def _uniform(self, label: int, use: int, count: int = 1) -> np.ndarray:
        seed, stage = self._stream
        return hashing.uniform(seed, streams.LINE_CHOICES, stage, label, use, np.arange(count))

    def _centre_of(self, label: int) -> int:
        return int(np.searchsorted(np.cumsum(self._shares)[:-1], self._uniform(label, 0)[0]))

    def _draw(self, labels: np.ndarray) -> tuple[np.ndarray, list[Geometry]]:
        """Each line's xi as a column. It comes from the centre's tube, or else from the noise's own law."""
        seed, stage = self._stream
        team = self._sampler.team
        xi = self._sampler.layout.normals(labels, seed, streams.LINES, stage)
        lines = []
        for column, label in zip(xi.T, labels.tolist(), strict=True):
            plainness = self._uniform(label, 0, 2)[1]
            k = self._centre_of(label)
            beta = self._betas[k]
            column -= self._points[k] * (summed(team, float(self._points[k] @ column)) / beta**2)
            start = beta
            log_weight = -log(self._shares[k])
            if len(values := self._centres[k].values):
                along = summed(team, self._vectors[k] @ column)
                if plainness > _PLAIN_SHARE:
                    column += ((1 - values) ** -0.5 - 1) * along @ self._vectors[k]
                    along = along / np.sqrt(1 - values)
                bend = float(values @ along**2) / 2
                log_ratio = bend + np.log1p(-values).sum() / 2
                log_weight -= np.logaddexp(log(_PLAIN_SHARE), log(1 - _PLAIN_SHARE) + log_ratio)
                start -= float(np.clip(bend / beta, -beta / 2, beta / 2))
            lines.append((k, start, log_weight))
        offsets = summed(team, self._points @ xi).T + self._log_terms
        return xi, [Geometry(*line, each) for line, each in zip(lines, offsets, strict=True)]

    def _log_omega(self, line: Geometry, s: np.ndarray) -> np.ndarray:
        k = line.centre
        if len(self._betas) == 1:
            return np.zeros(len(s))
        logs = line.offsets + np.outer(s, self._products[k] / self._betas[k])
        top = logs.max(axis=1)
        return logs[:, k] - top - np.log(np.exp(logs - top[:, None]).sum(axis=1))

    def _scaled(self, line: Geometry, logarithm: float) -> float:
        return float(np.exp(min(logarithm + line.log_weight - self.log_scale, 300.0)))

    def _between(self, line: Geometry, label: int, entry: float, exit: float) -> float:
        if (log_mass := _log_between(entry, exit)) == -inf:
            return 0.0
        fractions = (np.arange(_NODES) + self._uniform(label, 1, _NODES)) / _NODES
        nodes = -ndtri_exp(np.minimum(np.logaddexp(log_ndtr(-exit), log_mass + np.log(fractions)), -1e-300))
        omega = np.exp(self._log_omega(line, nodes)).mean()
        return self._scaled(line, log_mass) * float(omega)

    def _test_point(self, label: int, entry: Root, exit: Root) -> tuple[float, float]:
        """A place for the correcting solve, and the log of its density there, which is positive everywhere."""
        roots = [(each.place, max(each.error / 2, _LEAST_WIDTH)) for each in (entry, exit) if each.place < inf]
        kind, which, level = self._uniform(label, 2, 3)
        log_tail = float(log_ndtr(-entry.place))
        if kind < _NEAR_ROOT:
            middle, width = roots[int(which * len(roots))]
            s = middle + width * float(ndtri(level))
        elif kind < _NEAR_ROOT + _WITHIN:
            s = -float(ndtri_exp(log_tail + log(level)))
        else:
            s = entry.place + _LEAD * log(level)
        logs = [log(_NEAR_ROOT / len(roots) / width) + _log_normal((s - middle) / width) for middle, width in roots]
        if s > entry.place:
            logs.append(log(_WITHIN) + _log_normal(s) - log_tail)
        else:
            logs.append(log(_BEFORE / _LEAD) + (s - entry.place) / _LEAD)
        return s, float(np.logaddexp.reduce(logs))

    def _follow(self, line: Geometry, label: int) -> Generator[float, float, Line]:
        beta = max(self._betas[line.centre], 1.0)
        slope = self._centres[line.centre].slope * self._spread
        entry, exit = yield from crossings(line.start, slope, beta, _TOLERANCE / beta, self._is_thin)
        reached = self._between(line, label, entry.place, exit.place)
        s, log_density = self._test_point(label, entry, exit)
        margin = yield s
        weight = self._scaled(line, _log_normal(s) - log_density + self._log_omega(line, np.array([s]))[0])
        is_between = entry.place < s < exit.place
        correction = weight * (float(margin >= 0) - is_between)
        unsolved = entry.is_unsolved * (reached - weight * is_between) + weight * (margin == inf)
        has_left = margin < 0 and is_between and s > entry.place + 2 * entry.error + _TOLERANCE / beta
        place = s if correction > reached else entry.place + entry.error
        return Line(reached + correction, unsolved, 0, place, has_left, nan)

    def _noises(self, xi: np.ndarray, lines: list[Geometry], places: list[float]) -> np.ndarray:
        centres = [each.centre for each in lines]
        return self._spread * (xi + self._points[centres].T * (places / self._betas[centres]))

    def _search(
        self,
        xi: np.ndarray,
        lines: list[Geometry],
        searches: list[Generator[float, float, _Found]],
        margins_at: Margins,
    ) -> list[tuple[_Found, list[float]]]:
        """What each line's search returns, and the margins that it was sent. They share their solves."""
        waiting = {index: next(search) for index, search in enumerate(searches)}
        margins: list[list[float]] = [[] for _ in lines]
        results = {}
        while waiting:
            indices = list(waiting)
            noises = self._noises(xi[:, indices], [lines[index] for index in indices], list(waiting.values()))
            for index, margin in zip(indices, margins_at(noises, indices).tolist(), strict=True):
                margins[index].append(margin)
                try:
                    waiting[index] = searches[index].send(margin)
                except StopIteration as end:
                    results[index] = end.value
                    del waiting[index]
        return [(results[index], each) for index, each in enumerate(margins)]

    def _margins(self, noises: np.ndarray, indices: list[int]) -> np.ndarray:
        return margins_of(self._watch.values(noises), self._z, self._sign)

    def _batch(self, labels: np.ndarray) -> list[Line]:
        xi, lines = self._draw(labels)
        searches = [self._follow(line, label) for line, label in zip(lines, labels.tolist(), strict=True)]
        found = self._search(xi, lines, searches, self._margins)
        return [line._replace(solves=len(margins), witness=margins[0] + self._z) for line, margins in found]

    def run(self, first: int, count: int, groups: MPI.Comm, journal: Journal) -> list[Line]:
        """The lines with the numbers from `first` on."""
        sampler = self._sampler
        sampler.batch_size = min(sampler.batch_size, MOST_IN_BATCH)

        def batch(number: int, size: int) -> Tally:
            lines = self._batch(first + number * sampler.batch_size + np.arange(size))
            return Tally(rows=[list(map(float, each)) for each in lines], witness=lines[0].witness)

        tally = run_batches(sampler, count, batch, groups, journal.within(f"from-{first}-{count}"), name="lines")
        return [Line(a, b, int(solves), s, bool(has_left), x) for a, b, solves, s, has_left, x in tally.rows]

    def noise_of(self, label: int, place: float) -> PETSc.Vec:
        xi, lines = self._draw(np.array([label]))
        return self._sampler.vector(self._noises(xi, lines, [place])[:, 0])
