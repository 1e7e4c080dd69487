"""The instanton: the smallest noise that reaches z, min |eta|^2 / 2 subject to F(eta) = z.

It is followed from the noise-free value by continuation, as the maximiser of the response on spheres |eta| = beta of
growing radius. Each iteration changes beta and takes a trust-region Newton-Krylov step along the sphere (Steihaug,
1983). The response itself is the merit function, so no penalty parameter is needed, and a step counts only if a
quadratic model predicted it, which keeps the iterates on one branch.

The constants here decide how many iterations it takes. The residual alone decides when it has converged.
"""

from dataclasses import dataclass
from math import hypot, inf, log

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, SolveFailure, warn_accuracy
from ..files.journal import Journal
from ..laplace.event import Event, SignedPoint
from ..laplace.minimum import Instanton
from ..laplace.settings import Settings
from ..linalg.trust_region import forcing_term, trusted_step
from ..support.options import logged
from ..support.progress import Phase
from .failures import remedy_for

_NEWTON_REGIME = 1e-4  # Relative steps this short change the response by less than solvers may err.
_LARGEST_TURN = 0.5  # Radians per step. A longer one could land on another branch.
_ON_PATH = 0.05  # The angle to the gradient within which the radius may grow even if the step is cut short.
_AT_SADDLE = 1e-2  # The angle within which negative curvature means that the branch splits here.
_PATIENCE = 30  # Iterations without a rise of the response, or without a fall of the residual.
_STALLED = 5  # Newton steps that do not halve the residual. The solvers' accuracy is then reached.
_NOTABLE_RESIDUAL = 1e-6  # Where it stalls. C errs by about the residual, and I by its square.
_MOST_FORKS = 2  # Later ones are of the same split, seen again.
_SHORTEST_STEP = 1e-9  # Of beta. It is lost in the solvers' errors.
# The quadratic model's relative error. A step outwards must be predicted better, as it may pass a split.
_ACCEPTED = 0.75
_ACCEPTED_OUTWARDS = 0.4
_GOOD = 0.2
_EXCELLENT = 0.03
# The trust radius as a multiple of the step: after one that was barely accepted, good, and excellent.
_SHRINK = 0.6
_GROW = 1.7
_GROW_FAST = 3.0

_ENTRIES = {
    "response": "gain",
    "radius": "radius",
    "iterations": "iterations",
    "best_response": "best_gain",
    "without_rise": "without_gain",
    "best_residual": "best_residual",
    "without_progress": "without_progress",
}
"""The names that a restart folder has for the fields of `_State`."""


@dataclass
class _State:
    """All that the iteration remembers beside the noise."""

    response: float
    radius: float
    iterations: int = 0
    best_response: float = 0.0
    without_rise: int = 0
    best_residual: float = inf
    without_progress: int = 0


