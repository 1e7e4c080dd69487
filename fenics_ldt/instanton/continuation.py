"""The instanton: the smallest noise that reaches z, min |eta|^2 / 2 subject to F(eta) = z.

It is followed from the noise-free value as the maximiser of the gain on spheres |eta| = beta of
growing radius. Each iteration changes beta and takes a Newton-Krylov step along the sphere. The
gain itself is the merit function, so no penalty parameter is needed, and a step counts only if a
quadratic model predicted it, which keeps the iterates on one branch.
"""

from dataclasses import asdict, dataclass
from math import hypot, inf, log

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, SolveFailure, warn_accuracy
from ..files.journal import Journal
from ..laplace.event import Event
from ..laplace.minimum import Instanton
from ..laplace.settings import Settings
from ..linalg.trust_region import trusted_step
from ..support.options import logged
from ..support.progress import Phase
from .failures import remedy_for

_NEWTON_REGIME = 1e-4  # Relative steps this short change the gain by less than solvers may err.
_LARGEST_TURN = 0.5  # Radians per step.
_ON_PATH = 0.05
_PATIENCE = 30
_MOST_FORKS = 2


@dataclass
class _State:
    """All that the iteration remembers beside the noise."""

    gain: float
    radius: float
    iterations: int = 0
    best_gain: float = 0.0
    without_gain: int = 0
    best_residual: float = inf
    without_progress: int = 0


class _QuadraticModel:
    """The gain to second order around a point, on the plane of its radius and one step along the sphere."""

    def __init__(self, event: Event, noise: PETSc.Vec, gain: float) -> None:
        self._event = event
        self.gain = gain
        self.unit = noise.copy()
        self.beta = self.unit.normalize()
        self._tangential_gradient = event.gradient()
        self.gradient_norm = self._tangential_gradient.norm()
        self.radial_slope = self._tangential_gradient.dot(self.unit)
        self._tangential_gradient.axpy(-self.radial_slope, self.unit)
        self.angle = self._tangential_gradient.norm() / self.gradient_norm if self.gradient_norm else inf
        self.infeasibility = (event.goal - gain) / (self.beta * self.gradient_norm) if self.gradient_norm else inf
        self.residual = max(self.angle, abs(self.infeasibility)) if self.radial_slope > 0 else inf

    def plan(self, radius: float, tolerance: float) -> None:
        """Choose the change of beta, and the step along the sphere that goes with it."""
        event = self._event
        gap = self._event.goal - self.gain
        wanted = gap / self.radial_slope if self.radial_slope > 0 else np.sign(gap or -1.0) * inf
        mixed_curvature = event.hessian_action(self.unit)
        self._radial_curvature = mixed_curvature.dot(self.unit)
        mixed_curvature.axpy(-self._radial_curvature, self.unit)
        longest = min(radius, _LARGEST_TURN * self.beta)
        stiffness = self.radial_slope / self.beta

        def operator(direction: PETSc.Vec, out: PETSc.Vec) -> None:
            event.hessian_action(direction, out)
            out.axpy(-out.dot(self.unit), self.unit)
            out.axpby(stiffness, -1.0, direction)

        # If the sphere's maximum is out of reach, the radius waits for the iterate to catch up.
        aim = min(radius, wanted)
        for most in (radius, aim / 3, aim / 9 if self.angle < _ON_PATH else 0.0):
            self._limits = -min(radius, self.beta / 2), max(most, 0.0)
            self._growth = float(np.clip(wanted, *self._limits))
            rhs = self._tangential_gradient + self._growth * mixed_curvature
            goal = max(np.clip(self.residual, 1e-4, 0.03) * rhs.norm(), 0.1 * tolerance * self.gradient_norm)
            self.step, curvature, self.met_saddle = trusted_step(operator, rhs, longest, goal)
            if self.step.norm() < 0.999 * longest or self._growth <= 0:
                break
        self._aims_at_goal = self._growth == wanted
        self._length = self.step.norm()
        self._slope = self._tangential_gradient.dot(self.step)
        self._cross_curvature = mixed_curvature.dot(self.step)
        self._step_curvature = stiffness * self._length**2 - curvature

    def _predict(self, beta: float, turn: float) -> float:
        """The change of the gain at radius beta, in the direction unit + turn * step."""
        scale = beta / hypot(1.0, turn * self._length)
        a = scale - self.beta
        b = scale * turn
        return (
            self.radial_slope * a
            + self._slope * b
            + (self._radial_curvature * a * a + self._step_curvature * b * b) / 2
            + self._cross_curvature * a * b
        )

    def trial(self, share: float) -> tuple[PETSc.Vec, float, float, float]:
        """A share of the planned step: the noise, its predicted change, that change's scale, and the length."""
        beta = self.beta + share * self._growth
        turn = share / beta
        for _ in range(2 if self._aims_at_goal and share == 1 else 0):
            correction = (self._event.goal - self.gain - self._predict(beta, turn)) / self.radial_slope
            better = self.beta + float(np.clip(beta + correction - self.beta, *self._limits))
            if abs(self._event.goal - self.gain - self._predict(better, turn)) < abs(correction) * self.radial_slope:
                beta = better
        noise = self.unit + self.step * turn
        noise.scale(beta / noise.norm())
        change = self._predict(beta, turn)
        radial = self._predict(beta, 0.0)
        scale = abs(radial) + abs(change - radial)
        return noise, change, scale, max(abs(beta - self.beta), share * self._length)


