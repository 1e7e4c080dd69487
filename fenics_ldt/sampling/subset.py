"""Subset simulation, after Au and Beck (2001)."""

from collections.abc import Callable
from dataclasses import replace
from math import exp, inf, log, pi, sqrt, tan

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.special import stdtrit

from ..errors import warn_accuracy
from ..files.journal import Journal
from ..laplace.event import Tail, sampled_side
from ..seam.defaults import inputs_of, sampler_of, warn_of_strength, with_exact_laws
from ..seam.earlier_fields import resuming_earlier_fields
from ..seam.ensemble import across_groups
from ..seam.model import Model, require_model
from ..support import checks, limits
from ..support.checks import FilePath
from ..support.progress import report
from .batches import Tally, open_sampling, run_batches
from .chains import Chains, Level
from .direct import counted_probability, wilson_interval
from .failures import Unsolved, Watch, failed_value, report_failures, warn_of_missed_solutions
from .grid import warn_of_missed_crossings
from .result import SampledProbability

_SHARE = 0.1  # Of a level's samples, which seed the next. It is Au and Beck's, near the least cost for an error.
FEWEST_SAMPLES = 100  # A level then has ten chains.
_FIRST_STEP = 0.6  # Of the chains, as in Papaioannou, Betz, Zwirglmaier and Straub (2015). Later levels adapt it.
_ACCEPTANCE = 0.5  # Each level is narrower than the one that the step was fitted on, so about 0.4 comes out.
_LOG_SMALLEST = log(1e-300)  # Near where a float underflows. The levels end there.
_LAG = 6  # Levels over which correlation is followed. Further back, too few ancestors are left to measure it.
_MARGIN = 1.1  # The genealogy shows about nine tenths of the scatter between seeds.
_ROUGH = 0.7  # Of the relative error. Beyond it, the error's own estimate rests on a few chains.


