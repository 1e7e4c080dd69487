"""An answer that was found by the formula, verified by `probability` and corrected by the ratio of the two."""

from collections.abc import Callable
from math import exp, inf, log

from mpi4py import MPI

from ..errors import held_warnings, repeat_warnings, warn_accuracy
from ..laplace import formulas
from ..laplace.event import Event
from ..results.estimate import Estimate
from ..results.probability import Probability
from ..sampling.adaptive import Request
from ..sampling.batches import open_sampling
from ..support import checks
from ..support.checks import FilePath
from ..support.progress import report
from .probability import run_probability

_TOLERANCE = 0.1  # As for `probability`.
_MOST_ROUNDS = 6  # The ratio varies slowly, so two or three do. Beyond that it warns.


def tolerance_of(verify: bool | float) -> float | None:
    if isinstance(verify, bool):
        return _TOLERANCE if verify else None
    return checks.fraction("verify", verify)


def _sampled(estimate: Estimate, eps: float, tolerance: float, output: FilePath | None, *task: object) -> Probability:
    model = estimate.model_for("verify")
    with model.session(estimate.parameters):
        event = Event(model, estimate.z, estimate.noise_free_value)
        journal = open_sampling(
            output, model, MPI.COMM_SELF, "verify", eps, event.z, eps, estimate.settings.seed, *task
        )
        request = Request(event, eps, tolerance, False, estimate.settings, MPI.COMM_SELF, journal)
        return run_probability(request, lambda _: estimate)


def corrected(
    solve: Callable[[float], Estimate],
    target: float,
    eps: float,
    method: str,
    tolerance: float,
    output: FilePath | None,
    is_limit: bool = False,
) -> Probability:
    """A fixed-point iteration on the probability that `solve` asks of the formula.

    If the target `is_limit`, the whole interval must lie under it, and `solve` may stay below what it is asked.
    """
    aim = log(target)
    for number in range(_MOST_ROUNDS):
        with held_warnings() as doubts:  # Only those of the answer that is returned concern the user.
            estimate = solve(exp(aim))
            found = _sampled(estimate, eps, tolerance, output, target, tolerance, number, f"{estimate.rate:.4g}")
        formula = formulas.total_log_probability(estimate.minima, eps, method)
        excess = (found.log_interval[1] + tolerance / 2 if is_limit else found.log_probability) - log(target)
        report(f"verified: P = {found.probability:.4g}, where the formula has {exp(formula):.4g}")
        is_slack = is_limit and formula < aim - tolerance and excess < 0
        if abs(excess) <= tolerance / 2 or is_slack:
            repeat_warnings(doubts)
            return found
        if found.log_probability == -inf or (is_limit and inf in found.errors.values()):
            break
        aim = min(formula - excess, log(0.4))
    repeat_warnings(doubts)
    warn_accuracy(
        f"The correction did not settle: the answer has P = {found.probability:.3g}, where {target:.3g} was asked. The "
        "formula is too poor a guide here, so try values with ldt.probability."
    )
    return found
