"""The level that is exceeded with a given probability."""

from collections.abc import Iterable
from functools import partial
from math import log, sqrt
from typing import Unpack

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.special import ndtri

from ..errors import ConvergenceError, Error, ModelError, SolveFailure, held_warnings, repeat_warnings, warn_accuracy
from ..instanton.failures import NoStart, solves_fail
from ..laplace import formulas
from ..laplace.event import Tail, sign_of
from ..laplace.settings import EstimateOptions, Settings
from ..prefactor.routes import require_room
from ..results.estimate import Estimate
from ..results.probability import Probability
from ..seam.defaults import has_extremes, inputs_of, sampler_of, warn_of_strength
from ..seam.earlier_fields import resume_any_earlier_task, resuming_earlier_fields
from ..seam.model import Model, Point, require_model
from ..support import checks, streams
from ..support.checks import FilePath
from ..support.progress import report
from .correction import corrected, tolerance_of
from .estimate import run_estimate, settings_from

_MOST_HALVINGS = 20  # Of the first noise, if the model fails there: six decades.
_SAMPLES = 16  # For a first level without derivatives. Any will do, as the secant steps mend it.
_NO_RESPONSE = 1e-10  # Of the noise-free value: the solvers' accuracy.
_MOST_ESTIMATES = 40  # The secant method takes about five, and bisection the rest. Beyond that it is refused.
_TOLERANCE = 1e-6  # Of log P. The secant method converges so fast that this costs one more estimate at most.
_SPREAD_TOLERANCE = 5e-3  # Integrals over time and space adapt, so they jump a little with z.


def _no_response(model: Model, noises: Iterable[PETSc.Vec]) -> Error:
    """Why these noises, and weaker ones like them, did not move F."""
    try:
        for noise in noises:
            model.at(noise)
    except SolveFailure as failure:
        return solves_fail(model, failure)
    return ModelError("The `noise` cannot move the `observable` into this `tail`: check both.")


def _first_response(zero: Point, sign: float, length: float, seed: int) -> float:
    """A change of the observable that some noise of about this length does bring about."""
    model = zero.model
    origin = zero.value
    plain = model.layout.vector(model.layout.normal(seed, streams.FIRST_LEVEL))
    if has_extremes(model):
        return _sampled_response(model, origin, sign, length, seed)
    try:
        directions = [sign * zero.gradient(), image := zero.hessian(plain), -1.0 * image, plain, -1.0 * plain]
    except SolveFailure:  # A search may still start from samples, or else it names the cause.
        return _sampled_response(model, origin, sign, length, seed)
    first = plain * (length / plain.norm())
    for _ in range(_MOST_HALVINGS):
        responses = []
        for direction in (each for each in directions if each.norm()):
            try:
                responses.append(sign * (model.at(direction * (length / direction.norm())).value - origin))
            except SolveFailure:
                continue
        if max(responses, default=0.0) > _NO_RESPONSE * abs(origin):
            return max(responses)
        length /= 2
    raise _no_response(model, [first, -1.0 * first])


def _sampled_response(model: Model, origin: float, sign: float, length: float, seed: int) -> float:
    """Likewise without derivatives, from samples so strong that the level is about two deviations out."""
    sampler = sampler_of(model)
    first = length / 2
    for _ in range(_MOST_HALVINGS):
        noises = sampler.layout.normals(np.arange(_SAMPLES), seed, streams.FIRST_LEVEL) * length / 2
        response = sampler.teams.bcast(np.nanmax(sign * (sampler.values(noises) - origin), initial=0.0))
        if response > _NO_RESPONSE * abs(origin):
            return float(response)
        length /= 2
    raise _no_response(
        model, map(sampler.vector, sampler.layout.normals(np.arange(_SAMPLES), seed, streams.FIRST_LEVEL).T * first)
    )


