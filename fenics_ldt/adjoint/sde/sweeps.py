"""The sweeps of an SDE: one compiled loop is a whole sweep.

A step is x' = x + h (1 - theta) b(x) + h theta b(x') + sqrt(h) sigma(x) xi. At theta = 1/2 the drift
sees the right variance of the noise, so the determinant is of second order too. An SDE is
small, so each rank sweeps all of it and keeps its own columns of the result.

With y_n = (dx_n, dxi_n), the step's Jacobian T_n (`transition`) and the Lagrangian's Hessian W_n (`curvature`):

    tangent         dx_(n+1) = T_n y_n
    adjoint         (q_n, dF/dxi_n) = T_n^T q_(n+1) + the gradient of the observables at x_n
    second order    (dq_n, (H dxi)_n) = T_n^T dq_(n+1) + W_n y_n
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ...errors import SolveFailure
from ...fem.forms import Parameter
from ...support.parallel import joined, share
from ..sweeps import Noise
from .kernels import Adjoints, Path, SDEKernels
from .stacks import StackedSteps, StepStack


class _Linearisation:
    """Derivatives along one path. Matrices act on y = (change of x, change of xi), one per time.

    The last time has no noise, so that part of its y is idle.
    """

    def __init__(self, kernels: SDEKernels, path: Path) -> None:
        self._kernels, self._path = kernels, path
        self.cotangents, self.weights = kernels.cotangents(path)

    @cached_property
    def transition(self) -> np.ndarray:
        return self._kernels.transitions(self._path)

    @cached_property
    def curvature(self) -> np.ndarray:
        """The Lagrangian's Hessian on each y."""
        return self._kernels.curvatures(self._path, self.weights)


class SDESweeps:
    """Implements `Sweeps`. The initial state is `initial + spread @ xi`."""

    def __init__(
        self,
        kernels: SDEKernels,
        times: np.ndarray,
        theta: float,
        initial: np.ndarray,
        spread: np.ndarray,
        comm: MPI.Comm,
    ) -> None:
        self._kernels, self._times, self._theta = kernels, times, theta
        self._initial, self._spread, self._comm = initial, spread, comm
        self._linearisation: _Linearisation | None = None

    def paths(self, noise: Noise, keep: bool) -> tuple[np.ndarray, np.ndarray]:
        """Observables and states of several paths, from whole tables with the path as last axis."""
        states = np.empty((len(self._times) if keep else 1, len(self._initial), noise[0].shape[-1]))
        states[0] = self._initial[:, None] + (self._spread @ noise[1][0] if len(noise) > 1 else 0)
        return self._kernels.march(self._times, self._theta, noise[0], states), states

    def _whole(self, noise: Noise) -> list[np.ndarray]:
        return [joined(self._comm, block, axis=1) for block in noise]

    def _by_noise(self, cotangents: Adjoints) -> tuple[np.ndarray, np.ndarray]:
        return cotangents.noise, cotangents.start[None] @ self._spread

    def _store(self, cotangents: Adjoints, out: Noise) -> None:
        for block, whole in zip(out, self._by_noise(cotangents), strict=False):
            block[:] = whole[:, share(self._comm, whole.shape[1])]

    def forward(self, noise: Noise, warm: bool = False) -> float:
        noise = self._whole(noise)
        observed, states = self.paths([block[..., None] for block in noise], keep=True)
        self._path, self._linearisation = Path(self._times, self._theta, states[..., 0], noise[0]), None
        if not np.isfinite(states).all():
            index = np.isfinite(self._path.states).all(axis=1).argmin()
            raise SolveFailure(
                f"in the step from t = {self._times[index - 1]:.6g}, the state blew up or left the "
                "domain of the drift or of sigma"
            )
        return float(observed[0])

    @property
    def _linear(self) -> _Linearisation:
        if self._linearisation is None:
            self._linearisation = _Linearisation(self._kernels, self._path)
        return self._linearisation

    def gradient(self, out: Noise) -> None:
        self._store(self._linear.cotangents, out)

    def _tangents(self, whole: Noise) -> np.ndarray:
        start = self._spread @ whole[1][0] if len(whole) > 1 else 0.0
        return self._kernels.tangent(self._linear.transition, start, whole[0])

    def hessian_action(self, direction: Noise, out: Noise) -> None:
        linear, whole = self._linear, self._whole(direction)
        tangents = self._tangents(whole)
        self._store(self._kernels.second_order(linear.transition, linear.curvature, whole[0], tangents), out)

    def states(self, indices: Sequence[int]) -> list[np.ndarray]:
        return list(self._path.states[list(indices)])

    def tangents(self, direction: Noise, indices: Sequence[int]) -> list[np.ndarray]:
        return list(self._tangents(self._whole(direction))[list(indices)])

    def tangent_transpose(self, covector: np.ndarray, index: int, out: Noise) -> None:
        self._store(self._kernels.adjoint(self._linear.transition, covector, index), out)

    def linear_steps(self) -> StackedSteps:
        linear, (n, count) = self._linear, self._spread.shape
        by_step, by_start = self._by_noise(linear.cotangents)
        start = np.hstack([np.zeros((n, n)), self._spread])[None]
        return StackedSteps(
            *([StepStack(start, np.zeros((1, n + count, n + count)), by_start)] if count else []),
            StepStack(linear.transition, linear.curvature[:-1], by_step),
            StepStack(np.eye(n)[None], linear.curvature[-1:, :n, :n], np.empty((1, 0))),
        )

    def parameter_derivative(self, parameter: Parameter) -> np.ndarray:
        kernels, weights, (times, theta, states, noise) = self._kernels, self._linear.weights, self._path
        points = np.hstack([states, np.vstack([noise, noise[-1:]])])
        middles = times[:-1] + (np.diff(times) / 2 if theta else 0)
        parts = (
            (kernels.drift_and_running, (points, times), weights),
            (kernels.load, (points[:-1], middles), weights[:-1]),
            (kernels.observable, (points[-1:], times[-1:]), weights[-1:]),
        )
        total = sum(
            np.einsum("kpi,pi->k", kernels.parameter_slopes(parameter, *where)[:, :, outputs], rows[:, outputs])
            for outputs, where, rows in parts
        )
        return np.reshape(total, parameter.ufl_shape)
