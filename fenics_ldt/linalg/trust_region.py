"""Conjugate gradients that stop at negative curvature: Steihaug (1983)."""

from math import sqrt
from typing import NamedTuple

from petsc4py import PETSc

from .spectrum import Operator

_MOST_ITERATIONS = 60  # A truncated step still improves the model, and the next Newton step goes on from it.
_TIGHTEST = 1e-4  # Each Newton step then gains four digits. More would cost more Hessian actions than a step.
_LOOSEST = 0.03  # Far from the solution, the quadratic model is no better than this.


class TrustedStep(NamedTuple):
    step: PETSc.Vec
    curvature: float
    """step . operator(step)"""
    met_saddle: bool


def forcing_term(residual: float) -> float:
    """The relative accuracy of an inexact Newton step (Dembo, Eisenstat and Steihaug, 1982)."""
    return min(max(residual, _TIGHTEST), _LOOSEST)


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


def is_positive_definite(operator: Operator, probe: PETSc.Vec, risk: float, most: int) -> bool | None:
    """Conjugate gradients on a standard normal `probe`, as an eigenvalue oracle (Royer, O'Neill and Wright, 2020).

    While they meet only positive curvature, their residual polynomial is at least 1 at any eigenvalue <= 0. So the
    residual is no shorter than the probe's part along that eigenvector, which is below `risk` with a chance under
    `risk`. False is certain, and None says that `most` iterations did not decide it.
    """
    residual = probe.copy()
    direction = probe.copy()
    image = probe.duplicate()
    square = residual.dot(residual)
    for _ in range(most):
        if sqrt(square) <= risk:
            return True
        operator(direction, image)
        if (rayleigh := direction.dot(image)) <= 0:
            return False
        residual.axpy(-square / rayleigh, image)
        previous = square
        square = residual.dot(residual)
        direction.aypx(square / previous, residual)
    return True if sqrt(square) <= risk else None
