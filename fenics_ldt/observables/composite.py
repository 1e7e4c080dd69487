"""An observable on a mesh, as a function phi of its readings y. Derivatives follow by the chain rule."""

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from ..fem.kernels import Place, Workspace
from ..fem.point_function import PointFunction
from ..fem.terms import Quantity
from ..fem.variables import Variables


class Composite:
    """A `Quantity`. phi may hold any other Constants too, and theta among them."""

    def __init__(self, phi: Expr, pairs: list[tuple[fd.Constant, Quantity]], workspace: Workspace) -> None:
        # A last input that phi ignores keeps it a function, even if it is a plain number.
        self._phi = PointFunction([ufl.as_ufl(phi)], workspace.comm, [*(each for each, _ in pairs), fd.Constant(0.0)])
        self._workspace = workspace
        self._readings = [reading for _, reading in pairs]
        self.is_smooth = all(each.is_smooth for each in self._readings)
        self._place = Place(workspace)
        self._work = workspace.vector()
        self._gradients = [workspace.vector() for _ in pairs]
        self._has_gradients = False
        self._slopes: tuple[Variables, np.ndarray] | None = None

    def _move(self, state: PETSc.Vec, time: float) -> np.ndarray:
        """The arguments of phi."""
        if self._place.moves_to(state, time):
            self._has_gradients = False
            self._slopes = None
            with self._place.attempt():
                self._values = [reading.value(state, time) for reading in self._readings]
        self._workspace.set_time(time)
        point = self._phi.point()
        point[: len(self._values)] = self._values
        return point

    def forget(self) -> None:
        """The readings have changed."""
        self._place = Place(self._workspace)

    def with_columns(self, state: PETSc.Vec, time: float, symbols: list[fd.Constant], table: np.ndarray) -> np.ndarray:
        """phi for each row of a table, whose columns take the place of these readings."""
        points = np.tile(self._move(state, time), (len(table), 1))
        for symbol, column in zip(symbols, table.T, strict=True):
            if place := self._phi.place(symbol):
                points[:, place.start] = column
        return self._phi.values(points)[:, 0]

    def _by_state(self, state: PETSc.Vec, time: float) -> list[PETSc.Vec]:
        for reading, gradient in zip(self._readings, self._gradients, strict=True) if not self._has_gradients else ():
            reading.gradient(state, time, gradient)
        self._has_gradients = True
        return self._gradients

    def _by_variables(self, state: PETSc.Vec, time: float, variables: Variables) -> np.ndarray:
        if self._slopes is None or self._slopes[0] is not variables:
            rows = [reading.parameter_gradient(state, time, variables) for reading in self._readings]
            self._slopes = variables, np.reshape(rows, (len(rows), variables.size))
        return self._slopes[1]

    def _shared(self, variables: Variables) -> list[tuple[slice, slice]]:
        """The places of theta's Constants among the variables, and among the arguments of phi."""
        pairs = zip(variables.places, map(self._phi.place, variables.members), strict=True)
        return [(place, own) for place, own in pairs if own]

    def _to_state(self, weights: np.ndarray, state: PETSc.Vec, time: float, out: PETSc.Vec) -> None:
        out.zeroEntries()
        for weight, gradient in zip(weights, self._by_state(state, time), strict=False):
            out.axpy(weight, gradient)

    def _to_variables(self, weights: np.ndarray, state: PETSc.Vec, time: float, variables: Variables) -> np.ndarray:
        result = weights[: len(self._readings)] @ self._by_variables(state, time, variables)
        for place, own in self._shared(variables):
            result[place] += weights[own]
        return result

    def value(self, state: PETSc.Vec, time: float) -> float:
        return float(self._phi.values(self._move(state, time)[None])[0, 0])

    def gradient(self, state: PETSc.Vec, time: float, out: PETSc.Vec) -> None:
        self._to_state(self._phi.jacobian(self._move(state, time))[:, 0], state, time, out)

    def parameter_gradient(self, state: PETSc.Vec, time: float, variables: Variables) -> np.ndarray:
        return self._to_variables(self._phi.jacobian(self._move(state, time))[:, 0], state, time, variables)

    def hessian_action(
        self, state: PETSc.Vec, time: float, direction: PETSc.Vec, out: PETSc.Vec, variables: Variables | None = None
    ) -> np.ndarray | float:
        """With y' the readings' derivatives, this is y'^T phi'' y' direction + phi' . y'' direction."""
        point = self._move(state, time)
        count = len(self._readings)
        change = np.zeros(len(point))
        change[:count] = [gradient.dot(direction) for gradient in self._by_state(state, time)]
        if variables:
            rows = self._by_variables(state, time, variables)
            change[:count] += [variables.dot(row, variables.direction) for row in rows]
            for place, own in self._shared(variables):
                change[own] = variables.direction[place]
        weights = self._phi.curvatures(point, change)[:, 0]
        self._to_state(weights, state, time, out)
        result = self._to_variables(weights, state, time, variables) if variables else 0.0
        for slope, reading in zip(self._phi.jacobian(point)[:, 0], self._readings, strict=False):
            result = result + slope * reading.hessian_action(state, time, direction, self._work, variables)
            out.axpy(slope, self._work)
        return result

    def doubts(self, state: PETSc.Vec, time: float) -> list[str]:
        return [doubt for reading in self._readings for doubt in reading.doubts(state, time)]