@resuming_earlier_fields
def threshold(
    model: Model,
    probability: float,
    eps: float = 1.0,
    *,
    tail: Tail = "upper",
    method: str = "laplace",
    verify: bool | float = False,
    output: FilePath | None = None,
    **options: Unpack[EstimateOptions],
) -> Estimate | Probability:
    """The level z that solves P(F beyond z) = probability.

    It takes secant steps on the equivalent number of standard deviations, in which z is nearly linear.

    Parameters
    ----------
    model : Model
        The equation, its noise and its observable: an `SPDE`, a `RandomPDE` or any other.
    probability : float
        Between 0 and 0.5.
    eps : float
        The strength of the noise.
    tail : {"upper", "lower"}
        Whether the event is F >= z or F <= z.
    method : str
        The formula, as for `Estimate.probability`.
    verify : bool or float
        Whether to test the level with `probability`, and to correct it until that agrees. A number is the tolerance
        for this, in place of 0.1.
    output : path, optional
        A folder in which the work is saved as it goes. The same call goes on from it after a kill,
        on any number of ranks.
    **options
        Those of `estimate`, such as `eigenvalues` and `starts`.

    Returns
    -------
    Estimate or Probability
        Its `z` is the level. With `verify` it is a `Probability`, which holds the estimate there.

    Raises
    ------
    ModelError
        If an argument is wrong, or the noise cannot move F into this tail.
    ConvergenceError
        If no such level is found.
    """
    require_model(model)
    probability = checks.fraction("probability", probability)
    eps = checks.positive_number("eps", eps)
    if probability >= 0.5:
        raise ModelError(f"`probability` is {probability:g}, which is not rare: pass that of the other `tail`.")
    sign = sign_of(tail)
    method = checks.one_of("method", method, formulas.METHODS)
    settings = settings_from(options)
    require_room(model, settings)
    tolerance = tolerance_of(verify)
    warn_of_strength(inputs_of(model).has_laws, eps)
    solve = partial(_level, model, eps, sign, method, settings, output)
    if tolerance:
        return corrected(solve, probability, eps, method, tolerance, output)
    result = solve(probability)
    for doubt in formulas.all_doubts(result.minima, eps, method, log(probability)):
        warn_accuracy(doubt)
    return result


def _level(
    model: Model, eps: float, sign: float, method: str, settings: Settings, output: FilePath | None, probability: float
) -> Estimate:
    with model.session():
        resume_any_earlier_task(output, model, "estimate")
        zero = model.at_zero()
        origin = zero.value
        response = _first_response(zero, sign, -ndtri(probability) * sqrt(eps), settings.seed)
        below = 0.0
        above = float("inf")
        last: tuple[float, float] | None = None
        guesses: list[PETSc.Vec] = []
        failure = ConvergenceError("")
        for _ in range(_MOST_ESTIMATES):
            try:
                with held_warnings() as doubts:  # Only those of the level that is returned concern the user.
                    result = run_estimate(
                        model, origin + sign * response, origin, settings, guesses, output, MPI.COMM_SELF
                    )
            except NoStart:
                raise
            except ConvergenceError as error:
                above = response
                response = (below + response) / 2
                failure = error
                continue
            excess = formulas.total_log_probability(result.minima, eps, method) - log(probability)
            report(f"threshold z = {result.z:.8g}: log P is {excess:+.2e} from its target")
            tolerance = _SPREAD_TOLERANCE if any(each.spread for each in result.minima) else _TOLERANCE
            is_met = abs(excess) <= max(tolerance, result.prefactor_error / 100 * (result.prefactor_error < 1))
            below, above = (response, above) if excess > 0 else (below, response)
            is_pinched = above - below <= tolerance / 10 * response
            if is_met or (is_pinched and abs(excess) <= max(result.prefactor_error, 10 * tolerance)):
                repeat_warnings(doubts)
                return result
            guesses = result.noises
            beta = sqrt(2 * result.rate / eps)
            shortfall = sqrt(max(beta**2 + 2 * excess, beta**2 / 4)) - beta
            slope = abs(result.multiplier) / (eps * beta)
            if last and (secant := (last[1] - shortfall) / (response - last[0])) > slope / 10:
                slope = secant
            last = (response, shortfall)
            response = response + shortfall / slope
            if not below < response < above:
                response = (below + above) / 2
    raise ConvergenceError(
        f"No level with probability {probability:g} was found between {origin + sign * below:.6g} and "
        f"{origin + sign * above:.6g}. {failure}",
        failure.last_iterate,
    )
