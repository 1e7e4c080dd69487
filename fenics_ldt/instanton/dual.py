"""The fixed-multiplier problem: max lambda F(eta) - |eta|^2 / 2, by trust-region Newton from zero noise."""

from math import inf, log

from petsc4py import PETSc

from ..errors import ConvergenceError, SolveFailure
from ..laplace.event import Iterate
from ..laplace.settings import Settings
from ..linalg.trust_region import forcing_term, trusted_step
from ..seam.model import Point
from ..support.options import logged
from ..support.progress import Phase

_RUNAWAY = 1e8  # Times the first step, or its inverse: the noise grows without bound, or the radius collapses.
_NEWTON_REGIME = 1e-4  # Relative steps this short change F by less than solvers may err.
# The quadratic model's relative error, below which the radius doubles, stays, and the step is still taken.
_GOOD = 0.2
_FAIR = 0.5
_ACCEPTED = 0.75


@logged("Dual")
def maximise_tilted(start: Point, multiplier: float, settings: Settings) -> Point:
    point = start

    def operator(direction: PETSc.Vec, out: PETSc.Vec) -> None:
        point.hessian(direction, out).axpby(1.0, -multiplier, direction)

    radius = first_size = max((multiplier * start.gradient()).norm(), start.noise.norm()) / 2
    with Phase("fixed multiplier") as phase:
        for iteration in range(settings.max_iterations):
            slope = multiplier * point.gradient() - point.noise
            size = point.noise.norm()
            residual = slope.norm() / (max(size, first_size) or 1.0)
            if residual <= settings.tolerance:
                return point
            if size > _RUNAWAY * first_size or radius < first_size / _RUNAWAY:
                break
            phase.update(log(residual) / log(settings.tolerance), f"iteration {iteration}, residual {residual:.1e}")
            step, curvature, _ = trusted_step(operator, slope, radius, forcing_term(residual) * slope.norm())
            length = step.norm()
            try:
                trial = point.model.at(point.noise + step)
                rise = multiplier * (trial.value - point.value) - step.dot(point.noise) - length**2 / 2
                error = 0.0 if length < _NEWTON_REGIME * size else abs(rise / (slope.dot(step) - curvature / 2) - 1)
            except SolveFailure:
                error = inf
            if error < _ACCEPTED:
                point = trial
            radius = max(radius, 2 * length) if error < _GOOD else radius if error < _FAIR else length / 4
    raise ConvergenceError(
        f"lambda F - |eta|^2 / 2 has no maximum for `multiplier` = {multiplier:g}: the moment-generating "
        "function may be infinite there. Choose a smaller multiplier, or fix z with ldt.estimate.",
        Iterate(point.noise, point.value),
    )