class Continuation:
    """`forks` collects starts on the other side of any saddle that an iteration slid off."""

    def __init__(self, event: Event, settings: Settings, journal: Journal) -> None:
        self._event = event
        self._settings = settings
        self._journal = journal
        self.forks: list[PETSc.Vec] = []

    @logged("Instanton")
    def run(self, start: PETSc.Vec, name: str, iterations: int = 0) -> Instanton:
        """`iterations` were spent on the start."""
        event = self._event
        tolerance = self._settings.tolerance
        noise, state = self._resume(name) or (start, _State(event.gain(start), start.norm() / 2, iterations))
        with Phase("instanton") as phase:
            while True:
                local = _QuadraticModel(event, noise, state.gain)
                closeness = log(min(max(local.residual, tolerance), 1.0)) / log(tolerance)
                phase.update(
                    0.7 * min(state.gain / event.goal, 1.0) + 0.3 * closeness,
                    f"iteration {state.iterations}, F = {event.iterate(noise, state.gain).value:.6g}, "
                    f"I = {local.beta**2 / 2:.6g}, residual {local.residual:.1e}",
                )
                finished = local.residual <= tolerance or self._has_stalled(local, noise, state)
                if finished or self._journal.due():
                    self._journal.write(name, asdict(state), {"noise": [noise], "forks": self.forks})
                if finished:
                    break
                noise = self._improve(local, noise, state)
                PETSc.garbage_cleanup(event.model.comm)
        multiplier = local.beta / local.radial_slope
        # dI/dz = lambda makes up for what is left of the distance to z.
        rate = local.beta**2 / 2 + multiplier * (event.goal - state.gain)
        value = event.iterate(noise, state.gain).value
        return Instanton(
            event.model, noise, value, rate, event.sign * multiplier, state.iterations, pin=event.model.pin
        )

    def _resume(self, name: str) -> tuple[PETSc.Vec, _State] | None:
        record = self._journal.read(name, "noise", "forks")
        if record is None:
            return None
        state = _State(**{key: record[key] for key in asdict(_State(0.0, 0.0))})
        (noise,) = record["noise"]
        self.forks = record["forks"]
        try:
            same = abs(self._event.gain(noise) - state.gain) <= 1e-7 * self._event.goal
        except SolveFailure:
            same = False
        if not same:
            raise self._journal.foreign("its saved noise gives another value of the observable")
        return noise, state

    def _failure(self, cause: str, noise: PETSc.Vec, state: _State) -> ConvergenceError:
        last = self._event.iterate(noise, state.gain)
        return ConvergenceError(
            f"No instanton for z = {self._event.z:g}: {cause} The last iterate has F = {last.value:.6g} "
            f"and I = {last.rate:.6g}.",
            last,
        )

    def _has_stalled(self, local: _QuadraticModel, noise: PETSc.Vec, state: _State) -> bool:
        """True if the solvers' accuracy is reached. Raises if there is no hope."""
        if local.gradient_norm == 0 or state.without_gain > _PATIENCE:
            cause = "more noise brings the observable no closer on this branch."
            raise self._failure(cause, noise, state)
        if state.without_progress >= 5 and local.residual < _NEWTON_REGIME:
            if local.residual > max(1e-6, 100 * self._settings.tolerance):
                warn_accuracy(
                    f"The instanton's residual stalled at {local.residual:.1e}: tighten the solvers' tolerances."
                )
            return True
        if state.iterations >= self._settings.max_iterations or state.without_progress > _PATIENCE:
            cause = (
                f"the residual is still {local.residual:.1e} after {state.iterations} iterations. Check that "
                "the model is smooth and its steps short enough, or raise `max_iterations`."
            )
            raise self._failure(cause, noise, state)
        return False

    def _improve(self, local: _QuadraticModel, noise: PETSc.Vec, state: _State) -> PETSc.Vec:
        event = self._event
        try:
            local.plan(state.radius, self._settings.tolerance)
        except SolveFailure as failure:
            raise self._failure(f"{failure}.", noise, state) from None
        if local.met_saddle and local.angle < 1e-2 and len(self.forks) < _MOST_FORKS:
            self.forks.append(noise - local.step)
        share = 1.0
        cause = "the observable does not follow its derivatives, so the model may not be smooth"
        while True:
            trial, predicted, scale, length = local.trial(share)
            try:
                gain = event.gain(trial)
                error = (gain - state.gain - predicted) / scale if scale else 0.0
                is_short = length < _NEWTON_REGIME * local.beta
                if (
                    abs(error) <= (0.75 if trial.norm() <= local.beta * 1.001 else 0.4)
                    or (error > 0 and gain <= event.goal)
                    or is_short
                ):
                    event.model.gradient()
                    break
                share /= 2 if abs(error) < 4 else 4
            except SolveFailure as failure:
                cause = f"the model fails with any more noise ({failure}). {remedy_for(event.model).rstrip('.')}"
                share /= 4
            if length < 1e-9 * local.beta:
                raise self._failure(f"{cause}.", noise, state)
        if share < 1 or (abs(error) > 0.4 and not is_short):
            state.radius = length * (1.0 if abs(error) <= 0.4 else 0.6)
        elif abs(error) < 0.2:
            state.radius = max(state.radius, length * (3.0 if abs(error) < 0.03 else 1.7))
        self._update(state, gain, local.residual, is_short)
        return trial

    def _update(self, state: _State, gain: float, residual: float, is_short: bool) -> None:
        goal = self._event.goal
        state.gain = gain
        state.iterations = state.iterations + 1
        gained = gain - state.best_gain > 1e-2 * min(abs(state.best_gain), goal - state.best_gain)
        state.without_gain = 0 if gained or gain > goal * (1 - 1e-3) else state.without_gain + 1
        state.best_gain = min(gain, goal) if gained else state.best_gain
        progressed = residual < state.best_residual / 2 or not is_short
        state.without_progress = 0 if progressed else state.without_progress + 1
        state.best_residual = residual if progressed else state.best_residual