class Simulation:
    def __init__(
        self, watch: Watch, z: float, sign: float, eps: float, seed: int, groups: MPI.Comm, journal: Journal
    ) -> None:
        self.watch = watch
        self._sampler = watch.sampler
        self._z = z
        self._sign = sign
        self._eps = eps
        self._spread = sqrt(eps)
        self._groups = groups
        self._journal = journal
        self._sampler.level = z
        self.bounds: list[float] = []
        """The values of F that it has passed."""
        self.hits = 0
        self.chains = Chains(self._sampler.layout, seed)
        self.survivors: list[np.ndarray] = []
        """For each level, the flat indices of the samples that passed."""
        self.log_probability = 0.0
        self.solves = self.failures = 0
        self.failed_probability = 0.0
        """About the probability of the noises whose solve fails."""

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._sign * self.watch.values(self._spread * x), nan=-inf)

    def _run(self, count: int, rows_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A row of observables for each of `count` chains."""

        def batch(number: int, size: int) -> Tally:
            rows = rows_of(number * self._sampler.batch_size + np.arange(size))
            return Tally(rows=rows.tolist(), witness=float(rows[0, -1]))

        name = f"level {len(self.chains.levels)}"
        journal = self._journal.within(name.replace(" ", "-"))
        rows = np.array(run_batches(self._sampler, count, batch, self._groups, journal, name=name).rows)
        failures = int(np.isneginf(rows).sum())
        self.solves += rows.size
        self.failures += failures
        self.failed_probability += exp(self.log_probability) * failures / rows.size
        return rows

    def first_level(self, samples: int) -> Level:
        rows = self._run(samples, lambda chains: self._values(self.chains.innovations(0, 0, chains))[:, None])
        self.chains.levels.append(Level(rows, np.zeros(rows.shape, dtype=bool), np.empty(0, dtype=int), _FIRST_STEP))
        return self.chains.levels[-1]

    def keep(self, bound: float) -> None:
        """Condition on the last level's samples at or above `bound`."""
        values = self.chains.levels[-1].values
        self.survivors.append(np.flatnonzero(values >= bound))
        self.log_probability += log(len(self.survivors[-1]) / values.size)

    def next_level(self, bound: float, samples: int) -> Level:
        last = self.chains.levels[-1]
        seeds = self.survivors[-1]
        number = len(self.chains.levels)
        length = max(round(samples / len(seeds)), 2)
        step = _next_step(last)

        def proposals(chains: np.ndarray) -> np.ndarray:
            x = self.chains.samples(seeds[chains])
            rows = np.empty((len(chains), length - 1))
            for position in range(1, length):
                rho = self.chains.step_sizes(number, position, chains, step)
                trial = np.sqrt(1 - rho**2) * x + rho * self.chains.innovations(number, position, chains)
                rows[:, position - 1] = self._values(trial)
                x = np.where(rows[:, position - 1] >= bound, trial, x)
            return rows

        tried = np.column_stack([last.values.ravel()[seeds], self._run(len(seeds), proposals)])
        moved = tried >= bound
        values = np.take_along_axis(tried, np.maximum.accumulate(moved * np.arange(length), axis=1), axis=1)
        self.chains.levels.append(Level(values, moved, seeds, step))
        return self.chains.levels[-1]

    def run(self, samples: int, most_solves: float = inf) -> None:
        goal = self._sign * self._z
        level = self.first_level(samples)
        while (bound := _next_bound(level.values, goal)) is not None:
            if bound == goal or self.log_probability < _LOG_SMALLEST or self.solves + samples > most_solves:
                break
            self.keep(bound)
            self.bounds.append(self._sign * bound)
            report(f"subset simulation: P = {exp(self.log_probability):.3g} at F = {self.bounds[-1]:.6g}")
            level = self.next_level(bound, samples)
        self.hits = int((level.values >= goal).sum())
        if self.hits:
            self.keep(goal)

    def result(self, confidence: float) -> SampledProbability:
        values = self.chains.levels[-1].values
        hits = self.hits
        plain = counted_probability(self._z, self._eps, hits, self.failures, self.solves, confidence)
        if not self.bounds:
            return plain
        deviation, freedom = self.error()
        # The estimate is unbiased and about lognormal, so its logarithm lies low by half its variance.
        centre = self.log_probability + deviation**2 / 2
        width = stdtrit(freedom, (1 + confidence) / 2) * deviation
        low = exp(min(centre - width, self.log_probability))
        high = exp(min(centre + width, 0.0))
        if not hits:
            bound = high * wilson_interval(0, len(values), confidence)[1]
            return replace(plain, interval=(0.0, min(bound + self.failed_probability, 1.0)))
        probability = exp(self.log_probability)
        relative = sqrt(np.expm1(deviation**2))
        return replace(
            plain,
            probability=probability,
            log_probability=self.log_probability,
            standard_error=probability * relative,
            relative_error=relative,
            interval=(low, min(high + self.failed_probability, 1.0)),
            effective_sample_size=relative**-2 if relative else float(hits),
        )

    def error(self) -> tuple[float, float]:
        """The standard deviation of log P, and its degrees of freedom. Each level adds what it adds to a window."""
        terms = []
        freedoms = []
        for last, survivors in enumerate(self.survivors):
            first = max(last - _LAG, 0)
            variance, freedom = self.chains.spread(last, first, survivors)
            before = self.chains.spread(last - 1, first, self.survivors[last - 1])[0] if last else 0.0
            terms.append((log(1 + variance) - log(1 + before), self.chains.spread(last, last, survivors)[0]))
            freedoms.append(freedom)
        if not terms:
            return 0.0, 1.0
        windows = max(len(terms) / (_LAG + 1), 1.0)
        return _MARGIN * sqrt(max(np.sum(terms, axis=0).max(), 0.0)), max(windows * min(freedoms) - 1, 1.0)


def _next_step(level: Level) -> float:
    """For a random walk on a Gaussian, the step is inversely proportional to tan(pi acceptance / 2)."""
    if level.moved.shape[1] == 1:
        return level.step
    acceptance = min(float(level.moved[:, 1:].mean()), 0.99)
    return min(level.step * float(np.clip(tan(pi * acceptance / 2) / tan(pi * _ACCEPTANCE / 2), 0.05, 3)), 2.0)


def _next_bound(values: np.ndarray, goal: float) -> float | None:
    """What about a tenth of the values reach, or `goal` if more do. None if all are equal."""
    ordered = np.sort(values, axis=None)
    quantile = ordered[-1 - int(_SHARE * len(ordered))]
    if quantile >= goal:
        return goal
    if quantile < ordered[-1]:
        return float(np.nextafter(quantile, inf))
    return float(quantile) if ordered[0] < quantile else None


@resuming_earlier_fields
def subset_simulation(
    model: Model,
    z: float,
    eps: float = 1.0,
    samples: int = 10_000,
    seed: int = 0,
    *,
    tail: Tail | None = None,
    unsolved: Unsolved = "unknown",
    confidence: float = 0.95,
    ensemble: fd.Ensemble | None = None,
    output: FilePath | None = None,
) -> SampledProbability:
    """A small probability from samples alone, as a product of larger ones::

        P(F >= z) = P(F >= z_1) P(F >= z_2 | F >= z_1) ... P(F >= z | F >= z_m).

    Each level z_k is passed by a tenth of the samples, and Markov chains from those fill the next. It needs no
    instanton and no derivative, so it serves where `estimate` fails or `Estimate.check` objects: at kinks, for
    many failure modes, and for chaotic models. It can miss a mode that gives no sign at the earlier levels.

    Parameters
    ----------
    model : Model
        The equation, its noise and its observable.
    z : float
        The level.
    eps : float
        The strength of the noise.
    samples : int
        Forward solves for each level, so for each factor of ten in P. At least 100.
    seed : int
        It gives the same result on any number of ranks.
    tail : {"upper", "lower"}, optional
        Whether the event is F >= z or F <= z. The default is the side without the noise-free value.
    unsolved : {"unknown", "fails"}
        What a noise without a solution means. By default it widens the interval, with a warning. With "fails" it is in
        the event, as in a runaway or a collapse.
    confidence : float
        Of the interval, which allows for the correlation within chains and between levels.
    ensemble : firedrake.Ensemble, optional
        Its groups share out the chains, and each gets the whole result. Build the model on `ensemble.comm`.
    output : path, optional
        A folder in which the work is saved as it goes. The same call goes on from it after a kill,
        on any number of ranks.

    Returns
    -------
    SampledProbability
        With `probability`, `interval`, `relative_error` and the `levels`. Its `samples` counts all solves. If z is
        not reached, the probability is 0, with an `AccuracyWarning`, and the interval gives a bound.

    Raises
    ------
    ModelError
        If an argument is wrong, or `output` belongs to another model.
    """
    require_model(model)
    z = checks.finite_number("z", z)
    eps = checks.positive_number("eps", eps)
    samples = checks.whole_number("samples", samples, least=FEWEST_SAMPLES, most=limits.SAMPLES_PER_LEVEL)
    seed = checks.whole_number("seed", seed, least=0)
    confidence = checks.fraction("confidence", confidence)
    warn_of_strength(inputs_of(model).has_laws, eps)
    with model.session():
        exact = with_exact_laws(model)
        groups = across_groups(ensemble, exact, z, eps, samples, seed, tail)
        sign = sampled_side(exact, z, tail)
        watch = Watch(sampler_of(exact), failed_value(unsolved, sign))
        task = "subset" if np.isnan(watch.failed_value) else "subset-fails"
        journal = open_sampling(output, exact, groups, task, eps, z, eps, samples, seed, sign)
        simulation = Simulation(watch, z, sign, eps, seed, groups, journal)
        simulation.run(samples)
        failure = watch.explanation(groups) if simulation.failures else ""
        warn_of_missed_solutions(watch, groups)
    result = replace(simulation.result(confidence), levels=tuple(simulation.bounds), failure=failure)
    _warn(result)
    warn_of_missed_crossings(model, z, eps, result.log_probability)
    return result


def _warn(result: SampledProbability) -> None:
    report_failures(result)
    if not result.hits:
        reached = f", and the last level was F = {result.levels[-1]:.6g}" if result.levels else ""
        cause = "The observable may be bounded, or flat: it must vary on the way to z."
        cause = "The failed solves may have barred the way." if result.failures else cause
        warn_accuracy(f"No sample reached z{reached}, so only the interval means anything. {cause}")
    elif result.relative_error > _ROUGH:
        warn_accuracy(
            f"The relative error is {result.relative_error:.0%}, so even the interval is unreliable: raise `samples`."
        )
