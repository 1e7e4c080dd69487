"""What the models on a mesh share: an observable that may range over space."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np
from petsc4py import PETSc

from ..adjoint.steady import Steady
from ..adjoint.steps.trajectory import Trajectory
from ..fem.terms import Quantity
from ..fem.variables import Variables
from ..observables.binding import Extremal, profile, profile_change
from ..observables.sites import Sites
from ..seam.abilities import BranchesInSpace, OnMesh
from ..seam.model import Point
from ..support.accuracy import accuracy, solving_to
from .mapped import MappedModel

_TANGENT_SLACK = 100  # On the states' accuracy. Neighbouring sites differ in their third digit, which must be right.


class MeshModel(MappedModel, OnMesh, BranchesInSpace):
    @property
    @abstractmethod
    def sweeps(self) -> Steady | Trajectory: ...

    @abstractmethod
    def _observed(self) -> tuple[Quantity | None, Variables | None]:
        """The bound observable, and the variables that it may hold."""

    def _visit(self, indices: Sequence[int] | None) -> Iterable[tuple[PETSc.Vec, float]]:
        return [self.sweeps.end()]

    def _apply_pin(self) -> None:
        if isinstance(quantity := self._observed()[0], Extremal):
            quantity.select(self._selected.pin)

    def sites(self, piece: int) -> Sites | None:
        quantity = self._observed()[0]
        return quantity.sites(piece) if isinstance(quantity, Extremal) else None

    def profiles(self, point: Point, indices: Sequence[int] | None = None) -> np.ndarray:
        with self._holding(point):
            quantity = self._observed()[0]
            assert quantity is not None
            return np.array([profile(quantity, state, time) for state, time in self._visit(indices)])

    def profile_change(self, point: Point, direction: PETSc.Vec) -> np.ndarray:
        with self._holding(point):
            quantity, variables = self._observed()
            assert quantity is not None
            self.counts["tangents"] += 1
            with solving_to(_TANGENT_SLACK * accuracy().solves):
                change = self.sweeps.end_tangent(self._tangent_tables(self.layout.split(direction.array_r)))
            state, time = self.sweeps.end()
            return profile_change(quantity, state, change, time, variables)
