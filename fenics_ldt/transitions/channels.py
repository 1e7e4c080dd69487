"""The transition channels over one saddle, each with the frequency k_0 exp(-I / eps).

A gradient system has one, by the Eyring-Kramers formula. Any other has one for each local minimum of the action.
"""

from dataclasses import dataclass
from math import ceil, exp, inf, log, pi

import numpy as np
from scipy import linalg
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

from ..errors import ConvergenceError
from ..support import hashing, streams
from ..support.memory import require_memory
from ..support.neighbours import kd_tree
from ..support.progress import Phase
from .action import Action, ActionPath
from .landscape import Landscape, Saddle

# The test for a gradient. A false yes gives a wrong formula and a false no only costs time, so it is strict.
_SINGULAR = 1e-10  # A ratio of the diffusion's eigenvalues below which whitening would amplify rounding too much.
_TEST_POINTS = 12  # On the flow line, and as many off it. An asymmetry shows at almost any point, so few suffice.
_ASYMMETRY = 1e-6  # Of the saddle's slowest rate: a rotation this weak cannot show in k_0.
_ROUNDING = 1e-10  # Of the Jacobian's largest entry: the asymmetry that rounding may leave in a stiff one.

# The time grid.
_STEP = 0.3  # Of the path's shortest time scale. The coarsest grid need only be fine enough to extrapolate from.
_NEAR = 0.05  # Of the distance from start to saddle. Within it, the flow is taken as linear about the equilibrium.
_RELAXATIONS = 7.5  # The slowest relaxation times that each end gets from there. k_0 errs by about exp(1 - this).
_STEP_SLACK = 1.5  # A step may be this much too long before the path is regridded, which costs a minimisation.
_MOST_REGRIDS = 6  # A path whose time scales still move after these is given up.

# The regularisation of a degenerate diffusion. Variances are shares of the largest.
_DEGENERATE = 1e-2  # Below this the action's valley is too narrow for Newton's method from a rough start.
_FIRST_FLOOR = 0.1  # The variance added at first: enough to widen that valley, while the model's own noise dominates.
_LEAST_FLOOR_RATIO = 1 / 30  # Of one added variance to the last, so that each minimum is a good start for the next.
_LEAST_FLOOR = 1e-12  # Near rounding. A path that needs added noise even so is one that the model's cannot drive.
_ADDED = 1e-4  # The share of the action that the added noise may bear. I is then corrected for it to first order.

# The search for minima.
_PENALTY = 100  # In units of unstable rate / variance, the action's curvature at the saddle, which it must dominate.
_TIED_TOLERANCE = 1e-5  # Of Newton's decrement. Loose, since a path tied to the saddle is only a start.
_BEND = 0.3  # Of the chord: far enough to leave a symmetric path, which may be a saddle of the action.
_MOST_STARTS = 4  # Both signs of the two softest directions. Each start costs a minimisation.
_SAME_PATH = 0.02  # Of the distance from start to saddle. It must exceed the difference between two coarse grids.
_CURVE_POINTS = 20  # For each step, so that the distance to these points is near that to the curve.

# Richardson extrapolation in the time step.
_FEWEST_LEVELS = 3  # The fewest that give two extrapolated values to compare.
_MOST_LEVELS = 5  # Each level doubles the time and the memory.
_TOLERANCE = 3e-3  # Of log k_0: well below the asymptotic formula's own error of a few per cent.
_TYPICAL_EXPONENT = 20  # A typical I / eps, which turns a relative error of I into one of the frequency.
_ARRAYS = 16  # For the memory guard: about how many arrays of one matrix for each step a minimisation holds.


@dataclass
class Channel:
    """A most probable path over a saddle, with its rate I and log k_0."""

    saddle: Saddle
    rate: float
    log_prefactor: float
    times: np.ndarray
    points: np.ndarray
    """From the start to the saddle."""
    rate_error: float = 0.0
    prefactor_error: float = 0.0
    eigenvalue: float = 0.0
    """See `Action.largest_eigenvalue`. The path bifurcates as it reaches 1."""


def _is_gradient(landscape: Landscape, saddle: Saddle) -> bool:
    """Whether b = -a grad V / 2 with a constant and invertible a. Then b' a is symmetric everywhere."""
    dynamics = landscape.dynamics
    a = landscape.dynamics.diffusion
    variances = np.linalg.eigvalsh(a)
    if dynamics.modes or variances[0] <= _SINGULAR * variances[-1]:
        return False
    points = saddle.back.points[np.linspace(0, len(saddle.back.points) - 1, _TEST_POINTS).astype(int)]
    scatter = (
        hashing.normal(streams.PATH_BENDS, np.arange(len(points))[:, None], np.arange(len(a)))
        * landscape.size
        / 4
        / len(a) ** 0.5
    )
    root = np.linalg.cholesky(a)
    for jacobian in dynamics.drift.jacobians(np.vstack([points, points + scatter])):
        whitened = np.linalg.solve(root, jacobian @ root)
        if np.abs(whitened - whitened.T).max() > _ASYMMETRY * saddle.rest.slowest + _ROUNDING * np.abs(whitened).max():
            return False
    return True


