"""The centres of an importance density: instantons at enough times, places and points of a family that any likely way
of reaching z lies within about one standard deviation of one.
"""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp

from ..errors import ConvergenceError, ModelError, SolveFailure
from ..events.finder import Finder
from ..events.screen import Screen
from ..files.journal import Journal
from ..instanton.family import traced
from ..laplace import formulas
from ..laplace.event import Event
from ..laplace.flux import Flux
from ..laplace.minimum import Curvature, Instanton, Minimum
from ..laplace.remainder import Remainder
from ..laplace.settings import Settings
from ..laplace.spreads import HomogeneousField, Orbit, Patch
from ..seam.abilities import TimeSteps
from ..seam.defaults import branch_of, budget_of
from ..seam.model import Model
from ..support.progress import Phase

# The log of a gap's part in the variance. A tenth of the centres may go to minor ones.
_MINOR = -0.5
_NEGLIGIBLE = -5.0
# Half the squared distance, in standard deviations.
_FAR = 1.8
_UNCOVERED = 5.0
_FEWEST_CENTRES = 48
_MOST_CENTRES = 500
_SAMPLES_PER_CENTRE = 3
_TEMPER = 0.6  # Centres are sparser where the rate is higher, so each stands for more there.


@dataclass
class Mixture:
    centres: list[Minimum] = field(default_factory=list)
    log_weights: list[float] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def add(self, minima: list[Minimum], others: list[Instanton], eps: float) -> None:
        """Together they get the probability of the `minima`, and each a part by its rate."""
        centres = minima + [Minimum(each, Curvature(np.empty(0), [], Remainder())) for each in others]
        logs = -np.array([each.instanton.rate for each in centres]) * _TEMPER / eps
        self.centres += centres
        self.log_weights += (logs - logsumexp(logs) + formulas.total_log_probability(minima, eps)).tolist()


def _distances(sources: np.ndarray, rates: np.ndarray, reach: np.ndarray, samples: int) -> np.ndarray:
    """Half the squared distance between two instantons, if the first covers `reach` of the way to z at the second's
    site. The second's rate is a guess, which counts only by what it exceeds the first's beyond its sampling error.
    """
    reach = reach.clip(-1, 1)
    rates = np.minimum(rates, sources / np.maximum(reach**2, 1e-2))
    errors = 2 * rates * np.sqrt((1 - reach**2 * rates / sources).clip(0) / samples)
    return sources + np.maximum(rates - 1.5 * errors, sources) * (1 - 2 * reach)


def _guessed_rates(screen: Screen, minima: list[Minimum]) -> np.ndarray:
    """The screen's, with what the estimate knows better."""
    if all(isinstance(each.spread, HomogeneousField) for each in minima):
        return np.ones_like(screen.rates)
    curves = [each.spread.inverse_rates for each in minima if isinstance(each.spread, Flux)]
    if not curves:
        return screen.rates
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = 1 / (np.max(curves, axis=0) * screen.least_rates())
    return screen.rates * np.where(np.isfinite(factors) & (factors > 0), factors, 1.0)[:, None]


