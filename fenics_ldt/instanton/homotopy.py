"""Follow an instanton from one level to another, by a predictor-corrector method (Allgower and Georg, 1990).

Where an oscillator's frequency depends on its amplitude, the noise must stay in phase with the swing. A change of the
amplitude then shifts all later phases, by a hundred radians under light damping. So the instanton lies in a narrow,
winding valley, in which a trust region takes thousands of steps or loses the phase. Here the `Predictor` extrapolates
along the valley's floor, and Newton's method on eta = lambda grad F, F = z returns to it.
"""

from petsc4py import PETSc

from ..errors import ConvergenceError, SolveFailure
from ..seam.abilities import TimeSteps, require
from ..seam.model import Model
from ..support.progress import Phase
from .newton_system import newton_step
from .predictor import Predictor, Stationary

# Steps, as shares of the way to z.
_FIRST_STEP = 0.01  # One that is too long costs only its halvings.
_SHORTEST_STEP = 1e-6  # The branch then turns back or ends.
_MOST_STEPS = 1500  # Bounds the cost of a branch that winds without end, as in chaos.
_GROWTHS = (2.0, 1.5, 1.3, 1.1, 1.0, 0.9, 0.8, 0.7)  # Of the step, by the Newton steps that it took. It aims at five.
# Newton's steps, as shares of |eta|.
_CONVERGED = 1e-6  # Tight even on the way, as the predictor magnifies what is left, and the valley is narrow.
_DIVERGED = 0.3  # A longer one could land on another branch.
_FLAT = 0.2  # Of the largest multiplier so far. At a saddle it falls to zero, as the rate no longer grows with z.


class BranchEnds(ConvergenceError):
    """The instanton was followed as far as the level `z` only."""

    def __init__(self, z: float, is_flat: bool) -> None:
        super().__init__(f"The instanton could be followed only as far as z = {z:.4g}.")
        self.is_flat = is_flat
        """Whether the rate had stopped growing there, as at a saddle of the drift."""


def corrected(model: Model, guess: Stationary) -> tuple[Stationary, int] | None:
    """By Newton's method, with the number of its steps before the last. None if the guess is too far off."""
    z, noise, multiplier = guess
    for number in range(len(_GROWTHS)):
        try:
            point = model.at(noise)
            step, change = newton_step(point, multiplier, multiplier * point.gradient() - noise, z - point.value)
        except SolveFailure:
            return None
        length = step.norm() / noise.norm()
        if not length < _DIVERGED:
            return None
        noise = noise + step
        multiplier += change
        if length < _CONVERGED:
            return Stationary(z, noise, multiplier), number
    return None


def followed(model: Model, start: Stationary, z: float) -> Stationary:
    """The stationary point at z on the branch of `start`. Whether it is a minimum is left to the search."""
    way = z - start.z
    predictor = Predictor(require(model, TimeSteps, "Following an instanton").grid)
    predictor.add(start, start.noise)  # At a low level it only grows.
    last = start
    steepest = abs(start.multiplier)
    reached = 0.0
    step = _FIRST_STEP
    with Phase("following the instanton to z") as phase:
        for number in range(_MOST_STEPS):
            step = min(step, 1 - reached)
            is_last = step == 1 - reached
            guess = predictor(z if is_last else start.z + (reached + step) * way)
            outcome = corrected(model, guess)
            PETSc.garbage_cleanup(model.comm)
            if outcome and outcome[0].multiplier * start.multiplier > 0:
                reached += step
                phase.update(reached, f"step {number + 1}, F = {guess.z:.6g}")
                if is_last:
                    return outcome[0]
                last = outcome[0]
                predictor.add(last, newton_step(model.at(last.noise), last.multiplier, 0.0 * last.noise, 1.0)[0])
                steepest = max(steepest, abs(last.multiplier))
                step *= _GROWTHS[outcome[1]]
            else:
                step /= 2
            if step < _SHORTEST_STEP:
                break
        raise BranchEnds(last.z, abs(last.multiplier) < _FLAT * steepest)
