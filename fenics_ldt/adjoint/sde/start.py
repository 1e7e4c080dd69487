"""An SDE's initial state, x_0 = g(theta) + spread xi, and its derivatives."""

from collections.abc import Sequence

import numpy as np
import ufl
from mpi4py import MPI

from ...fem.forms import Parameter, Scalar, terminals
from ...fem.point_function import PointFunction
from ..sweeps import Tables


class Start:
    """`entries` are g, and `targets` are theta. Tables are whole, and those after the first are xi and theta."""

    def __init__(
        self,
        entries: Sequence[Scalar],
        visible: int,
        spread: np.ndarray | None,
        targets: Sequence[Parameter],
        comm: MPI.Comm,
    ) -> None:
        self.visible = visible
        self.has_noise = spread is not None
        self.spread = np.zeros((len(entries), 0 if spread is None else spread.shape[1]))
        self.spread[:visible] = 0.0 if spread is None else spread
        self.inputs = terminals(list(entries))
        self._count = sum(int(np.prod(each.ufl_shape)) for each in targets)
        self._function = PointFunction(list(map(ufl.as_ufl, entries)), comm, targets) if self.inputs else None
        self._fixed = np.array([] if self._function else entries, dtype=float)
        if self._function:
            self._function.values(self._function.point()[None])  # Compiling is collective, and sampling is not.

    def _points(self, tables: Tables) -> np.ndarray:
        """One for each path."""
        assert self._function is not None
        theta = tables[-1][0].reshape(self._count, -1).T if self._count else np.empty((1, 0))
        points = np.tile(self._function.point(), (len(theta), 1))
        points[:, : self._count] = theta
        return points

    def _jacobian(self, tables: Tables) -> np.ndarray:
        assert self._function is not None
        return self._function.jacobian(self._points(tables)[0])

    def states(self, tables: Tables) -> np.ndarray:
        """With the path as last axis, as the tables have it."""
        states = self._function.values(self._points(tables)).T if self._function else self._fixed[:, None]
        return states + self.spread @ tables[1][0] if self.has_noise else states

    def tangent(self, tables: Tables, direction: Tables) -> np.ndarray | float:
        change = self.spread @ direction[1][0] if self.has_noise else 0.0
        return change + direction[-1][0] @ self._jacobian(tables)[: self._count] if self._count else change

    def transpose(self, tables: Tables, adjoint: np.ndarray) -> list[np.ndarray]:
        by_noise = [adjoint[None] @ self.spread] if self.has_noise else []
        return by_noise + ([(self._jacobian(tables)[: self._count] @ adjoint)[None]] if self._count else [])

    def add_curvature(self, tables: Tables, adjoint: np.ndarray, direction: Tables, out: Tables) -> None:
        if self._function and self._count:
            change = np.pad(direction[-1][0], (0, self._function.size - self._count))
            out[-1][0] += self._function.curvatures(self._points(tables)[0], change)[: self._count] @ adjoint

    def parameter_gradient(self, tables: Tables, adjoint: np.ndarray, parameter: Parameter) -> np.ndarray:
        place = self._function.place(parameter) if self._function else None
        return self._jacobian(tables)[place] @ adjoint if place else np.zeros(int(np.prod(parameter.ufl_shape)))
