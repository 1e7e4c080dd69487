"""P to a tolerance: by lines while they do well, and else by subset simulation.

Pilot rounds choose the centres and say how many lines it takes. Their lines are then thrown away, so that the mean is
of independent ones.
"""

from contextlib import suppress
from dataclasses import astuple, dataclass, field
from math import ceil, exp, inf, log, sqrt
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from scipy.special import ndtri

from ..files.journal import Journal
from ..laplace.event import Event
from ..laplace.settings import Settings
from ..seam.counts import OutOfWork
from ..seam.defaults import sampler_of, with_exact_laws
from ..support import hashing, streams
from ..support.failures import collective_errors
from ..support.progress import report
from .centres import Centre, centres_in, of_first_group, write_centres
from .failures import Watch
from .interval import CONFIDENCE, NOTHING_KNOWN, Interval, around, of_mean, relative_deviation
from .lines import Line, LineSampler
from .modes import Modes
from .subset import FEWEST_SAMPLES, Simulation
from .witnesses import LineWitnesses, SubsetWitnesses, Witnesses

_PILOT_LINES = 16  # For one centre, and as many more for each doubling of the centres.
_FEWEST_LINES = 32  # Fewer say too little of their own scatter.
_GROWTH = 4  # Of the count of lines in one round, as the variance that asks for more is itself rough.
_SPARE = 1.1  # On the count that should do, so that few runs need a further round.
_MOST_PILOTS = 8  # After them the centres stay as they are, and the variance decides.
_OUTLIER = 10.0  # Times the mean. A line with more may be of another mode.
_MOST_OUTLIERS = 8  # Followed in one round.
_CLOSE = 0.5  # Squared deviations from a known centre, beyond which an outlier's own mode is added.
_SOLVES_PER_LINE = 5  # Until a pilot has shown how many.
_SUBSET_VARIANCE = 30.0  # Of one level of subset simulation, times its samples: 9 for a tenth, and chains treble that.
_PILOT_SAMPLES = 1000  # For each level. It shows the levels and the variance to about a third.
_RUN_GROWTH = (
    10  # Of the samples from one run to the next. A small run's interval is too wide to size a far larger one.
)
_HISTORY = 30  # Rows, for a plot.
_MOST_SAMPLES = 10**6  # For each level of one run, whose history every rank keeps.

_Sampler = TypeVar("_Sampler", bound=LineSampler)


@dataclass
class Request:
    event: Event
    eps: float
    tolerance: float
    unsolved_fails: bool
    settings: Settings
    groups: MPI.Comm
    journal: Journal


@dataclass
class Answer:
    """Of the side of z that `Event` stands for."""

    method: str = ""
    interval: Interval = NOTHING_KNOWN
    """Its upper end counts the noises without a solution."""
    error: float = inf
    """Of the sampling alone."""
    unsolved: float = 0.0
    """Their probability, as a share of that of all that was reached."""
    history: list[list[float]] = field(default_factory=list)
    """The solves so far, and the three logs of the interval then."""


@dataclass
class _Stage:
    """The lines of one sampler. A pilot's are thrown away."""

    number: int
    is_pilot: bool
    sampler: LineSampler
    count: int
    lines: list[Line] = field(default_factory=list)


def subset_cost(log_probability: float, tolerance: float) -> float:
    """About the solves of subset simulation."""
    levels = max(-log_probability / log(10), 1.0)
    return _SUBSET_VARIANCE * (levels * float(ndtri((1 + CONFIDENCE) / 2)) / tolerance) ** 2


