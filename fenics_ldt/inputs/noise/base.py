"""What every kind of noise provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import ufl
from petsc4py import PETSc

from ...fem.forcing import Carrier, Forcing
from ...fem.forms import Scalar
from ...fem.spaces import Space
from ...support import hashing


class Noise(ABC):
    """A Gaussian load on the test functions: sum_j noise_j(v) xi_j, with xi standard normal."""

    @abstractmethod
    def expressions(self) -> Sequence[Scalar | ufl.BaseForm]:
        """The forms, expressions and Constants that the noise is made from."""

    @abstractmethod
    def bind(self, space: Space) -> Forcing:
        """The map from xi to a load vector of `space`, for the expressions' present values."""

    def probes(self) -> list[float]:
        """Some values of the user's Python functions, by which a model notices that they have changed."""
        return []

    def __add__(self, other: "Noise") -> "Noise":
        """Two independent noises at once."""
        return _Sum([self, other]) if isinstance(other, Noise) else NotImplemented


class _Sum(Noise):
    def __init__(self, parts: list[Noise]) -> None:
        self._parts = parts

    def expressions(self) -> Sequence[Scalar | ufl.BaseForm]:
        return [each for part in self._parts for each in part.expressions()]

    def probes(self) -> list[float]:
        return [each for part in self._parts for each in part.probes()]

    def bind(self, space: Space) -> Forcing:
        return _SumForcing([part.bind(space) for part in self._parts])


class _SumForcing(Forcing):
    def __init__(self, parts: list[Forcing]) -> None:
        self.keys = np.concatenate([hashing.mix(index, part.keys) for index, part in enumerate(parts)])
        ends = np.cumsum([0] + [len(part.keys) for part in parts])
        self._parts = [(part, slice(*ends[index : index + 2])) for index, part in enumerate(parts)]

    def add_load(self, entries: np.ndarray, scale: float, out: PETSc.Vec) -> None:
        for part, mine in self._parts:
            part.add_load(entries[mine], scale, out)

    def transpose(self, adjoint: PETSc.Vec, scale: float, out: np.ndarray) -> None:
        for part, mine in self._parts:
            part.transpose(adjoint, scale, out[mine])

    def carrier(self, other: Forcing) -> Carrier | None:
        if not isinstance(other, _SumForcing) or len(other._parts) != len(self._parts):
            return None
        pairs = zip(self._parts, other._parts, strict=True)
        carriers = [(carry, place) for (own, _), (part, place) in pairs if (carry := own.carrier(part))]
        if len(carriers) < len(self._parts):
            return None
        return lambda entries: np.concatenate([carry(entries[place]) for carry, place in carriers])
