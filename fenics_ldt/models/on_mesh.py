"""What the models on a mesh share: an observable that may range over space."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..fem.terms import Quantity
from ..fem.variables import Variables
from ..observables.binding import Extremal, profile, profile_change
from ..observables.sites import Sites
from .mapped import MappedModel


class MeshModel(MappedModel):
    """Its sweeps have `end` and `end_tangent`."""

    @property
    @abstractmethod
    def sweeps(self) -> Any: ...

    @abstractmethod
    def _observed(self) -> tuple[Quantity | None, Variables | None]:
        """The bound observable, and the variables that it may hold."""

    def _visit(self, indices: Sequence[int] | None) -> Iterable[tuple[PETSc.Vec, float]]:
        return [self.sweeps.end()]

    def _apply_pin(self) -> None:
        if isinstance(reading := self._observed()[0], Extremal):
            reading.select(self.pin)

    def sites(self) -> Sites | None:
        reading = self._observed()[0]
        return reading.sites(self.pin.piece) if self.pin and isinstance(reading, Extremal) else None

    def profiles(self, indices: Sequence[int] | None = None) -> np.ndarray:
        reading = self._observed()[0]
        assert reading is not None
        return np.array([profile(reading, *point) for point in self._visit(indices)])

    def profile_change(self, direction: PETSc.Vec) -> np.ndarray:
        reading, variables = self._observed()
        assert reading is not None
        self.counts["tangents"] += 1
        change = self.sweeps.end_tangent(self._tangent_tables(self.layout.split(direction.array_r)))
        state, time = self.sweeps.end()
        return profile_change(reading, state, change, time, variables)
