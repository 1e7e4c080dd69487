"""The fixed-multiplier problem: max lambda F(eta) - |eta|^2 / 2, by trust-region Newton from zero noise."""

from math import log

from petsc4py import PETSc

from ..errors import ConvergenceError, SolveFailure
from ..laplace.event import Iterate
from ..laplace.settings import Settings
from ..linalg.trust_region import trusted_step
from ..models.base import Model
from ..support.options import logged
from ..support.progress import Phase

_RUNAWAY = 1e8


@logged("Dual")
def maximise_tilted(model: Model, multiplier: float, start: PETSc.Vec, settings: Settings) -> Iterate:
    def operator(direction: PETSc.Vec, out: PETSc.Vec) -> None:
        model.hessian_action(direction, out).axpby(1.0, -multiplier, direction)

    point = Iterate(start, model.value(start))
    radius = first_size = max((multiplier * model.gradient()).norm(), start.norm()) / 2
    with Phase("fixed multiplier") as phase:
        for iteration in range(settings.max_iterations):
            model.value(point.noise)
            slope = multiplier * model.gradient() - point.noise
            size = point.noise.norm()
            residual = slope.norm() / (max(size, first_size) or 1.0)
            if residual <= settings.tolerance:
                return point
            if size > _RUNAWAY * first_size or radius < first_size / _RUNAWAY:
                break
            phase.update(log(residual) / log(settings.tolerance), f"iteration {iteration}, residual {residual:.1e}")
            step, curvature, _ = trusted_step(operator, slope, radius, min(0.03, max(residual, 1e-4)) * slope.norm())
            noise = point.noise + step
            length = step.norm()
            try:
                trial = Iterate(noise, model.value(noise))
                gained = multiplier * (trial.value - point.value) - step.dot(point.noise) - length**2 / 2
                error = 0.0 if length < 1e-4 * size else abs(gained / (slope.dot(step) - curvature / 2) - 1)
            except SolveFailure:
                error = float("inf")
            if error < 0.75:
                point = trial
            radius = max(radius, 2 * length) if error < 0.2 else radius if error < 0.5 else length / 4
    raise ConvergenceError(
        f"lambda F - |eta|^2 / 2 has no maximum for `multiplier` = {multiplier:g}: the moment-generating "
        "function may be infinite there. Choose a smaller multiplier, or fix z with ldt.estimate.",
        point,
    )
