"""The event F >= z or F <= z, as a limit-state function."""

from dataclasses import dataclass
from math import copysign, nan
from typing import Literal, TypeAlias

from petsc4py import PETSc

from ..errors import ModelError, SolveFailure
from ..seam.model import Model, Point
from ..support import checks

Tail: TypeAlias = Literal["upper", "lower"]
ROUNDING = 1e-11
"""Relative. A level this near the noise-free value is that value, to the solvers' accuracy."""


@dataclass
class Iterate:
    """A noise vector and its observable."""

    noise: PETSc.Vec
    value: float

    @property
    def rate(self) -> float:
        return self.noise.norm() ** 2 / 2


def tail_sign(z: float, origin: float) -> float:
    """+1 for the upper tail and -1 for the lower."""
    if abs(z - origin) <= ROUNDING * abs(origin):
        raise ModelError(
            f"`z` = {z:g} is the noise-free value of the observable, so the event is not rare: "
            "choose a z above or below it."
        )
    return copysign(1.0, z - origin)


def sign_of(tail: Tail) -> float:
    return 1.0 if checks.one_of("tail", tail, ("upper", "lower")) == "upper" else -1.0


def sampled_side(model: Model, z: float, tail: Tail | None) -> float:
    """The sign of the tail that was asked for, or else of the side without the noise-free value."""
    return tail_sign(z, model.at_zero().value) if tail is None else sign_of(tail)


class SignedPoint:
    """A point, with the event's sign on its derivatives."""

    def __init__(self, point: Point, sign: float, origin: float) -> None:
        self.point = point
        self.response = sign * (point.value - origin)
        self._sign = sign

    def gradient(self) -> PETSc.Vec:
        """A new vector."""
        return self._sign * self.point.gradient()

    def hessian(self, direction: PETSc.Vec, out: PETSc.Vec | None = None) -> PETSc.Vec:
        out = self.point.hessian(direction, out)
        out.scale(self._sign)
        return out


class Event:
    """The limit-state function g = margin - response <= 0, which is alike for both tails::

    response = sign (F - origin),    margin = |z - origin|,    origin = F(0).
    """

    def __init__(self, model: Model, z: float, origin: float) -> None:
        self.model = model
        self.z = z
        self.origin = origin
        self.sign = tail_sign(z, origin)
        self.margin = abs(z - origin)

    def at(self, noise: PETSc.Vec) -> SignedPoint:
        return SignedPoint(self.model.at(noise), self.sign, self.origin)

    def at_or_none(self, noise: PETSc.Vec) -> SignedPoint | None:
        try:
            return self.at(noise)
        except SolveFailure:
            return None

    def response(self, noise: PETSc.Vec) -> float:
        return self.at(noise).response

    def response_or_nan(self, noise: PETSc.Vec) -> float:
        point = self.at_or_none(noise)
        return point.response if point else nan

    def iterate(self, noise: PETSc.Vec, response: float) -> Iterate:
        return Iterate(noise, self.origin + self.sign * response)
