"""The minimum action method of E, Ren and Vanden-Eijnden (2004), from a stable equilibrium to a saddle.

The Freidlin-Wentzell action of dx = b dt + sqrt(eps) sigma dW, with a = sigma sigma^T, is discretised by the
trapezoidal rule and minimised over all states of the path at once::

    S = sum r_n . a(x_n)^-1 r_n / 2 h,    r_n = x_(n+1) - x_n - h (b(x_n) + b(x_(n+1))) / 2.

Single shooting would magnify errors near the saddle. Here the Hessian is block tridiagonal, and its Cholesky factor
gives Newton's steps, proves the minimum, and has the determinant. Two quadratic penalties close the problem. One puts
the last state on the tangent plane of the basin's boundary at the saddle. The other is a phase condition, which removes
the zero mode of a shift in time.
"""

from dataclasses import dataclass
from math import log, pi

import numpy as np
from scipy import linalg

from ..adjoint.dynamics import Dynamics
from .landscape import Rest

_MOST_ITERATIONS = 150  # Generous, since damped Gauss-Newton steps converge only linearly far from the minimum.
# Of Newton's decrement, as a share of the action. The determinant errs to first order in the path, and so by its root.
_TOLERANCE = 1e-9
_STALLED_TOLERANCE = 1e-6  # The decrement that still passes once rounding leaves the line search no descent.
# The weights of the second-order terms, from Newton to Gauss-Newton. Each that fails costs a factorisation.
_SHARES_OF_CURVATURE = (1.0, 0.95, 0.7, 0.0)
_BACKTRACKS = 16  # Step lengths down to 2^-15. A direction that needs less makes no useful progress.
_POWER_ITERATIONS = 30  # The eigenvalue matters only near 1, where it dominates and the iteration converges fast.


@dataclass
class ActionPath:
    points: np.ndarray
    step: float
    floor: float = 0.0
    """The variance of an isotropic noise that is added to regularise a degenerate diffusion matrix."""


def _transposed(blocks: np.ndarray) -> np.ndarray:
    return blocks.swapaxes(1, 2)