def _cover(
    finder: Finder, screen: Screen, minima: list[Minimum], eps: float, most: int
) -> tuple[list[Instanton], bool]:
    """Further instantons, and whether they suffice. One covers the times and sites at which it nearly reaches z."""
    places = screen.places
    steps = finder.model.ability(TimeSteps)
    least = min(each.instanton.rate for each in minima)
    guesses = _guessed_rates(screen, minima)
    known: list[Instanton] = []
    reach = np.full(guesses.shape, -np.inf)
    nearest = np.zeros(guesses.shape, int)
    factors = np.empty(guesses.shape)

    def row_of(instanton: Instanton) -> int:
        if not (steps and instanton.pin and instanton.pin.time is not None):
            return 0
        return steps.grid.stop(instanton.pin)

    def note(instanton: Instanton) -> None:
        assert instanton.pin is not None
        row = row_of(instanton)
        own = screen.reach(instanton.noise, row)
        factor = instanton.rate / float(places.at(guesses[row], instanton.pin.site))
        if not known:
            # The best of many guesses is low by chance, and any other may be high by chance.
            factors[:] = factor * (np.exp(-4 * (2 / screen.samples) ** 0.5) if places.sites else 0.8)
        is_nearer = own > reach
        reach[is_nearer] = own[is_nearer]
        nearest[is_nearer] = len(known)
        factors[is_nearer & (own > 0.5)] = factor
        known.append(instanton)

    for minimum in minima:
        note(minimum.instanton)
    is_done = np.isinf(guesses)
    with Phase("centres for sampling") as phase:
        for number in range(2 * most):
            rates = np.where(is_done, 0, guesses) * factors
            sources = np.array([each.rate for each in known])[nearest]
            distances = _distances(sources, rates, reach, screen.samples) / eps
            excesses = np.where(is_done, np.inf, (rates - least) / eps).clip(0)
            # A gap raises the weights' variance by exp(2 distance), and a wide one loses no more than it holds.
            scores = np.log(np.expm1(2 * distances.clip(1e-9, _FAR))) + distances.clip(max=10) / 10 - excesses
            tops = places.largest_by_row(scores)
            row = int(np.flatnonzero(tops >= tops.max() - 1e-6)[-1])
            site, score = places.best(scores[row])
            if score < (_MINOR if len(known) >= most / 10 else _NEGLIGIBLE) or len(known) >= most:
                break
            source = known[int(places.at(nearest[row], site))]
            index = 0 if screen.times is None else max(row, 1)
            starts = [source.noise]
            if index and steps:
                starts = [steps.grid.shifted(source.noise, max(row_of(source), 1), index), source.noise]
            is_done[row] |= places.keys == np.uint64(site or 0)
            with suppress(ConvergenceError, ModelError):
                origin = float(places.at(screen.origins[index], site))
                pin = screen.pin_at(index or None)._replace(site=site)
                note(finder.instanton(finder.event(pin, origin), starts))
            phase.update(number / most, f"{len(known)} instantons")
    others = [each for each in known[len(minima) :] if each.rate < least + 12 * eps]
    for instanton in [*others]:
        with suppress(SolveFailure):
            assert instanton.pin is not None
            mirror = screen.reach(image := -1.0 * instanton.noise, row_of(instanton))
            if (share := float(places.at(mirror[row_of(instanton)], instanton.pin.site))) > 0.6:
                others.append(finder.instanton(finder.event(instanton.pin), [image / share]))
    missed, whole = places.comm.allreduce(
        np.array([np.exp(-excesses[distances > _UNCOVERED]).sum(), np.exp(-excesses).sum()])
    )
    return others, missed <= 0.05 * (whole + len(known))


def most_centres(model: Model) -> int:
    """A sampler holds a few copies of each."""
    return int(min(_MOST_CENTRES, budget_of(model).make_room(0) / model.layout.vector_bytes / 8))


def mixture(model: Model, minima: list[Minimum], z: float, settings: Settings, eps: float, samples: int) -> Mixture:
    """The model must be in session."""
    result = Mixture()
    ranging = dict[int, list[Minimum]]()
    for minimum in minima:
        pin = minimum.instanton.pin
        if pin and isinstance(minimum.spread, Flux | Patch | HomogeneousField):
            ranging.setdefault(pin.piece, []).append(minimum)
        elif isinstance(minimum.spread, Orbit):
            branch = branch_of(model, pin)
            result.add(
                [minimum], traced(Event(branch, z, branch.at_zero().value), settings, minimum).members()[1:], eps
            )
        else:
            result.add([minimum], [], eps)
    most = min(max(samples // _SAMPLES_PER_CENTRE, _FEWEST_CENTRES), most_centres(model))
    total = formulas.total_log_probability(minima, eps)
    for number, own in ranging.items():
        if formulas.total_log_probability(own, eps) < total - 7:
            result.add(own, [], eps)
            continue
        sign = float(np.sign(own[0].instanton.multiplier))
        finder = Finder(model, z, sign, settings, Journal(None, model.layout))
        piece = finder.branches.pieces().all[number]
        others, suffices = _cover(finder, Screen(finder, number, piece.in_time), own, eps, most)
        result.add(own, others, eps)
        has_family = any(isinstance(x.spread, Orbit) for each in own for x in _at_best_time(each))
        if has_family or not suffices:
            result.doubts.append(
                f"{len(own + others)} instantons do not cover all the likely ways to reach z, so the sampled "
                "probability is likely too low: raise `samples`, or use ldt.probability."
            )
    return result


def _at_best_time(minimum: Minimum) -> list[Minimum]:
    return minimum.spread.best_slice().minima if isinstance(minimum.spread, Flux) else []
