"""The sweeps of an SDE: all steps are linearised at once, and one banded solve is a whole sweep.

A step is x' = x + h (1 - theta) b(x) + h theta b(x') + sqrt(h) sigma(x) xi. At theta = 1/2 the drift
sees the right variance of the noise, so the determinant is of second order too. An SDE is
small, so each rank sweeps all of it and keeps its own columns of the result.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.linalg.lapack import dtbtrs

from ..errors import SolveFailure
from ..support.parallel import joined, share
from .sde_kernels import SDEKernels
from .sweeps import LinearStep, Noise


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _apply_transposed(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,ni->nj", matrices, vectors)


class _Linearisation:
    """Derivatives along one path. Matrices act on y = (change of x, change of xi), one per step."""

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
        # Block bidiagonal, with x' - transition x in LAPACK's lower band storage.
        self._bands = np.zeros((2 * n, len(states) * n), order="F")
        for column in range(n):
            self._bands[n - column : 2 * n - column, column:-n:n] = -self.transition[:, :, column].T
        sources = np.zeros_like(points)
        sources[:, :n] = self._at_nodes(np.ones_like(self._sizes)) * drift[:, n]
        final = sources[-1, :n] + kernels.jacobians(kernels.observable, n, *self.end)[0, 0]
        self.adjoints, self.gradient = self.backward(sources[:-1], final)
        self._multipliers = _apply_transposed(inverse, self.adjoints[1:])

    def _at_nodes(self, by_step: np.ndarray) -> np.ndarray:
        """Share h times each step's values between its two ends, as the scheme weighs them."""
        weighted = self._sizes * by_step
        return (1 - self._theta) * np.pad(weighted, ((0, 1), (0, 0))) + self._theta * np.pad(weighted, ((1, 0), (0, 0)))

    def forward(self, initial: np.ndarray, direction: np.ndarray) -> np.ndarray:
        sources = np.vstack([initial, _apply(self.transition[:, :, len(initial) :], direction)])
        return dtbtrs(self._bands, sources.ravel(), uplo="L", diag="U")[0].reshape(sources.shape)

    def backward(self, sources: np.ndarray, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The adjoint states and the cotangent of the noise, from cotangents on each y and on the end."""
        n = len(final)
        rhs = np.vstack([sources[:, :n], final])
        adjoints = dtbtrs(self._bands, rhs.ravel(), uplo="L", trans="T", diag="U")[0].reshape(rhs.shape)
        return adjoints, sources[:, n:] + _apply_transposed(self.transition[:, :, n:], adjoints[1:])

    @cached_property
    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """What multiplies (drift, running) and the load in the Lagrangian."""
        both = np.hstack([self._multipliers, np.ones_like(self._sizes)])
        return self._at_nodes(both), np.sqrt(self._sizes) * self._multipliers

    @cached_property
    def curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """The Lagrangian's Hessian on each step's y, and on the final state."""
        kernels, n = self.kernels, self.kernels.state_size
        drift = kernels.hessians(kernels.drift_and_running, n, *self.nodes, self.weights[0])
        load = kernels.hessians(kernels.load, kernels.width, *self.starts, self.weights[1])
        final = kernels.hessians(kernels.observable, n, *self.end, np.ones((1, 1)))[0]
        load[:, :n, :n] += drift[:-1]
        return load, final + drift[-1]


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

    def _store(self, adjoints: np.ndarray, cotangent: np.ndarray, out: Noise) -> None:
        for block, whole in zip(out, (cotangent, adjoints[:1] @ self._spread), strict=False):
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
        self._store(self._linear.adjoints, self._linear.gradient, out)

    def _tangents(self, direction: Noise) -> np.ndarray:
        initial = self._spread @ direction[1][0] if len(direction) > 1 else np.zeros_like(self._initial)
        return self._linear.forward(initial, direction[0])

    def hessian_action(self, direction: Noise, out: Noise) -> None:
        direction = self._whole(direction)
        tangents = self._tangents(direction)
        curvature, final = self._linear.curvature
        sources = _apply(curvature, np.hstack([tangents[:-1], direction[0]]))
        self._store(*self._linear.backward(sources, final @ tangents[-1]), out)

    def states(self, indices: Sequence[int]) -> list[np.ndarray]:
        return list(self._states[list(indices)])

    def push(self, direction: Noise, indices: Sequence[int]) -> list[np.ndarray]:
        return list(self._tangents(self._whole(direction))[list(indices)])

    def pull(self, covector: np.ndarray, index: int, out: Noise) -> None:
        sources = np.zeros((len(self._times), self._kernels.width))
        sources[index, : len(covector)] = covector
        self._store(*self._linear.backward(sources[:-1], sources[-1, : len(covector)]), out)

    def linear_steps(self) -> Iterator[LinearStep]:
        linear, (n, count) = self._linear, self._spread.shape
        curvature, final = linear.curvature
        if count:
            start = np.hstack([np.zeros((n, n)), self._spread])
            yield LinearStep(start, np.zeros((n + count, n + count)), linear.adjoints[0] @ self._spread)
        yield from map(LinearStep, linear.transition, curvature, linear.gradient)
        yield LinearStep(np.eye(n), final, np.empty(0))

    def parameter_derivative(self, parameter: Any) -> np.ndarray:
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
