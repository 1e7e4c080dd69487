"""The probability itself, with an interval."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import exp, inf, log1p
from typing import NamedTuple

import firedrake as fd
import numpy as np
from scipy.special import log_ndtr

from ..errors import ConvergenceError, DegenerateInstantonError, Error, ModelError, held_warnings, warn_accuracy
from ..laplace.event import ROUNDING, Event, Iterate, Tail, sampled_side
from ..laplace.settings import Settings
from ..prefactor.routes import require_room
from ..results.estimate import Estimate
from ..results.probability import Probability
from ..sampling.adaptive import AdaptiveSampling, Answer, Request, subset_cost
from ..sampling.batches import open_sampling
from ..sampling.centres import Centre, centres_in, of_first_group, write_centres
from ..sampling.failures import Unsolved, failed_value
from ..sampling.grid import warn_of_missed_crossings
from ..sampling.modes import Modes
from ..seam.abilities import TimeSteps
from ..seam.counts import OutOfWork
from ..seam.defaults import inputs_of, sampler_of, warn_of_strength
from ..seam.ensemble import across_groups
from ..seam.model import Model, require_model
from ..support import checks, limits
from ..support.checks import FilePath
from ..support.failures import collective_errors
from ..support.progress import report
from .estimate import run_estimate

_MOST_SOLVES = 10**5  # By default: a day's work at a second each.
_MOST_COMPILED_SOLVES = 10**7  # For an SDE or a formula, whose solves take microseconds to milliseconds.
_SEARCH_SHARE = 0.5  # Of the solves. The rest must give an interval.
_MOST_ITERATIONS = 60  # For each instanton. A smooth model takes under twenty.
_ROUGH_PREFACTOR = 0.02  # The lines need only the leading eigenpairs.
_FAILURES = ConvergenceError, DegenerateInstantonError, ModelError, OutOfWork


def probability(
    model: Model,
    z: float,
    eps: float = 1.0,
    *,
    tolerance: float = 0.1,
    tail: Tail | None = None,
    refine: bool = True,
    unsolved: Unsolved = "unknown",
    max_solves: int | None = None,
    seed: int = 0,
    output: FilePath | None = None,
    ensemble: fd.Ensemble | None = None,
) -> Probability:
    """The probability that the observable F is beyond z, with a 95 % interval and with no asymptotics::

        P = sum over the instantons k of E[ the probability of the event along a random line towards k ].

    It finds the instantons, looks for ways of failing that they miss, and samples along lines through their mixture.
    Each line is an unbiased estimate of P. Where there is no instanton, or the lines do badly, it goes on by subset
    simulation.

    Parameters
    ----------
    model : Model
        Any model, with any observable.
    z : float
        The level.
    eps : float
        The strength of the noise.
    tolerance : float
        The aim for half the interval's width, as a share of the rarer side's probability.
    tail : {"upper", "lower"}, optional
        Whether the event is F >= z or F <= z. The default is the side without the noise-free value of F.
    refine : bool
        Whether P should be that of the continuous problem. No refinement is made yet: the result says what it does not
        cover, and it warns if the time steps miss many crossings. False asks for the discrete model as posed.
    unsolved : {"unknown", "fails"}
        What a noise without a solution means. By default it widens the interval, and warns if that matters. With
        "fails" it is in the event, as in a runaway or a collapse.
    max_solves : int, optional
        The forward solves after which it returns the interval that it has, with a warning. The default is 10^5, or
        10^7 for an SDE or a LimitState. The last round of samples may overshoot it a little.
    seed : int
        It gives the same result on any number of ranks.
    output : path, optional
        A folder in which the work is saved as it goes. The same call goes on from it after a kill,
        on any number of ranks.
    ensemble : firedrake.Ensemble, optional
        Its groups share out the work, and each gets the whole result. Build the model on `ensemble.comm`.

    Returns
    -------
    Probability
        With `probability`, `interval`, `errors`, `method`, `solves` and the `estimate`.

    Raises
    ------
    ModelError
        If an argument is wrong, or `output` belongs to another model.
    ConvergenceError
        If the model fails without noise.

    Examples
    --------
    >>> print(ldt.probability(model, z=500))
    """
    require_model(model)
    z = checks.finite_number("z", z)
    eps = checks.positive_number("eps", eps)
    tolerance = checks.fraction("tolerance", tolerance)
    checks.instance("refine", refine, bool, "True or False")
    fails = not np.isnan(failed_value(unsolved, 1.0))
    most = None if max_solves is None else checks.whole_number("max_solves", max_solves, most=limits.SAMPLES)
    settings = Settings(tail=tail, seed=seed, max_iterations=_MOST_ITERATIONS, prefactor_tolerance=_ROUGH_PREFACTOR)
    warn_of_strength(inputs_of(model).has_laws, eps)
    with model.session():
        groups = across_groups(ensemble, model, z, eps, tolerance, tail, fails, most, seed)
        origin = groups.bcast(model.at_zero().value)
        asked = sampled_side(model, z, tail)
        is_level = abs(z - origin) <= ROUNDING * abs(origin)
        # The lines serve the rare side. With "fails" the two sides overlap, so the one that was asked is sampled.
        is_complement = not is_level and not fails and asked * (z - origin) < 0
        has_instanton = not is_level and (is_complement or asked * (z - origin) > 0)
        event = Event(model, z, origin if has_instanton else z - asked * (1 + abs(z)))
        journal = open_sampling(output, model, groups, "probability", eps, z, eps, event.sign, fails, settings.seed)
        request = Request(event, eps, tolerance, fails, settings, groups, journal)
        search = partial(_estimate, request, output) if has_instanton else None
        return run_probability(request, search, most, refine, is_complement)


def run_probability(
    request: Request,
    search: Callable[[], Estimate] | None,
    most: int | None = None,
    refine: bool = True,
    is_complement: bool = False,
) -> Probability:
    """The model must be in session. `search` gives the estimate, and None means that there is no instanton."""
    event = request.event
    model = event.model
    before = model.counts.copy()
    most = most or (_MOST_COMPILED_SOLVES if sampler_of(model).is_compiled else _MOST_SOLVES)
    guides = _guides(request, search, _SEARCH_SHARE * most) if search else _Guides()
    sampling = AdaptiveSampling(request, guides.solves, most)
    if not (_may_take_lines(guides, request, most) and sampling.by_lines(list(guides.centres))):
        report("going on by subset simulation")
        sampling.by_subsets()
    elif not guides.is_complete:
        warn_accuracy(
            f"The search for other ways to reach z did not end within {guides.solves} solves, so the probability and "
            "its interval may be too low: raise `max_solves`."
        )
    counts = {**(model.counts - before), "forward solves": sampling.solves}
    for doubt in _doubts(sampling, request, most):
        warn_accuracy(doubt)
    if refine and not is_complement:
        warn_of_missed_crossings(model, event.z, request.eps, sampling.answer.interval.log_probability)
    return _result(sampling.answer, request, is_complement, counts, guides.estimate)


def _estimate(request: Request, output: FilePath | None) -> Estimate:
    event = request.event
    with collective_errors(request.groups):
        require_room(event.model, request.settings)
    run = partial(run_estimate, event.model, event.z, event.origin, guesses=[], output=output, groups=request.groups)
    try:
        return run(request.settings)
    except DegenerateInstantonError:
        return run(replace(request.settings, symmetry=True))


class _Guides(NamedTuple):
    estimate: Estimate | None = None
    centres: Sequence[Centre] = ()
    solves: int = 1
    is_complete: bool = True
    """Whether the search for other modes came to its end."""


def _other_modes(
    request: Request, estimate: Estimate | None, last: Iterate | None, most: float
) -> tuple[list[Centre], bool]:
    """The centres, and whether they are all that the search would find. `last` is where a failed search ended."""
    model = request.event.model
    modes = Modes(request.event, [], request.eps, request.settings, request.unsolved_fails)
    with collective_errors(request.groups), held_warnings():
        try:
            with model.counts.limited(most):
                if estimate:
                    modes.start_from(estimate.minima)
                elif request.unsolved_fails:
                    modes.start_at_edges(last.noise if last else None)
        except _FAILURES:
            report("the search for other modes did not end")
            return modes.centres or list(map(Centre.of, estimate.minima if estimate else [])), False
    return modes.centres, True


def _guides(request: Request, search: Callable[[], Estimate], most: float) -> _Guides:
    model = request.event.model
    groups = request.groups
    before = model.counts.solves
    with collective_errors(groups):
        saved = request.journal.read("centres", "vectors") if groups.rank == 0 else None
    record = groups.bcast(saved and {name: saved[name] for name in ("solves", "has_estimate", "is_complete")})
    estimate = None
    last = None
    try:
        # The formula's doubts do not concern the lines.
        with held_warnings(), model.counts.limited(most):
            estimate = search() if not record or record["has_estimate"] else None
    except _FAILURES as failure:
        report(f"no instanton: {failure if isinstance(failure, Error) else 'the search takes too long'}")
        last = failure.last_iterate if isinstance(failure, ConvergenceError) else None
    if record:
        centres = centres_in(saved) if saved else []
    else:
        centres, is_complete = _other_modes(request, estimate, last, most - (model.counts.solves - before))
        solves = 1 + model.counts.solves - before
        record = groups.bcast({"solves": solves, "has_estimate": bool(estimate), "is_complete": is_complete})
        if groups.rank == 0:
            write_centres(request.journal, "centres", centres, record)
    return _Guides(estimate, of_first_group(centres, model.layout, groups), record["solves"], record["is_complete"])


def _may_take_lines(guides: _Guides, request: Request, most: int) -> bool:
    """Lines through some of the modes would confirm those alone. So they serve only if nothing else is affordable."""
    if not guides.centres or guides.is_complete:
        return bool(guides.centres)
    beta = min(each.noise.norm() for each in guides.centres) / request.eps**0.5
    return subset_cost(float(log_ndtr(-beta)), request.tolerance) > most - guides.solves


def _doubts(sampling: AdaptiveSampling, request: Request, most: int) -> list[str]:
    answer = sampling.answer
    doubts = []
    if answer.interval.log_probability == -inf and not answer.unsolved:
        doubts.append(
            f"None of {sampling.solves} solves reached z, so only the interval means anything. The observable may be "
            "bounded or flat, or `max_solves` too small."
        )
    elif not sampling.is_done:
        doubts.append(
            f"After {sampling.solves} of at most {most} solves the probability is known only to {answer.error:.0%}, "
            f"where {request.tolerance:.0%} was asked: raise `max_solves`."
        )
    if request.unsolved_fails:
        doubts += filter(None, [sampling.watch.doubt(request.groups)])
    elif answer.unsolved > request.tolerance / 2:
        doubts.append(
            f"Noises without a solution make up {answer.unsolved:.0%} of those that may reach z. They count as misses "
            "in the probability, and as hits at the interval's upper end. If they are failures, pass "
            'unsolved="fails". '
            f"{sampling.watch.explanation(request.groups)}"
        )
    return doubts


def _uncovered(model: Model) -> tuple[str, ...]:
    """A model that is neither an SDE nor a formula may hold a mesh, also where it does not show it."""
    return ("mesh",) * (not sampler_of(model).is_compiled) + ("time step",) * bool(model.ability(TimeSteps))


def _log_complement(logarithm: float) -> float:
    return log1p(-exp(logarithm)) if logarithm < 0 else -inf


def _result(
    answer: Answer, request: Request, is_complement: bool, counts: dict[str, int], estimate: Estimate | None
) -> Probability:
    event = request.event
    found = answer.interval
    logs = [found.log_probability, found.log_low, found.log_high]
    history = np.reshape(answer.history, (-1, 4))
    errors = {"sampling": answer.error}
    if answer.unsolved and not request.unsolved_fails:
        errors["unsolved"] = max(found.error - answer.error, 0.0)
    if is_complement:
        logs = [_log_complement(logs[index]) for index in (0, 2, 1)]
        history[:, 1:] = np.vectorize(_log_complement, otypes=[float])(history[:, [1, 3, 2]])
        odds = exp(min(found.log_probability - logs[0], 700))
        errors = {name: odds * error if odds else exp(found.log_high) / 2 for name, error in errors.items()}
    tail = "upper" if (event.sign > 0) != is_complement else "lower"
    solves = counts["forward solves"]
    return Probability(
        event.z,
        request.eps,
        tail,
        logs[0],
        (logs[1], logs[2]),
        errors,
        answer.method or "none",
        solves,
        counts,
        history,
        _uncovered(event.model),
        estimate,
        event.model.comm,
    )