def _eyring_kramers(landscape: Landscape, saddle: Saddle) -> Channel:
    """The formula of Eyring (1935) and Kramers (1940), with mu the saddle's unstable eigenvalue::

        I = V(saddle) - V(start),    k_0 = mu sqrt(|det b'(start) / det b'(saddle)|) / 2 pi.

    V is integrated along the chord. The path is the flow line from the saddle, reversed in time.
    """
    start = landscape.start
    rest = saddle.rest
    back = saddle.back
    chord = rest.x - start.x
    weights = -2 * linalg.solve(landscape.dynamics.diffusion, chord, assume_a="pos")
    rate = quad(lambda s: landscape.dynamics.drift.values((start.x + s * chord)[None])[0] @ weights, 0, 1, epsabs=0)[0]
    ratio = np.linalg.slogdet(start.jacobian)[1] - np.linalg.slogdet(rest.jacobian)[1]
    prefactor = ratio / 2 + log(rest.values[0].real / (2 * pi))
    return Channel(saddle, rate, prefactor, back.times[-1] - back.times[::-1], back.points[::-1])


class _Paths:
    """Minimum action paths to one saddle: their time grids, regularisation and extrapolation."""

    def __init__(self, landscape: Landscape, saddle: Saddle, memory: float) -> None:
        self._dynamics = landscape.dynamics
        self._saddle = saddle
        self._start = landscape.start
        self._memory = memory
        self._rest = saddle.rest
        self._distance = float(np.linalg.norm(saddle.rest.x - landscape.start.x))
        variances = np.linalg.eigvalsh(self._dynamics.diffusions(saddle.back.points))
        self._variance = float(variances.max())
        self._floor = 0.0 if variances.min() > _DEGENERATE * self._variance else _FIRST_FLOOR * self._variance
        self._stiffness = _PENALTY * self._rest.values[0].real / self._variance

    def _bytes(self, steps: int) -> float:
        return 8 * _ARRAYS * steps * (len(self._rest.x) ** 2 + 4)

    def _window(self, times: np.ndarray, points: np.ndarray) -> tuple[float, float]:
        """The time interval that lets the path relax to the equilibrium at each end."""
        first, last = (
            times[np.linalg.norm(points - each.x, axis=1) > _NEAR * self._distance][index]
            for each, index in ((self._start, 0), (self._rest, -1))
        )
        return first - _RELAXATIONS / self._start.slowest, last + _RELAXATIONS / self._rest.slowest

    def _regridded(self, times: np.ndarray, points: np.ndarray, floor: float) -> ActionPath:
        """The path on a uniform grid over its `_window`, continued by exponential relaxation at both ends."""
        spline = CubicSpline(times, points)
        first, last = self._window(times, points)
        speed, acceleration = (np.linalg.norm(spline(times[2:-2], order), axis=1).max() for order in (1, 2))
        pace = max(self._rest.values[0].real, abs(self._start.values[0]), acceleration / speed)
        steps = ceil((last - first) * pace / _STEP)
        remedy = "its time scales are far apart, or the mesh is fine: take a coarser one"
        require_memory(self._bytes(steps * 2 ** (_FEWEST_LEVELS - 1)), self._memory, "The path to the saddle", remedy)
        grid = np.linspace(first, last, steps + 1)[:, None]
        inner = spline(grid[:, 0].clip(times[0], times[-1]))
        inner += (self._start.x - inner) * -np.expm1(-self._start.slowest * (times[0] - grid).clip(0))
        inner += (self._rest.x - inner) * -np.expm1(-self._rest.slowest * (grid - times[-1]).clip(0))
        inner[0] = self._start.x
        return ActionPath(inner, (last - first) / steps, floor)

    def _minimised(self, path: ActionPath, is_tied: bool = False) -> Action | None:
        action = Action(self._dynamics, self._rest, path, self._stiffness, is_tied)
        return action.minimised(_TIED_TOLERANCE) if is_tied else action.minimised()

    def _settled(self, path: ActionPath, is_tied: bool) -> Action | None:
        """Minimise and regrid in turn, until the grid suits the minimum."""
        for _ in range(_MOST_REGRIDS):
            if (action := self._minimised(path, is_tied)) is None:
                return None
            times = path.step * np.arange(len(path.points))
            first, last = self._window(times, action.path.points)
            better = self._regridded(times, action.path.points, path.floor)
            is_long_enough = first * self._start.slowest > -1 and (last - times[-1]) * self._rest.slowest < 1
            if is_long_enough and better.step > path.step / _STEP_SLACK:
                return action
            path = better
        return None

    def minimum(self, bend: np.ndarray) -> Action | None:
        """A local minimum on the coarsest grid, from the time-reversed flow line displaced by `bend`.

        A degenerate diffusion is reached by continuation in the variance of an added noise.
        """
        back = self._saddle.back
        path = self._regridded(back.times[-1] - back.times[::-1], back.points[::-1], self._floor)
        before, after = (np.linalg.norm(path.points - x, axis=1)[:, None] for x in (self._start.x, self._rest.x))
        path.points += 4 * before * after / (before + after) ** 2 * bend
        action = self._settled(path, is_tied=True)
        action = action and self._settled(action.path, is_tied=False)
        while action and action.added > _ADDED * action.value:
            floor = action.path.floor * max(_ADDED * action.value / action.added / 2, _LEAST_FLOOR_RATIO)
            if floor < _LEAST_FLOOR * self._variance:
                return None
            action = self._settled(ActionPath(action.path.points, action.path.step, floor), is_tied=False)
        return action

    def is_same(self, first: ActionPath, second: ActionPath) -> bool:
        """By the directed Hausdorff distance between the curves, which ignores a shift in time."""
        times = np.arange(len(first.points))
        curve = CubicSpline(times, first.points)(np.linspace(0, times[-1], _CURVE_POINTS * len(times)))
        return kd_tree(curve).query(second.points)[0].max() < _SAME_PATH * self._distance

    def channel(self, coarse: ActionPath) -> Channel | None:
        """I and log k_0 by Richardson extrapolation over halved steps: in h^2, or in h under multiplicative noise."""
        path = coarse
        steps = []
        rows = []
        mismatch = 0.0
        eigenvalue = 0.0
        value = np.zeros(2)
        errors = np.full(2, inf)
        for level in range(_MOST_LEVELS):
            if (action := self._minimised(path)) is None:
                break
            prefactor, mismatch = action.log_prefactor()
            eigenvalue = action.largest_eigenvalue()
            path = action.path
            steps.append((path.step / coarse.step) ** (1 if self._dynamics.modes else 2))
            rows.append([action.value + action.added, prefactor])
            last = value
            value = np.polyfit(steps, rows, level)[-1]
            errors = np.abs(value - last) if level else errors
            times = np.arange(len(path.points), dtype=float)
            is_enough = (
                level + 1 >= _FEWEST_LEVELS and max(_TYPICAL_EXPONENT * errors[0] / value[0], errors[1]) < _TOLERANCE
            )
            if is_enough or self._bytes(2 * len(times)) > self._memory or level + 1 == _MOST_LEVELS:
                break
            del action
            path = ActionPath(
                CubicSpline(times, path.points)(np.arange(2 * len(times) - 1) / 2), path.step / 2, path.floor
            )
        if not rows:
            return None
        times = path.step * np.arange(len(path.points))
        return Channel(
            self._saddle,
            value[0],
            value[1],
            times,
            path.points,
            errors[0],
            errors[1] + mismatch + exp(1 - _RELAXATIONS),
            eigenvalue,
        )


def channels(landscape: Landscape, saddle: Saddle, memory: float) -> list[Channel]:
    """The distinct channels over `saddle` that a few starts lead to, within `memory` bytes."""
    if _is_gradient(landscape, saddle):
        return [_eyring_kramers(landscape, saddle)]
    paths = _Paths(landscape, saddle, memory)
    coarse = list[ActionPath]()
    chord = saddle.rest.x - landscape.start.x
    bends = [_BEND * each for each in landscape.bends(chord)[:_MOST_STARTS]] or [0 * saddle.rest.x]
    with Phase("paths to the saddle") as phase:
        for number, bend in enumerate(bends):
            if (action := paths.minimum(bend)) and not any(paths.is_same(action.path, each) for each in coarse):
                coarse.append(action.path)
            phase.update((number + 1) / (2 * len(bends)), f"{len(coarse)} found")
        found = list(filter(None, map(paths.channel, coarse)))
    if not found:
        raise ConvergenceError(
            "No likeliest path to the saddle was found. Check that the noise can drive the state there, and that the "
            "drift is smooth; or sample a MaxInTime with ldt.probability."
        )
    return found
