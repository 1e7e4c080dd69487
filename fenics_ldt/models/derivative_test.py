"""A short test of a model's derivatives, by central differences at one generic noise."""

from typing import Literal

from petsc4py import PETSc

from ..errors import SolveFailure
from ..seam.model import Model
from ..support import streams

_STEPS = (1e-4, 1e-6, 1e-2, 1e-8)  # A kink needs a short one, and a loose solve a long one.
_AMPLITUDES = (0.5, 0.05, 1e-3, 1e-5)  # Of the generic noise. The first at which the model can be solved is taken.
_AGREEMENT = 1e-3  # Loose solves must pass. A wrong block is mostly off by its own size.
_ROUNDING = 1e-11  # Of F: what a difference cannot resolve where the gradient is small beside the value.
_FLAT = 1e-2  # Of the gradient: the scale of a Hessian action that is itself near zero.


def wrong_derivative(model: Model, with_hessian: bool) -> Literal["gradient", "Hessian"] | None:
    """Where the model fails at every amplitude, a question to it will say so."""
    for amplitude in _AMPLITUDES:
        point, direction = (
            model.layout.vector(amplitude * model.layout.normal(streams.DERIVATIVE_TEST, each)) for each in range(2)
        )
        try:
            return _test(model, point, direction, amplitude, with_hessian)
        except SolveFailure:
            continue
    return None


def _test(
    model: Model, point: PETSc.Vec, direction: PETSc.Vec, amplitude: float, with_hessian: bool
) -> Literal["gradient", "Hessian"] | None:
    centre = model.at(point)
    value = centre.value
    gradient = centre.gradient().copy()
    try:
        image = centre.hessian(direction) if with_hessian else None
    except SolveFailure:
        raise
    except Exception:  # pyadjoint's second-order methods fail in many ways.
        image = None
    has_slope = False
    has_curvature = not with_hessian
    for step in _STEPS:
        sides = [
            (each.value, each.gradient().copy()) for each in (model.at(point + direction * x) for x in (step, -step))
        ]
        slope = (sides[0][0] - sides[1][0]) / (2 * step)
        change = (sides[0][1] - sides[1][1]) / (2 * step)
        allowed = _AGREEMENT * amplitude * gradient.norm() + _ROUNDING * abs(value) / max(step, _STEPS[0])
        has_slope |= abs(slope - gradient.dot(direction)) <= allowed
        if image is not None:
            has_curvature |= (change - image).norm() <= _AGREEMENT * (
                image.norm() + _FLAT * amplitude * gradient.norm()
            )
        if has_slope and (has_curvature or image is None):
            break
    return "gradient" if not has_slope else None if has_curvature else "Hessian"
