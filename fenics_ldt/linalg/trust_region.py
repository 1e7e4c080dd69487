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
    step = rhs.duplicate()
    image = rhs.duplicate()
    residual = rhs.copy()
    direction = rhs.copy()
    step.zeroEntries()
    square = residual.dot(residual)
    curvature = 0.0
    met_saddle = False
    for _ in range(_MOST_ITERATIONS):
        if sqrt(square) <= tolerance:
            break
        operator(direction, image)
        rayleigh = direction.dot(image)
        along = step.dot(direction)
        size = direction.dot(direction)
        to_edge = (sqrt(max(along**2 + size * (radius**2 - step.dot(step)), 0.0)) - along) / size
        met_saddle = rayleigh <= 0
        length = to_edge if met_saddle else min(square / rayleigh, to_edge)
        step.axpy(length, direction)
        curvature += length**2 * rayleigh
        if length == to_edge:
            break
        residual.axpy(-length, image)
        previous = square
        square = residual.dot(residual)
        direction.aypx(square / previous, residual)
    return TrustedStep(step, curvature, met_saddle)