class _QuadraticModel:
    """The response to second order around a point, on the plane of its radius and one step along the sphere."""

    def __init__(self, here: SignedPoint, noise: PETSc.Vec, gap: float) -> None:
        """`gap` is what the response lacks to reach z."""
        self._here = here
        self._gap = gap
        self.unit = noise.copy()
        self.beta = self.unit.normalize()
        self._tangential_gradient = here.gradient()
        self.gradient_norm = self._tangential_gradient.norm()
        self.radial_slope = self._tangential_gradient.dot(self.unit)
        self._tangential_gradient.axpy(-self.radial_slope, self.unit)
        self.angle = self._tangential_gradient.norm() / self.gradient_norm if self.gradient_norm else inf
        self.infeasibility = gap / (self.beta * self.gradient_norm) if self.gradient_norm else inf
        self.residual = max(self.angle, abs(self.infeasibility)) if self.radial_slope > 0 else inf

    def plan(self, radius: float, tolerance: float) -> None:
        """Choose the change of beta, and the step along the sphere that goes with it."""
        wanted = self._gap / self.radial_slope if self.radial_slope > 0 else np.sign(self._gap or -1.0) * inf
        mixed_curvature = self._here.hessian(self.unit)
        self._radial_curvature = mixed_curvature.dot(self.unit)
        mixed_curvature.axpy(-self._radial_curvature, self.unit)
        longest = min(radius, _LARGEST_TURN * self.beta)
        stiffness = self.radial_slope / self.beta

        def operator(direction: PETSc.Vec, out: PETSc.Vec) -> None:
            self._here.hessian(direction, out)
            out.axpy(-out.dot(self.unit), self.unit)
            out.axpby(stiffness, -1.0, direction)

        # If the sphere's maximum is out of reach, the radius waits for the iterate to catch up.
        aim = min(radius, wanted)
        for most in (radius, aim / 3, aim / 9 if self.angle < _ON_PATH else 0.0):
            self._limits = -min(radius, self.beta / 2), max(most, 0.0)
            self._growth = float(np.clip(wanted, *self._limits))
            rhs = self._tangential_gradient + self._growth * mixed_curvature
            accuracy = max(forcing_term(self.residual) * rhs.norm(), 0.1 * tolerance * self.gradient_norm)
            self.step, curvature, self.met_saddle = trusted_step(operator, rhs, longest, accuracy)
            if self.step.norm() < 0.999 * longest or self._growth <= 0:
                break
        self._aims_at_z = self._growth == wanted
        self._length = self.step.norm()
        self._slope = self._tangential_gradient.dot(self.step)
        self._cross_curvature = mixed_curvature.dot(self.step)
        self._step_curvature = stiffness * self._length**2 - curvature

    def _predict(self, beta: float, turn: float) -> float:
        """The change of the response at radius beta, in the direction unit + turn * step."""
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
        for _ in range(2 if self._aims_at_z and share == 1 else 0):
            correction = (self._gap - self._predict(beta, turn)) / self.radial_slope
            better = self.beta + float(np.clip(beta + correction - self.beta, *self._limits))
            if abs(self._gap - self._predict(better, turn)) < abs(correction) * self.radial_slope:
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
        noise, here, state = self._resume(name) or self._begin(start, iterations)
        with Phase("instanton") as phase:
            while True:
                local = _QuadraticModel(here, noise, event.margin - state.response)
                closeness = log(min(max(local.residual, tolerance), 1.0)) / log(tolerance)
                phase.update(
                    0.7 * min(state.response / event.margin, 1.0) + 0.3 * closeness,
                    f"iteration {state.iterations}, F = {event.iterate(noise, state.response).value:.6g}, "
                    f"I = {local.beta**2 / 2:.6g}, residual {local.residual:.1e}",
                )
                finished = local.residual <= tolerance or self._has_stalled(local, noise, state)
                if finished or self._journal.due():
                    record = {entry: getattr(state, field) for field, entry in _ENTRIES.items()}
                    self._journal.write(name, record, {"noise": [noise], "forks": self.forks})
                if finished:
                    break
                noise, here = self._improve(local, noise, state)
                PETSc.garbage_cleanup(event.model.comm)
        event.model.counts.note_instanton()
        multiplier = local.beta / local.radial_slope
        # dI/dz = lambda makes up for what is left of the distance to z.
        rate = local.beta**2 / 2 + multiplier * (event.margin - state.response)
        value = event.iterate(noise, state.response).value
        return Instanton(
            event.model.whole, noise, value, rate, event.sign * multiplier, state.iterations, pin=event.model.pin
        )

    def _begin(self, start: PETSc.Vec, iterations: int) -> tuple[PETSc.Vec, SignedPoint, _State]:
        here = self._event.at(start)
        return start, here, _State(here.response, start.norm() / 2, iterations)

    def _resume(self, name: str) -> tuple[PETSc.Vec, SignedPoint, _State] | None:
        record = self._journal.read(name, "noise", "forks")
        if record is None:
            return None
        state = _State(**{field: record[entry] for field, entry in _ENTRIES.items()})
        (noise,) = record["noise"]
        self.forks = record["forks"]
        here = self._event.at_or_none(noise)
        if here is None or abs(here.response - state.response) > 1e-7 * self._event.margin:
            raise self._journal.foreign("its saved noise gives another value of the observable")
        return noise, here, state

    def _failure(self, cause: str, noise: PETSc.Vec, state: _State) -> ConvergenceError:
        last = self._event.iterate(noise, state.response)
        return ConvergenceError(
            f"No instanton for z = {self._event.z:g}: {cause} The last iterate has F = {last.value:.6g} "
            f"and I = {last.rate:.6g}.",
            last,
        )

    def _has_stalled(self, local: _QuadraticModel, noise: PETSc.Vec, state: _State) -> bool:
        """True if the solvers' accuracy is reached. Raises if there is no hope."""
        if local.gradient_norm == 0 or state.without_rise > _PATIENCE:
            cause = "more noise brings the observable no closer on this branch."
            raise self._failure(cause, noise, state)
        if state.without_progress >= _STALLED and local.residual < _NEWTON_REGIME:
            if local.residual > max(_NOTABLE_RESIDUAL, 100 * self._settings.tolerance):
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

    def _improve(self, local: _QuadraticModel, noise: PETSc.Vec, state: _State) -> tuple[PETSc.Vec, SignedPoint]:
        event = self._event
        try:
            local.plan(state.radius, self._settings.tolerance)
        except SolveFailure as failure:
            raise self._failure(f"{failure}.", noise, state) from None
        if local.met_saddle and local.angle < _AT_SADDLE and len(self.forks) < _MOST_FORKS:
            self.forks.append(noise - local.step)
        share = 1.0
        cause = "the observable does not follow its derivatives, so the model may not be smooth"
        while True:
            trial, predicted, scale, length = local.trial(share)
            try:
                there = event.at(trial)
                error = (there.response - state.response - predicted) / scale if scale else 0.0
                is_short = length < _NEWTON_REGIME * local.beta
                allowed = _ACCEPTED if trial.norm() <= local.beta * 1.001 else _ACCEPTED_OUTWARDS
                if abs(error) <= allowed or (error > 0 and there.response <= event.margin) or is_short:
                    there.point.gradient()  # A step counts only if the model can be differentiated there.
                    break
                share /= 2 if abs(error) < 4 else 4
            except SolveFailure as failure:
                cause = f"the model fails with any more noise ({failure}). {remedy_for(event.model).rstrip('.')}"
                share /= 4
            if length < _SHORTEST_STEP * local.beta:
                raise self._failure(f"{cause}.", noise, state)
        if share < 1 or (abs(error) > _ACCEPTED_OUTWARDS and not is_short):
            state.radius = length * (1.0 if abs(error) <= _ACCEPTED_OUTWARDS else _SHRINK)
        elif abs(error) < _GOOD:
            state.radius = max(state.radius, length * (_GROW_FAST if abs(error) < _EXCELLENT else _GROW))
        self._update(state, there.response, local.residual, is_short)
        return trial, there

    def _update(self, state: _State, response: float, residual: float, is_short: bool) -> None:
        margin = self._event.margin
        state.response = response
        state.iterations += 1
        best = state.best_response
        has_risen = response - best > 1e-2 * min(abs(best), margin - best)
        state.without_rise = 0 if has_risen or response > margin * (1 - 1e-3) else state.without_rise + 1
        state.best_response = min(response, margin) if has_risen else best
        progressed = residual < state.best_residual / 2 or not is_short
        state.without_progress = 0 if progressed else state.without_progress + 1
        state.best_residual = residual if progressed else state.best_residual
