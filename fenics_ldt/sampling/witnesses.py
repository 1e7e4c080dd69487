"""Noises on the boundary of one model's event, which show how much more likely that of a similar model is.

Each witness has a mass for each model, and the ratio of the masses' sums is that of the probabilities. The masses of a
witness differ little, so a few witnesses give a small change well. This is multilevel Monte Carlo (Giles, 2008).
"""

from collections.abc import Generator
from math import inf, isfinite, log, nan
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI
from scipy.special import log_ndtr, ndtri_exp

from ..errors import NoLevel
from ..files.journal import Journal
from ..seam.sampler import Sampler
from ..support import hashing, streams
from .batches import Tally, run_batches
from .centres import shares_of
from .lines import MOST_IN_BATCH, Geometry, LineSampler, Margins
from .roots import crossings
from .subset import Simulation

EXACT = 0.01
"""The last step to a root, in deviations. It leaves an error of a tenth of that, or less."""
_AT_EDGE = 0.003  # Likewise for bisection, whose error is its last step.
_TEMPERED_SHARE = (
    0.4  # Of the lines, by the fourth root of the centres' masses. A minor mode may grow on a finer level.
)
_SLOPE_ERROR = 0.15  # Of the slope of the tail from subset simulation's last levels, with the tail's own curvature.


class Trace(NamedTuple):
    """What one model makes of a witness."""

    log_mass: float
    place: float
    slope: float
    is_unsolved: float = 0.0
    solves: float = 0.0


class Witnesses(Protocol):
    sampler: Sampler
    traces: list[Trace]
    """On the model that was sampled."""
    spent: int
    """Its solves."""
    bias: float
    """A bound on the relative error of a change of log P, beside the scatter."""
    centre_count: int

    def grow(self, count: int, groups: MPI.Comm, journal: Journal) -> None:
        """To at least so many."""

    def follow(self, numbers: np.ndarray, starts: list[Trace], margins: Margins, tolerance: float) -> list[Trace]:
        """For another model, with these margins at the sampled one's noises. `starts` are of a similar one."""

    def centres(self, numbers: np.ndarray) -> list[int]:
        """Of each one."""

    def centre(self, index: int) -> np.ndarray | None:
        """Its noise, as a column."""


class LineWitnesses(LineSampler):
    """A line's mass is its probability between its roots. Light lines are thinned out by Russian roulette."""

    bias = 0.0

    def begin(self, log_probability: float, unsolved_fails: bool) -> "LineWitnesses":
        self.sampler = self._sampler
        self.centre_count = len(self._centres)
        self.traces: list[Trace] = []
        self.spent = 0
        with np.errstate(divide="ignore", invalid="ignore"):  # A centre of no mass has no lines.
            self._mean_masses = np.log(self._masses / self._shares) + log_probability - self.log_scale
        self._unsolved_fails = unsolved_fails
        self._drawn = 0
        self._labels: list[int] = []
        self._log_boosts: list[float] = []
        self._indices: list[int] = []
        return self

    def _shares_of(self, logs: np.ndarray) -> np.ndarray:
        return (1 - _TEMPERED_SHARE) * shares_of(logs) + _TEMPERED_SHARE * shares_of(logs / 4)

    def _trace(self, line: Geometry, label: int, start: Trace, tolerance: float) -> Generator[float, float, Trace]:
        beta = max(self._betas[line.centre], 1.0)
        tolerance = _AT_EDGE if start.is_unsolved else tolerance
        entry, exit = yield from crossings(start.place, start.slope, beta, tolerance, self._is_thin)
        mass = self._between(line, label, entry.place, exit.place)
        return Trace(log(mass) if mass else -inf, entry.place, entry.slope, entry.is_unsolved)

    def _traces(self, labels: list[int], starts: list[Trace] | None, margins: Margins, tolerance: float) -> list[Trace]:
        xi, lines = self._draw(np.array(labels))
        starts = starts or [Trace(nan, line.start, self._centres[line.centre].slope * self._spread) for line in lines]
        searches = [self._trace(*each, tolerance) for each in zip(lines, labels, starts, strict=True)]
        return [trace._replace(solves=len(sent)) for trace, sent in self._search(xi, lines, searches, margins)]

    def grow(self, count: int, groups: MPI.Comm, journal: Journal) -> None:
        sampler = self.sampler
        sampler.batch_size = min(sampler.batch_size, MOST_IN_BATCH)

        def batch(number: int, size: int) -> Tally:
            labels = (self._drawn + number * sampler.batch_size + np.arange(size)).tolist()
            traces = self._traces(labels, None, self._margins, EXACT)
            rows = [[self._centre_of(label), *map(float, trace)] for label, trace in zip(labels, traces, strict=True)]
            return Tally(rows=rows, witness=0.0)

        while (more := count - len(self.traces)) > 0:
            if self._drawn > 20 * (len(self.traces) + 10):
                raise NoLevel("hardly any line meets the event")
            entry = journal.within(f"witnesses-{self._drawn}-{more}")
            for centre, *row in run_batches(sampler, more, batch, groups, entry, name="witnesses").rows:
                self._offer(int(centre), Trace(*row))
                self._drawn += 1

    def _offer(self, centre: int, trace: Trace) -> None:
        self.spent += int(trace.solves)
        log_chance = min(trace.log_mass - self._mean_masses[centre], 0.0)
        is_kept = log(self._uniform(self._drawn, 3)[0]) < log_chance
        if is_kept and (self._unsolved_fails or not trace.is_unsolved):
            self.traces.append(trace._replace(log_mass=trace.log_mass - log_chance))
            self._labels.append(self._drawn)
            self._log_boosts.append(-log_chance)
            self._indices.append(centre)

    def follow(self, numbers: np.ndarray, starts: list[Trace], margins: Margins, tolerance: float) -> list[Trace]:
        traces = self._traces([self._labels[each] for each in numbers], starts, margins, tolerance)
        pairs = zip(numbers, traces, strict=True)
        return [trace._replace(log_mass=trace.log_mass + self._log_boosts[number]) for number, trace in pairs]

    def centres(self, numbers: np.ndarray) -> list[int]:
        return [self._indices[each] for each in numbers]

    def centre(self, index: int) -> np.ndarray:
        return self._spread * self._points[index][:, None]