def _apply(blocks: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (blocks @ rows[..., None])[..., 0]


def _banded(diagonal: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A symmetric block tridiagonal matrix in LAPACK's lower band storage."""
    count, size, _ = diagonal.shape
    band = np.zeros((count, size, 2 * size))
    for column in range(size):
        band[:, column, : size - column] = diagonal[:, column:, column]
        band[:-1, column, size - column : 2 * size - column] = below[:, :, column]
    return band.reshape(count * size, 2 * size).T


class Action:
    """The discrete action at one path, with its momenta p_n = (h a)^-1 r_n.

    `value` is S, and `merit` adds the end's penalty, whose weight is `stiffness`. With `is_tied` that penalty is on the
    distance to the saddle itself, not to the plane, which is more robust far from the minimum.
    """

    _settled_momenta: np.ndarray
    """Of a minimum, after one more Newton step."""

    def __init__(self, dynamics: Dynamics, saddle: Rest, path: ActionPath, stiffness: float, is_tied: bool) -> None:
        self._dynamics = dynamics
        self._saddle = saddle
        self._stiffness = stiffness
        self._is_tied = is_tied
        self.path = path
        x = path.points
        h = path.step
        normal = saddle.left[:, 0].real
        self._normal = normal / np.linalg.norm(normal)
        self._unit = np.eye(len(normal))
        self._end = stiffness * (self._unit if is_tied else np.outer(self._normal, self._normal))
        drift = dynamics.drift.values(x)
        self._residuals = np.diff(x, axis=0) - h * (drift[1:] + drift[:-1]) / 2
        self._variances = h * (dynamics.diffusions(x[:-1]) + path.floor * self._unit)
        self.value = self.merit = np.inf
        if np.isfinite(self._residuals).all() and np.isfinite(self._variances).all():
            try:
                self._roots = np.linalg.inv(np.linalg.cholesky(self._variances))
            except np.linalg.LinAlgError:
                return
            self._weights = _transposed(self._roots) @ self._roots
            self.momenta = _apply(self._weights, self._residuals)
            self.value = float((self.momenta * self._residuals).sum() / 2)
            miss = x[-1] - saddle.x
            self.merit = self.value + miss @ self._end @ miss / 2

    def moved(self, change: np.ndarray) -> "Action":
        path = ActionPath(
            np.vstack([self.path.points[:1], self.path.points[1:] + change]), self.path.step, self.path.floor
        )
        return Action(self._dynamics, self._saddle, path, self._stiffness, self._is_tied)

    @property
    def added(self) -> float:
        """By how much the regularising noise lowers the action, to first order in its variance."""
        return self.path.floor * self.path.step * float((self.momenta**2).sum()) / 2

    def _linearise(self, momenta: np.ndarray) -> None:
        """Assemble the Hessian's Gauss-Newton blocks, and its second-order terms with `momenta` as multipliers.

        r_n changes by `_before` dx_n + `_after` dx_(n+1). The phase condition holds the state at which the action grows
        fastest.
        """
        x = self.path.points
        h = self.path.step
        drift = self._dynamics.drift
        p = self.momenta
        jacobians = drift.jacobians(x)
        ends = np.pad(momenta, ((0, 1), (0, 0)))
        self._before = -self._unit - h / 2 * jacobians[:-1]
        self._after = self._unit - h / 2 * jacobians[1:]
        self._curvature = -h / 2 * drift.curvatures(x[1:], ends[1:] + ends[:-1])
        self._coupling = self._before
        for mode in self._dynamics.modes:
            column = mode.values(x[:-1])
            slopes = mode.jacobians(x[:-1])
            xi = (column * p).sum(axis=1)[:, None, None]
            turning = _apply(_transposed(slopes), p)
            self._before = self._before - h * xi * slopes
            self._coupling = self._coupling - h * (xi * slopes + column[:, :, None] * turning[:, None, :])
            second = xi * mode.curvatures(x[:-1], p) + turning[:, :, None] * turning[:, None, :]
            self._curvature[:-1] -= h * second[1:]
        early = self._roots @ self._coupling
        late = self._roots @ self._after
        self._diagonal = _transposed(late) @ late
        self._below = (_transposed(late) @ early)[1:]
        self._diagonal[:-1] += (_transposed(early) @ early)[1:]
        self._diagonal[-1] += self._end
        speeds = (x[2:] - x[:-2]) / (2 * h)
        pinned = int(np.abs(((p[1:] + p[:-1]) * speeds).sum(axis=1)).argmax())
        self._speed = float(np.linalg.norm(speeds[pinned]))
        self._diagonal[pinned] += self._stiffness * np.outer(speeds[pinned], speeds[pinned]) / self._speed**2

    def _pulled_back(self, momenta: np.ndarray) -> np.ndarray:
        """(dr/dx)^T p. At the path's own momenta, this is the action's gradient."""
        result = _apply(_transposed(self._after), momenta)
        result[:-1] += _apply(_transposed(self._before), momenta)[1:]
        return result

    def _factorise(self) -> float:
        """Banded Cholesky, with the largest weight of the second-order terms that leaves the Hessian positive definite.

        Returns that weight, or -1 if there is none.
        """
        for share in _SHARES_OF_CURVATURE:
            try:
                band = _banded(self._diagonal + share * self._curvature, self._below)
                self._factor = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
                return share
            except linalg.LinAlgError:
                continue
        return -1.0

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        return linalg.cho_solve_banded((self._factor, True), rhs.ravel(), check_finite=False).reshape(rhs.shape)

    def _predicted(self, change: np.ndarray) -> np.ndarray:
        """The momenta after a change of the states, to first order."""
        starts = np.pad(change[:-1], ((1, 0), (0, 0)))
        return self.momenta + _apply(self._weights, _apply(self._coupling, starts) + _apply(self._after, change))

    def _line_search(self, change: np.ndarray) -> tuple["Action", np.ndarray] | None:
        """Backtracking with a second-order correction (Nocedal and Wright, 2006). Returns the path and its momenta."""
        for length in 0.5 ** np.arange(_BACKTRACKS):
            trial = self.moved(length * change)
            momenta = self._predicted(length * change)
            if self.merit <= trial.merit < np.inf:  # Where the noise does not act, the valley is narrow and curved.
                trial = trial.moved(-self._solve(self._pulled_back(trial.momenta - momenta)))
            if trial.merit < self.merit:
                return trial, momenta
        return None

    def minimised(self, tolerance: float = _TOLERANCE) -> "Action | None":
        """The local minimum by a damped Newton method, or None if that ends anywhere else."""
        present = self
        if not np.isfinite(present.merit):
            return None
        momenta = 0 * self.momenta
        for iteration in range(_MOST_ITERATIONS):
            present._linearise(momenta)
            if (share := present._factorise()) < 0:
                return None
            gradient = present._pulled_back(present.momenta)
            gradient[-1] += present._end @ (present.path.points[-1] - present._saddle.x)
            change = -present._solve(gradient)
            decrement = -(gradient * change).sum() / present.value
            found = present._line_search(change) if decrement > tolerance else None
            if found is None and iteration:
                present._settled_momenta = present._predicted(change)
                is_converged = decrement < max(_STALLED_TOLERANCE, tolerance)
                return present if (share == 1 or present._is_tied) and is_converged else None
            present, momenta = found or (present, present._predicted(change))
        return None

    def _log_multiplier(self) -> tuple[float, float]:
        """log lambda, for the Lagrange multiplier of the end's constraint, and the relative residual of its fit.

        lambda is too small to read off the last momentum. So the adjoint equation carries the plane's normal back to
        where the momenta are large, and lambda is their least-squares factor.
        """
        carry = -np.linalg.solve(_transposed(self._after[:-1]), _transposed(self._before[1:]))
        adjoints = np.empty_like(self.momenta)
        logs = np.zeros(len(self.momenta))
        adjoints[-1] = np.linalg.solve(self._after[-1].T, self._normal)
        for index in range(len(carry) - 1, -1, -1):
            adjoint = carry[index] @ adjoints[index + 1]
            size = float(adjoint @ adjoint) ** 0.5
            adjoints[index] = adjoint / size
            logs[index] = logs[index + 1] + log(size)
        adjoints *= np.exp(logs - logs.max())[:, None]
        loads = _apply(self._variances, adjoints)
        along = (loads * self._settled_momenta).sum()
        square = (loads * adjoints).sum()
        return log(abs(along) / square) - logs.max(), abs(1 - along**2 / (2 * self.value * square)) ** 0.5

    def log_prefactor(self) -> tuple[float, float]:
        """Of a minimum: log k_0, with k_0 = J |dx/dt| / (2 pi lambda sqrt(det S'')), and a measure of its error.

        J is the Jacobian from states to noise, and the determinant is at fixed end and phase.
        """
        roots = np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum() * len(self._after) / len(self._roots)
        jacobian = np.linalg.slogdet(self._after)[1].sum() + roots
        multiplier, error = self._log_multiplier()
        fluctuations = np.log(self._factor[0]).sum() - log(self._stiffness)
        return float(jacobian - fluctuations - multiplier + log(self._speed / (2 * pi))), error

    def largest_eigenvalue(self) -> float:
        """Of a minimum: the largest mu of (G - S'') v = mu G v, by power iteration. G is the Gauss-Newton Hessian.

        S'' becomes singular, and the path bifurcates, as mu reaches 1.
        """
        x = np.cos(np.arange(self.momenta.size)).reshape(self.momenta.shape) + 1
        ratio = 0.0
        for _ in range(_POWER_ITERATIONS):
            image = x - self._solve(_apply(self._curvature, x))
            ratio = float(np.linalg.norm(image) / np.linalg.norm(x))
            x = image / np.linalg.norm(image)
        return 1 - 1 / ratio
