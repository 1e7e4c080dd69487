"""Steihaug's truncated conjugate gradients."""

from math import sqrt
from typing import NamedTuple

from petsc4py import PETSc

from .spectrum import Operator

_MOST_ITERATIONS = 60


class TrustedStep(NamedTuple):
    step: PETSc.Vec
    curvature: float
    """step . operator(step)"""
    met_saddle: bool


def trusted_step(operator: Operator, rhs: PETSc.Vec, radius: float, tolerance: float) -> TrustedStep:
    """Maximise rhs . t - t . operator(t) / 2 over |t| <= radius, until the residual is below `tolerance`.

    PETSc's KSPSTCG does the same, but does not return the curvature that shortened steps need.
    """
    step, image, residual, direction = rhs.duplicate(), rhs.duplicate(), rhs.copy(), rhs.copy()
    step.zeroEntries()
    square, curvature, met_saddle = residual.dot(residual), 0.0, False
    for _ in range(_MOST_ITERATIONS):
        if sqrt(square) <= tolerance:
            break
        operator(direction, image)
        rayleigh = direction.dot(image)
        along, size = step.dot(direction), direction.dot(direction)
        to_edge = (sqrt(max(along**2 + size * (radius**2 - step.dot(step)), 0.0)) - along) / size
        met_saddle = rayleigh <= 0
        length = to_edge if met_saddle else min(square / rayleigh, to_edge)
        step.axpy(length, direction)
        curvature += length**2 * rayleigh
        if length == to_edge:
            break
        residual.axpy(-length, image)
        square, previous = residual.dot(residual), square
        direction.aypx(square / previous, residual)
    return TrustedStep(step, curvature, met_saddle)
