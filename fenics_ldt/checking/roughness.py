"""Whether the quadratic model at an instanton stands for the region that carries the probability.

It may not where a law is rough or the equations have a cusp. For both, the departure from that model is measured over
the width of the noise, and turned into a factor on P.
"""

from math import exp, log, sqrt

import numpy as np
from mpi4py import MPI
from scipy.special import log_ndtr, logsumexp

from ..errors import SolveFailure, warn_accuracy
from ..inputs.input_map import RoughInput
from ..laplace import formulas
from ..laplace.minimum import Instanton, Minimum
from ..seam.abilities import RoughLaws, Smoothness
from ..seam.defaults import inputs_of
from ..seam.fingerprint import typical_amplitude
from ..seam.model import Model, Point
from ..support import streams

_NOTABLE = log(1.5)  # The factor is itself approximate, and what passes must be within 2.
_LEAST_SHARE = 0.05  # Of P. A further instanton with less cannot move it by that factor unless it is ten times off.
_MOST_MINIMA = 4  # Each costs a gradient. The rest count as they are.
_SAME_PLANE = 0.15  # Of the way from zero noise to an instanton's tangent plane.
_APART = 0.3  # In deviations: the width over which a rough law is smoothed.
_BINS = 24  # On each side, for a field's nodes by their scores. The cost is then that of 49 numbers.
_LINE = 3001  # Points along an input's coordinate, about a hundredth of a deviation apart.
_ACROSS = np.linspace(-4.5, 4.5, 61)  # A field's other modes at one node, in deviations.
_MOST_PAIRS = 12  # Of samples around a steep part. A smooth one passes after two.


def warn_of_roughness(model: Model, minima: list[Minimum]) -> None:
    """The model must be in session."""
    for doubt in filter(None, [_doubt_of_laws(model, minima), _doubt_of_cusps(model, minima[0].instanton)]):
        warn_accuracy(doubt)


def _in_words(log_factor: float) -> str:
    factor = exp(min(abs(log_factor), 50))
    return f"too {'low' if log_factor > 0 else 'high'} by a factor of about {factor:.2g}"


