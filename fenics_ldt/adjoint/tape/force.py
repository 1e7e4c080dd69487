"""The Function through which the noise enters a taped step: f = M^-1 N(t, theta) xi / sqrt(h).

With q the adjoint of f, and p = M^-1 q / sqrt(h), all its derivatives are those of p . N(t, theta) xi.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from ...fem.forcing import Forcing, NoForcing
from ...fem.form_forcing import FormForcing
from ...fem.kernels import Workspace
from ...fem.solvers import Solver
from ...fem.variables import Variables


class Interval(NamedTuple):
    start: float
    size: float


class Force:
    """For a noise that holds no random target. `mass` solves with M, and may be None if there is no noise."""

    def __init__(self, forcing: Forcing, workspace: Workspace, mass: Solver | None) -> None:
        assert mass is not None or isinstance(forcing, NoForcing)
        self.forcing = forcing
        self._workspace = workspace
        self._mass = mass
        self._load = workspace.vector()
        self._field = workspace.vector()

    def _move(self, interval: Interval) -> None:
        self._workspace.set_time(interval.start + interval.size / 2)

    def _solve(self) -> np.ndarray:
        """`_field` = M^-1 `_load`"""
        if self._mass is None:
            self._field.zeroEntries()
        else:
            self._mass.solve(self._load, self._field)
        return self._field.array_r

    def field(self, entries: np.ndarray, interval: Interval) -> np.ndarray:
        self._move(interval)
        self.forcing.load(entries, self._load)
        return self._solve() / sqrt(interval.size)

    def transpose(self, covector: np.ndarray, interval: Interval) -> np.ndarray:
        self._move(interval)
        self._load.setArray(covector)
        self._solve()
        self.forcing.transpose(self._field, 1.0, result := np.empty(len(self.forcing.keys)))
        return result / sqrt(interval.size)

    def square(self, entries: np.ndarray) -> np.ndarray:
        """N^T M^-1 N on columns."""
        result = np.empty_like(entries)
        for column, target in zip(entries.T.copy(), result.T, strict=True):
            self.forcing.load(column, self._load)
            self._solve()
            self.forcing.transpose(self._field, 1.0, target)
        return result


class RandomForce(Force):
    """For a noise that holds random targets. theta is that of `variables`, which are the workspace's own copies."""

    forcing: FormForcing

    def __init__(self, forcing: FormForcing, workspace: Workspace, mass: Solver) -> None:
        super().__init__(forcing, workspace, mass)
        self.variables = Variables(list(workspace.copies.values()), workspace)
        self._dependence = self.variables.dependence(forcing.form)

    def tangent(self, entries: np.ndarray, interval: Interval) -> np.ndarray:
        """f_theta dtheta"""
        self._move(interval)
        self.forcing.set_entries(entries)
        self._dependence.tangent(self._load)
        return self._solve() / sqrt(interval.size)

    def _set_adjoint(self, covector: np.ndarray, interval: Interval) -> None:
        self._move(interval)
        self._load.setArray(covector)
        self._workspace.adjoint.set_array(self._solve() / sqrt(interval.size))

    def parameter_gradient(self, covector: np.ndarray, entries: np.ndarray, interval: Interval) -> np.ndarray:
        """q . f_theta"""
        self._set_adjoint(covector, interval)
        self.forcing.set_entries(entries)
        return self._dependence.parameter_gradient()

    def curvature(
        self, covector: np.ndarray, entries: np.ndarray, direction: np.ndarray, interval: Interval
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian of q . f, applied to dxi = `direction` and dtheta: its parts by xi and by theta."""
        by_targets = self.parameter_gradient(covector, direction, interval)
        self.forcing.set_entries(entries)
        return self.forcing.mixed(self.variables), by_targets + self._dependence.curvature()