class AdaptiveSampling:
    """`solves` have been spent so far, of at most `most`."""

    def __init__(self, request: Request, solves: int, most: float) -> None:
        self._request = request
        self._model = request.event.model
        self.solves = solves
        self._most = most
        self.answer = Answer()
        self.watch = self._new_watch()
        self.tolerance = request.tolerance
        self._centres: list[Centre] = []
        self._is_thin = False
        self._runs: list[tuple[int, Simulation]] = []

    def _new_watch(self) -> Watch:
        sampler = sampler_of(with_exact_laws(self._model))
        sampler.level = self._request.event.z
        return Watch(sampler)

    @property
    def is_done(self) -> bool:
        return self.answer.error <= self.tolerance

    def tighten(self, tolerance: float, spent: float) -> None:
        """Go on to a lower tolerance, after other work has `spent` so many of the solves."""
        self.tolerance = tolerance
        self._most -= spent
        if not self.is_done and (self._runs or not self._follow_lines()):
            self.by_subsets()

    def witnesses_through(self, centres: list[Centre], log_probability: float) -> Witnesses:
        """By its own centres, or by these if it has none."""
        self._centres = self._centres or centres
        lines = self._line_sampler(LineWitnesses, streams.WITNESSES)
        return lines.begin(log_probability, self._request.unsolved_fails)

    def witnesses(self) -> Witnesses:
        """There must be an answer."""
        request = self._request
        if self.answer.method == "lines":
            return self.witnesses_through(self._centres, self.answer.interval.log_probability)
        largest = max((each for _, each in self._runs), key=lambda each: each.hits)
        return SubsetWitnesses(largest, request.event.z, request.event.sign, request.eps)

    def _note(self, method: str, interval: Interval, error: float, unsolved: float) -> None:
        history = [*self.answer.history] if method == self.answer.method else []
        history.append([self.solves, interval.log_probability, interval.log_low, interval.log_high])
        self.answer = Answer(method, interval, error, unsolved, history)
        report(f"{method}: P = {exp(interval.log_probability):.4g} +- {error:.1%} after {self.solves} solves")

    # Lines

    def _run(self, sampler: LineSampler, lines: list[Line], count: int, stage: int) -> None:
        """Up to `count` lines in all, as far as the solves last."""
        cost = np.mean([each.solves for each in lines]) if lines else _SOLVES_PER_LINE
        more = int(min(count - len(lines), (self._most - self.solves) / cost))
        if more > 0:
            request = self._request
            with request.settings.sampling():
                lines += sampler.run(len(lines), more, request.groups, request.journal.within(f"lines-{stage}"))
            self.solves += sum(each.solves for each in lines[-more:])

    def _note_lines(self, sampler: LineSampler, lines: list[Line]) -> None:
        reached, unsolved = np.array([each[:2] for each in lines]).reshape(-1, 2).T
        upper = of_mean(reached, sampler.log_scale) if lines else NOTHING_KNOWN
        share = float(np.clip(unsolved.sum() / reached.sum(), 0, 1)) if upper.error < inf else 0.0
        hits = (
            upper
            if self._request.unsolved_fails or not unsolved.any()
            else of_mean(reached - unsolved, sampler.log_scale)
        )
        spent = self.solves - np.cumsum([0, *(each.solves for each in reversed(lines))])[::-1]
        counts = np.unique(np.geomspace(2, max(len(lines), 2), _HISTORY).astype(int))[:-1]
        counted = reached if self._request.unsolved_fails else reached - unsolved
        history = [[int(spent[count]), *astuple(of_mean(counted[:count], sampler.log_scale))] for count in counts]
        self.answer = Answer("lines", history=history)
        self._note("lines", Interval(hits.log_probability, hits.log_low, upper.log_high), upper.error, share)

    def _repair(self, centres: list[Centre], sampler: LineSampler, lines: list[Line], name: str) -> list[Centre]:
        """With those of any modes that the heaviest lines show."""
        request = self._request
        groups = request.groups
        reached = np.array([each.reached for each in lines])
        order = np.argsort(-reached, kind="stable")[:_MOST_OUTLIERS]
        rest = np.delete(reached, order[: max(len(lines) // 10, 1)]).clip(0).mean() if len(lines) > 1 else inf
        heavy = [int(index) for index in order if reached[index] > _OUTLIER * max(rest, reached.mean() / 10)]
        if not heavy:
            return centres
        with collective_errors(groups):
            saved = request.journal.read(name, "vectors") if groups.rank == 0 else None
        before = self._model.counts.solves
        if groups.bcast(saved is not None):
            repaired = centres_in(saved) if saved else []
        else:
            modes = Modes(request.event, list(centres), request.eps, request.settings, request.unsolved_fails)
            limit = self._model.counts.limited(self._most - self.solves)
            with collective_errors(groups), suppress(OutOfWork), limit:
                for index in heavy:
                    modes.follow(sampler.noise_of(index, lines[index].place), _CLOSE)
            repaired = modes.centres
        spent = groups.bcast(saved["solves"] if saved else self._model.counts.solves - before)
        if saved is None and groups.rank == 0:
            write_centres(request.journal, name, repaired, {"solves": spent})
        self.solves += spent
        return of_first_group(repaired, self._model.layout, groups)

    def _needed(self, lines: list[Line]) -> float:
        """The count of lines that would meet the tolerance."""
        deviation = relative_deviation(np.array([each.reached for each in lines]))
        return len(lines) * (2 * deviation / self.tolerance) ** 2

    def by_lines(self, centres: list[Centre]) -> bool:
        """False if subset simulation would be cheaper."""
        self._centres = centres
        self._begin_stage(0, is_pilot=True)
        return self._follow_lines()

    def _begin_stage(self, stage: int, is_pilot: bool, count: int = 0) -> None:
        is_pilot = is_pilot and stage < _MOST_PILOTS
        count = _PILOT_LINES * len(self._centres).bit_length() if is_pilot else max(count, _FEWEST_LINES)
        self._stage = _Stage(stage, is_pilot, self._line_sampler(LineSampler, stage), count)
        self.answer = Answer()

    def _line_sampler(self, kind: type[_Sampler], stream: int) -> _Sampler:
        request = self._request
        event = request.event
        names = request.settings.seed, stream
        return kind(self.watch, self._centres, event.z, event.sign, request.eps, self._is_thin, names)

    def _has_new_centres(self) -> bool:
        """Whether the lines so far show a mode, or an exit from the event, that their sampler does not know."""
        stage = self._stage
        has_left = not self._is_thin and any(each.has_left for each in stage.lines)
        repaired = self._repair(self._centres, stage.sampler, stage.lines, f"centres-{stage.number}-{stage.count}")
        is_new = has_left or len(repaired) > len(self._centres)
        self._is_thin |= has_left
        self._centres = repaired
        return is_new

    def _follow_lines(self) -> bool:
        while True:
            stage = self._stage
            lines = stage.lines
            self._run(stage.sampler, lines, stage.count, stage.number)
            if len(lines) < stage.count or not stage.is_pilot:
                self._note_lines(stage.sampler, lines)
            if len(lines) < stage.count or (self.is_done and not stage.is_pilot):
                return True
            if stage.number < _MOST_PILOTS and self._has_new_centres():
                self._begin_stage(stage.number + 1, is_pilot=True)
                continue
            needed = self._needed(lines)
            if stage.is_pilot:
                self._begin_stage(stage.number + 1, False, ceil(min(_SPARE * needed, _GROWTH * stage.count)))
                continue
            mean = np.mean([each.reached for each in lines])
            cost = (needed - len(lines)) * np.mean([each.solves for each in lines])
            if not (mean > 0 and cost < subset_cost(log(mean) + stage.sampler.log_scale, self.tolerance)):
                return False
            stage.count = ceil(min(_SPARE * max(needed, stage.count), _GROWTH * stage.count))

    # Subset simulation

    def by_subsets(self) -> None:
        """Independent runs, each sized by those before it and weighted by its samples."""
        request = self._request
        event = request.event
        runs = self._runs
        if not runs:
            self.watch = self._new_watch()
            self.watch.failed_value = event.sign * inf if request.unsolved_fails else np.nan
        while (samples := self._next_samples()) >= FEWEST_SAMPLES:
            seed = int(hashing.mix(request.settings.seed, streams.SUBSET_RUNS, len(runs))[0] >> np.uint64(1))
            journal = request.journal.within(f"subsets-{len(runs)}-{samples}")
            simulation = Simulation(self.watch, event.z, event.sign, request.eps, seed, request.groups, journal)
            with request.settings.sampling():
                simulation.run(samples, self._most - self.solves)
            self.solves += simulation.solves
            runs.append((samples, simulation))
            if not any(each.hits for _, each in runs):
                high = simulation.result(CONFIDENCE).interval[1]
                self._note("subset simulation", Interval(-inf, -inf, log(high) if high else -inf), inf, 0.0)
                return
            self._note_subsets(runs)
            if self.is_done:
                return

    def _next_samples(self) -> int:
        """For each level of the next run."""
        if not self._runs:
            return int(min(_PILOT_SAMPLES, (self._most - self.solves) / 10))
        samples, simulation = self._runs[-1]
        total = sum(size for size, _ in self._runs)
        wanted = total * (_SPARE * (self.answer.error / self.tolerance) ** 2 - 1)
        affordable = (self._most - self.solves) / (_SPARE * simulation.solves / samples)
        return int(min(max(wanted, total / 10, FEWEST_SAMPLES), _RUN_GROWTH * total, _MOST_SAMPLES, affordable))

    def _note_subsets(self, runs: list[tuple[int, Simulation]]) -> None:
        weights = np.array([size for size, _ in runs]) / sum(size for size, _ in runs)
        logs = np.array([each.log_probability if each.hits else -inf for _, each in runs])
        log_probability = float(np.logaddexp.reduce(logs + np.log(weights)))
        deviations, freedoms = np.transpose([each.error() for _, each in runs])
        deviation = sqrt(log(1 + weights**2 @ np.expm1(deviations**2)))
        interval = around(log_probability, deviation, float(freedoms[weights.argmax()]))
        unsolved = float(weights @ [each.failed_probability for _, each in runs])
        if unsolved and not self._request.unsolved_fails:
            high = min(float(np.logaddexp(interval.log_high, log(unsolved))), 0.0)
            share = unsolved / (unsolved + exp(log_probability))
            self._note("subset simulation", Interval(log_probability, interval.log_low, high), interval.error, share)
        else:
            self._note("subset simulation", interval, interval.error, 0.0)