def _binned(rough: RoughInput, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """The scores and slopes of a field's nodes on all ranks, with nearby scores taken together."""
    if not rough.is_field:
        return rough.scores, rough.slopes
    bins = np.rint(_BINS * (1 + rough.scores / rough.distance)).clip(0, 2 * _BINS).astype(int)
    parts = rough.slopes, np.abs(rough.slopes), np.abs(rough.slopes) * rough.scores
    slopes, sizes, moments = comm.allreduce(np.array([np.bincount(bins, each, 2 * _BINS + 1) for each in parts]))
    return moments[sizes > 0] / sizes[sizes > 0], slopes[sizes > 0]


def _log_factor(rough: RoughInput, multiplier: float, beta: float, comm: MPI.Comm) -> float:
    """True P over Laplace's, if F were linear in this input's values and in the rest of eta::

        P = integral of phi(s) Phi(X(s) / r - r) ds,    r^2 = beta^2 - b^2.

    s is the input's coordinate, which is b at the instanton, and X is lambda times the change of F that it makes.
    A field's s is along its part of the instanton, and its other modes are averaged over.
    """
    scores, slopes = _binned(rough, comm)
    b = rough.distance
    loadings = (scores / b).clip(-1, 1) if rough.is_field else np.ones(1)
    spreads = np.sqrt(1 - loadings**2)
    weights = multiplier * slopes
    values, first, second = rough.marginal(scores)
    s = np.linspace(-beta - 2, beta + 4, _LINE) * (np.sign(b) or 1.0)
    across = _ACROSS if rough.is_field else np.zeros(1)
    chances = np.exp(-(across**2) / 2 - logsumexp(-(across**2) / 2))
    table = np.linspace(-beta - 9, beta + 9, 4 * _LINE)
    exact = rough.marginal.exact(table)
    excess = (b - weights @ (first * loadings)) * (s - b) - weights @ values
    for weight, score, loading, spread in zip(weights, scores, loadings, spreads, strict=True):
        excess += weight * np.interp(score + loading * (s[:, None] - b) + spread * across, table, exact) @ chances
    rest = sqrt(max(beta**2 - b**2, 1e-6))
    logs = np.nan_to_num(log_ndtr(excess / rest - rest) - s**2 / 2, nan=-np.inf, neginf=-np.inf)
    true = logsumexp(logs) + log(abs(s[1] - s[0]) / sqrt(2 * np.pi))
    eigenvalue = weights @ (second * loadings**2) * (rest / beta) ** 2
    laplace = formulas.log_asymptote(beta) - log(max(1 - eigenvalue, 1e-3)) / 2 + weights @ (second * spreads**2) / 2
    return float(true - laplace)


def _sees(laws: RoughLaws, point: Point, instanton: Instanton, other: Instanton, inputs: list[RoughInput]) -> bool:
    """Whether the other instanton differs just by the rough inputs, so that `_log_factor` has its probability too."""
    if other.pin != instanton.pin or other is instanton:
        return False
    change = laws.linear_change(point, other.noise)
    moved = laws.rough_inputs(other.noise)
    pairs = [(ours, theirs) for ours in inputs for theirs in moved if ours[:2] == theirs[:2]]
    distance = max((np.abs(theirs.scores - ours.scores).max(initial=0.0) for ours, theirs in pairs), default=0.0)
    is_on_plane = abs(instanton.multiplier * change) < _SAME_PLANE * 2 * instanton.rate
    return is_on_plane and point.model.comm.allreduce(distance, op=MPI.MAX) > _APART


def _doubt_of_laws(model: Model, minima: list[Minimum]) -> str | None:
    laws = model.ability(RoughLaws)
    if not (laws and inputs_of(model).has_laws):
        return None
    shares = formulas.shares(minima, 1.0)
    waiting = list(np.argsort(-shares, kind="stable"))
    total = 0.0
    effects: list[tuple[float, str]] = []
    for _ in range(_MOST_MINIMA):
        if not waiting or (effects and shares[waiting[0]] < _LEAST_SHARE):
            break
        instanton = minima[index := waiting.pop(0)].instanton
        if not laws.rough_inputs(instanton.noise):
            return None
        point = instanton.point()
        inputs = laws.rough_inputs(instanton.noise, point)
        beta = instanton.noise.norm()
        gaussian = float(log_ndtr(-beta) - formulas.log_asymptote(beta))
        own = [(_log_factor(x, instanton.multiplier, beta, model.comm) - gaussian, x.name) for x in inputs]
        waiting = [each for each in waiting if not _sees(laws, point, instanton, minima[each].instanton, inputs)]
        total += shares[index] * exp(np.clip(gaussian + sum(each for each, _ in own), -50, 50))
        effects = effects or own
    effect = log(total + shares[waiting].sum())
    largest, name = max(effects, key=lambda pair: abs(pair[0]))
    # Large errors of two laws are not known well enough to cancel.
    if abs(effect) < _NOTABLE and (len(effects) == 1 or abs(largest) < _NOTABLE):
        return None
    return (
        f"The law of '{name}' is rough where it matters: its density jumps, kinks, has gaps or wiggles, so its "
        f"curvature at the design point does not give the probability, which may be "
        f"{_in_words(effect if abs(effect) >= _NOTABLE else largest)}. Use ldt.probability, ldt.subset_simulation or "
        "ldt.importance_sampling, which take the law as it is, or fit a smooth law to the data."
    )


def _departure(model: Model, instanton: Instanton, amplitude: float, number: int) -> float:
    """The even part of F less its quadratic model, at a sample on the tangent plane, as a change of log P."""
    noise = instanton.noise
    change = model.layout.vector(amplitude * model.layout.normal(streams.CUSPS, number))
    change.axpy(-change.dot(noise) / noise.dot(noise), noise)
    point = instanton.point()
    quadratic = point.value + point.hessian(change).dot(change) / 2
    mean = (point.model.at(noise + change).value + point.model.at(noise - change).value) / 2
    return instanton.multiplier * (mean - quadratic) / amplitude**2


def _doubt_of_cusps(model: Model, instanton: Instanton) -> str | None:
    smoothness = model.ability(Smoothness)
    if not (smoothness and smoothness.is_steep):
        return None
    amplitude = 1.0 if inputs_of(model).has_laws else min(typical_amplitude(instanton.noise), 1.0)
    departures = []
    for number in range(_MOST_PAIRS):
        try:
            departures.append(_departure(model, instanton, amplitude, number))
        except SolveFailure:  # Samplers and `check` report these.
            continue
        if len(departures) > 1 and np.abs(departures).max() < _NOTABLE / 8:
            return None
    if len(departures) < 2 or abs(effect := float(np.mean(departures))) < _NOTABLE:
        return None
    if abs(effect) < 2 * np.std(departures, ddof=1) / sqrt(len(departures)):
        return None
    return (
        "The equations have a cusp or a steep part near the instanton, as abs(v)**0.3 or a steep tanh has at 0, so "
        f"their curvature there does not give the probability. At eps = {amplitude**2:.2g} it may be "
        f"{_in_words(effect)}. Use ldt.probability or ldt.subset_simulation, or round that part off more widely."
    )