class SubsetWitnesses:
    """The hits of a subset simulation. If F changes by D at one, its mass is that of the tail beyond z - D."""

    bias = _SLOPE_ERROR
    centre_count = 1

    def __init__(self, simulation: Simulation, z: float, sign: float, eps: float) -> None:
        self.sampler = simulation.watch.sampler
        self.traces: list[Trace] = []
        self.spent = 0
        self._chains = simulation.chains
        self._spread = eps**0.5
        levels = self._chains.levels
        hits = simulation.survivors[-1]
        self._hits = hits[np.argsort(hashing.mix(streams.WITNESSES, hits))]
        self._margins = levels[-1].values.ravel()[self._hits] - sign * z
        self._beta = -float(ndtri_exp(simulation.log_probability))
        # The reliability index is about linear in z. Its slope is from the median of the last level but one.
        last = max(len(levels) - 2, 0)
        shares = [
            len(kept) / level.values.size for kept, level in zip(simulation.survivors[:last], levels, strict=False)
        ]
        passed = 0.5 if abs(self._beta) > 0.5 else 0.9
        earlier = -float(ndtri_exp(np.log([*shares, passed]).sum()))
        self._slope = (sign * z - float(np.quantile(levels[last].values, 1 - passed, method="lower"))) / (
            self._beta - earlier
        )
        if not (np.isfinite(self._margins).all() and isfinite(self._slope) and self._slope > 0):
            raise NoLevel("the observable has no slope at z, so the samples cannot show a change of it")

    def grow(self, count: int, groups: MPI.Comm, journal: Journal) -> None:
        self.traces += [Trace(float(log_ndtr(-self._beta)), self._beta, self._slope)] * (count - len(self.traces))

    def follow(self, numbers: np.ndarray, starts: list[Trace], margins: Margins, tolerance: float) -> list[Trace]:
        chosen = numbers % len(self._hits)
        found = margins(self._spread * self._chains.samples(self._hits[chosen]), list(range(len(numbers))))
        places = self._beta - (found - self._margins[chosen]) / self._slope
        return [Trace(float(log_ndtr(-place)), place, self._slope, place == -inf, 1) for place in places.tolist()]

    def centres(self, numbers: np.ndarray) -> list[int]:
        return [0] * len(numbers)

    def centre(self, index: int) -> None:
        return None
