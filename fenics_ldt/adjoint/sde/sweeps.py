"""The sweeps of an SDE: all steps are linearised at once, and one compiled loop is a whole sweep.

A step is x' = x + h (1 - theta) b(x) + h theta b(x') + sqrt(h) sigma(x) xi. At theta = 1/2 the drift
sees the right variance of the noise, so the determinant is of second order too. An SDE is
small, so each rank sweeps all of it and keeps its own columns of the result.

With y_n = (dx_n, dxi_n), the step's Jacobian T_n (`transition`) and the Lagrangian's Hessian W_n (`curvature`):

    tangent         dx_(n+1) = T_n y_n
    adjoint         (q_n, dF/dxi_n) = T_n^T q_(n+1) + the gradient of the observables at x_n
    second order    (dq_n, (H dxi)_n) = T_n^T dq_(n+1) + W_n y_n
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ...errors import SolveFailure
from ...fem.forms import Parameter
from ...support.parallel import joined, share
from ..sweeps import LinearStep, Noise
from .kernels import SDEKernels


class _Linearisation:
    """Derivatives along one path. Matrices act on y = (change of x, change of xi), one per time.

    The last time has no noise, so that part of its y is idle.
    """

    def __init__(self, kernels: SDEKernels, times: np.ndarray, theta: float, states: np.ndarray, noise: np.ndarray):
        self.kernels, self._theta, self._sizes = kernels, theta, np.diff(times)[:, None]
        n, h = kernels.state_size, self._sizes[:, None]
        points = np.hstack([states, np.vstack([noise, noise[-1:]])])
        self.nodes, self.end = (points, times), (points[-1:], times[-1:])
        self.starts = points[:-1], times[:-1] + (np.diff(times) / 2 if theta else 0)
        drift = kernels.jacobians(kernels.drift_and_running, n, *self.nodes)
        explicit = np.sqrt(h) * kernels.jacobians(kernels.load, kernels.width, *self.starts)
        explicit[:, :, :n] += np.eye(n) + (1 - theta) * h * drift[:-1, :n]
        try:
            inverse = np.linalg.inv(np.eye(n) - theta * h * drift[1:, :n])
        except np.linalg.LinAlgError:
            raise SolveFailure("a step's Jacobian is singular") from None
        self.transition = inverse @ explicit
        sources = np.zeros_like(points)
        sources[:, :n] = self._at_nodes(np.ones_like(self._sizes)) * drift[:, n]
        sources[-1, :n] += kernels.jacobians(kernels.observable, n, *self.end)[0, 0]
        self.cotangents = kernels.sweep("adjoint", self.transition, sources)
        self._multipliers = np.einsum("nij,ni->nj", inverse, self.cotangents[1:, :n])

    def _at_nodes(self, by_step: np.ndarray) -> np.ndarray:
        """Share h times each step's values between its two ends, as the scheme weighs them."""
        weighted = self._sizes * by_step
        return (1 - self._theta) * np.pad(weighted, ((0, 1), (0, 0))) + self._theta * np.pad(weighted, ((1, 0), (0, 0)))

    @cached_property
    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """What multiplies (drift, running) and the load in the Lagrangian."""
        both = np.hstack([self._multipliers, np.ones_like(self._sizes)])
        return self._at_nodes(both), np.sqrt(self._sizes) * self._multipliers

    @cached_property
    def curvature(self) -> np.ndarray:
        """The Lagrangian's Hessian on each y."""
        kernels, n = self.kernels, self.kernels.state_size
        total = np.zeros((len(self.cotangents), kernels.width, kernels.width))
        total[:-1] = kernels.hessians(kernels.load, kernels.width, *self.starts, self.weights[1])
        total[-1:, :n, :n] = kernels.hessians(kernels.observable, n, *self.end, np.ones((1, 1)))
        total[:, :n, :n] += kernels.hessians(kernels.drift_and_running, n, *self.nodes, self.weights[0])
        return total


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

    def _by_noise(self, cotangents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n = len(self._initial)
        return cotangents[:-1, n:], cotangents[:1, :n] @ self._spread

    def _store(self, cotangents: np.ndarray, out: Noise) -> None:
        for block, whole in zip(out, self._by_noise(cotangents), strict=False):
            block[:] = whole[:, share(self._comm, whole.shape[1])]

    def forward(self, noise: Noise, warm: bool = False) -> float:
        self._noise = self._whole(noise)
        observed, states = self.paths([block[..., None] for block in self._noise], keep=True)
        self._states, self._linearisation = states[..., 0], None
        for index in np.flatnonzero(~np.isfinite(self._states).all(axis=1))[:1]:
            raise SolveFailure(
                f"in the step from t = {self._times[index - 1]:.6g}, the state blew up or left the "
                "domain of the drift or of sigma"
            )
        return float(observed[0])

    @property
    def _linear(self) -> _Linearisation:
        if self._linearisation is None:
            self._linearisation = _Linearisation(self._kernels, self._times, self._theta, self._states, self._noise[0])
        return self._linearisation

    def gradient(self, out: Noise) -> None:
        self._store(self._linear.cotangents, out)

    def _tangents(self, direction: Noise) -> np.ndarray:
        direction, n = self._whole(direction), len(self._initial)
        y = np.zeros((len(self._times), self._kernels.width))
        y[:-1, n:] = direction[0]
        if len(direction) > 1:
            y[0, :n] = self._spread @ direction[1][0]
        return self._kernels.sweep("tangent", self._linear.transition, y)

    def hessian_action(self, direction: Noise, out: Noise) -> None:
        sources = self._kernels.sweep("apply_curvature", self._linear.curvature, self._tangents(direction))
        self._store(self._kernels.sweep("adjoint", self._linear.transition, sources), out)

    def states(self, indices: Sequence[int]) -> list[np.ndarray]:
        return list(self._states[list(indices)])

    def tangents(self, direction: Noise, indices: Sequence[int]) -> list[np.ndarray]:
        return list(self._tangents(direction)[list(indices), : len(self._initial)])

    def tangent_transpose(self, covector: np.ndarray, index: int, out: Noise) -> None:
        sources = np.zeros((len(self._times), self._kernels.width))
        sources[index, : len(covector)] = covector
        self._store(self._kernels.sweep("adjoint", self._linear.transition, sources), out)

    def linear_steps(self) -> Iterator[LinearStep]:
        linear, (n, count) = self._linear, self._spread.shape
        by_step, (by_start,) = self._by_noise(linear.cotangents)
        if count:
            yield LinearStep(np.hstack([np.zeros((n, n)), self._spread]), np.zeros((n + count, n + count)), by_start)
        yield from map(LinearStep, linear.transition, linear.curvature, by_step)
        yield LinearStep(np.eye(n), linear.curvature[-1, :n, :n], np.empty(0))

    def parameter_derivative(self, parameter: Parameter) -> np.ndarray:
        kernels, linear = self._kernels, self._linear
        parts = (
            (kernels.drift_and_running, linear.nodes, linear.weights[0]),
            (kernels.load, linear.starts, linear.weights[1]),
            (kernels.observable, linear.end, np.ones((1, 1))),
        )
        total = sum(
            np.einsum("kpi,pi->k", kernels.parameter_slopes(parameter, *where)[:, :, outputs], weights)
            for outputs, where, weights in parts
        )
        return np.reshape(total, parameter.ufl_shape)
