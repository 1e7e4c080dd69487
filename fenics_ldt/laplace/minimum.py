"""What the Laplace method finds: an instanton, and the spectrum there."""

from dataclasses import dataclass, field
from math import exp, inf
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from ..observables.pieces import Pin
from ..seam.defaults import branch_of
from ..seam.model import Model, Point
from .remainder import Remainder


@dataclass
class Instanton:
    model: Model | None = field(repr=False)
    noise: PETSc.Vec = field(repr=False)
    value: float
    rate: float
    multiplier: float
    iterations: int
    inputs: dict[str, Any] | None = field(default=None, repr=False)
    """Their shares and values, for printing and files."""
    pin: Pin | None = field(default=None, repr=False)
    """The smooth piece of the observable that it belongs to."""

    def point(self) -> Point:
        """Of its piece of the model, which must be loaded."""
        assert self.model is not None
        return branch_of(self.model, self.pin).at(self.noise)


@dataclass
class Curvature:
    """What is known of the spectrum of A."""

    values: np.ndarray
    vectors: list[PETSc.Vec]
    remainder: Remainder
    bridge_trace: float = 0.0
    """Of A on the noise within the time steps, which the discrete model lacks. Its eigenvalues are all small."""
    excluded: list[PETSc.Vec] = field(default_factory=list)
    """What is projected out of A beside the instanton: further constraints' normals, or a family's tangents."""

    def log_determinant(self, factor: complex = 1.0) -> complex:
        """log det(Id - factor * A)."""
        rest = factor * self.remainder.trace + factor**2 * self.remainder.square_trace / 2
        return np.log(1 - factor * self.values).sum() - rest

    def log_factor(self, factor: complex = 1.0) -> complex:
        """log det(Id - factor * A)^(-1/2), with the bridge's part."""
        return (factor * self.bridge_trace - self.log_determinant(factor)) / 2


class Spread(Protocol):
    """How an event extends around an instanton: over times, places, a family, or up to further constraints."""

    def log_probability(self, minimum: "Minimum", eps: float, method: str) -> float: ...

    def doubts(self, minimum: "Minimum", eps: float) -> list[str]: ...


@dataclass
class Minimum:
    instanton: Instanton
    curvature: Curvature
    spread: Spread | None = None
    direction: np.ndarray | None = None
    """Of the instanton, in a basis that all minima of a system share. Without it, their events count as disjoint."""
    group: int | None = None
    """The minima of one group have split an event among them, so they do not overlap."""
    exit: float = inf
    """The multiple of the instanton at which the noise leaves the event again, if that is near."""

    @property
    def log_prefactor(self) -> float:
        return self.curvature.log_factor().real - np.log(2 * self.instanton.rate) / 2

    @property
    def prefactor(self) -> float:
        return exp(min(self.log_prefactor, 709))
