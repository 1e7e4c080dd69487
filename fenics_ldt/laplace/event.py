"""The event F >= z or F <= z, as a gain over the noise-free value."""

from dataclasses import dataclass
from math import copysign, nan
from typing import Literal, TypeAlias

from petsc4py import PETSc

from ..errors import ModelError, SolveFailure
from ..models.base import Model
from ..support import checks

Tail: TypeAlias = Literal["upper", "lower"]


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
    if abs(z - origin) <= 1e-11 * abs(origin):
        raise ModelError(
            f"`z` = {z:g} is the noise-free value of the observable, so the event is not rare: "
            "choose a z above or below it."
        )
    return copysign(1.0, z - origin)


def sign_of(tail: Tail) -> float:
    return 1.0 if checks.one_of("tail", tail, ("upper", "lower")) == "upper" else -1.0


def sampled_side(model: Model, z: float, tail: Tail | None) -> float:
    """The sign of the tail that was asked for, or else of the side without the noise-free value."""
    return tail_sign(z, model.noise_free_value()) if tail is None else sign_of(tail)


class Event:
    """G = sign * (F - origin) >= goal, so that both tails are a climb."""

    def __init__(self, model: Model, z: float, origin: float) -> None:
        self.model = model
        self.z = z
        self.origin = origin
        self.sign = tail_sign(z, origin)
        self.goal = abs(z - origin)

    def gain(self, noise: PETSc.Vec) -> float:
        return self.sign * (self.model.value(noise) - self.origin)

    def gain_or_nan(self, noise: PETSc.Vec) -> float:
        try:
            return self.gain(noise)
        except SolveFailure:
            return nan

    def gradient(self) -> PETSc.Vec:
        return self.sign * self.model.gradient()

    def hessian_action(self, direction: PETSc.Vec, out: PETSc.Vec | None = None) -> PETSc.Vec:
        out = self.model.hessian_action(direction, out)
        out.scale(self.sign)
        return out

    def iterate(self, noise: PETSc.Vec, gain: float) -> Iterate:
        return Iterate(noise, self.origin + self.sign * gain)
