"""The noise-free flow: its states of rest, and the saddles between their basins."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.integrate import LSODA

from ..adjoint.dynamics import Dynamics
from ..errors import ConvergenceError, DegenerateInstantonError, ModelError
from ..support import hashing, streams
from ..support.progress import Phase

_MOST_STEPS = 20_000
# Of the distance between the two states.
_ARRIVED = 2e-3
_SAME = 1e-4
_NEAR = 0.15
_ESCAPED = 1e3
_BISECTIONS = 10
_MOST_ROUNDS = 5
_MODES = 3
_BEND = 0.5
_JITTER = 1e-2
_NEUTRAL = 1e-4


@dataclass
class Rest:
    """A zero of the drift, with its Jacobian's eigenvalues by falling real part."""

    x: np.ndarray
    jacobian: np.ndarray

    def __post_init__(self) -> None:
        values, left, right = linalg.eig(self.jacobian, left=True)
        order = np.argsort(-values.real, kind="stable")
        self.values = values[order]
        self.left = left[:, order]
        self.right = right[:, order]
        self.unstable = int((self.values.real > 0).sum())
        self.slowest = float(np.abs(self.values.real).min())


class FlowLine(NamedTuple):
    times: np.ndarray
    points: np.ndarray
    end: Rest | None
    """The state of rest that it reaches, if that is one of the two."""


class Saddle(NamedTuple):
    rest: Rest
    back: FlowLine
    """From the saddle to the start."""
    onwards: FlowLine


def _steps(dynamics: Dynamics, x: np.ndarray, size: float, tolerance: float) -> Iterator[tuple[float, np.ndarray]]:
    drift = dynamics.drift
    if not np.isfinite(drift.values(x[None])).all():
        yield 0.0, x
        return
    pace = np.linalg.norm(drift.jacobians(x[None])[0], 1)
    solver = LSODA(
        lambda _, y: drift.values(y[None])[0],
        0.0,
        x,
        1e30,
        first_step=0.01 / pace if 0 < pace < np.inf else None,
        rtol=tolerance,
        atol=1e-2 * tolerance * size,
        jac=lambda _, y: drift.jacobians(y[None])[0],
    )
    for _ in range(_MOST_STEPS):
        if solver.status != "running" or not np.isfinite(solver.y).all():
            return
        yield solver.t, solver.y.copy()
        solver.step()


def _zero_near(dynamics: Dynamics, x: np.ndarray, radius: float) -> Rest | None:
    """By Newton's method, unless that leaves the radius."""
    y = x
    for _ in range(40):
        drift = dynamics.drift.values(y[None])[0]
        jacobian = dynamics.drift.jacobians(y[None])[0]
        if not (np.isfinite(drift).all() and np.isfinite(jacobian).all()):
            return None
        y = y - (step := np.linalg.lstsq(jacobian, drift, rcond=1e-14)[0])
        if not np.linalg.norm(y - x) <= radius:
            return None
        if np.linalg.norm(step) <= 1e-8 * radius:
            is_zero = np.linalg.norm(drift - jacobian @ step) <= 1e-10 * radius * np.abs(jacobian).max()
            return Rest(y, jacobian) if is_zero else None
    return None


def attractor(dynamics: Dynamics, x: np.ndarray, size: float, name: str) -> Rest:
    for number, (_, y) in enumerate(_steps(dynamics, x, size, 1e-6)):
        if np.linalg.norm(y - x) > _ESCAPED * size:
            break
        if number % 10 == 0 and (rest := _zero_near(dynamics, y, _ARRIVED * size)):
            if rest.slowest <= 1e-12 * np.abs(rest.values).max():
                raise ModelError(
                    f"The state of rest of {name} is not isolated, as with a conserved quantity or a symmetry: add a "
                    "term or a boundary condition that fixes it."
                )
            if not rest.unstable:
                return rest
            if np.linalg.norm(rest.x - y) <= 1e-9 * size:
                raise ModelError(f"Without noise, {name} ends on an unstable state: move it into a stable one's basin.")
    raise ModelError(
        f"Without noise, {name} does not come to rest: it blows up, leaves the drift's domain, oscillates or is "
        "chaotic. `transition` serves only stable states of rest."
    )


class Landscape:
    def __init__(self, dynamics: Dynamics, start: Rest, end: Rest, seed: int) -> None:
        self.dynamics = dynamics
        self.start = start
        self.end = end
        self._seed = seed
        self.size = float(np.linalg.norm(end.x - start.x))
        self.failures = 0
        """The lines on whose crossing of the basin's edge no saddle was found."""

    def orbit(self, x: np.ndarray, tolerance: float = 1e-5) -> FlowLine:
        times = []
        points = []
        end = None
        for time, y in _steps(self.dynamics, x, self.size, tolerance):
            times.append(time)
            points.append(y)
            distances = [np.linalg.norm(y - each.x) / self.size for each in (self.start, self.end)]
            if min(distances) < _ARRIVED:
                end = self.start if distances[0] < distances[1] else self.end
            if end or distances[0] > _ESCAPED or time > 1e6 / self.start.slowest:
                break
        return FlowLine(np.array(times), np.array(points), end)

    def bends(self, chord: np.ndarray) -> list[np.ndarray]:
        """Across a chord, the directions in which the start fluctuates most, with both signs and a little of all."""
        a = self.dynamics.diffusions(self.start.x[None])[0]
        size = len(chord)
        a = a + 1e-3 * (np.abs(a).max() or 1.0) * np.eye(size)
        across = np.eye(size) - np.outer(chord, chord) / (chord @ chord)
        covariance = across @ linalg.solve_continuous_lyapunov(self.start.jacobian, -a) @ across
        variances, modes = np.linalg.eigh(covariance)
        root = modes * np.sqrt(variances.clip(0) / (variances.max() or 1.0)) @ modes.T
        bends = []
        for number, mode in enumerate(islice(modes.T[::-1], min(_MODES, size - 1))):
            bend = mode + 10 * _JITTER * root @ hashing.normal(
                self._seed, streams.BASIN_CURVES, number, np.arange(size)
            )
            bends += [sign * np.linalg.norm(chord) * bend for sign in (1.0, -1.0)]
        return bends

    def _slow_zero(self, orbit: FlowLine) -> Rest | None:
        """The first saddle that the orbit passes."""
        speeds = np.linalg.norm(self.dynamics.drift.values(orbit.points), axis=1)
        padded = np.pad(speeds, 1, constant_values=np.inf)
        slow = np.flatnonzero((speeds <= padded[:-2]) & (speeds < padded[2:]))
        for index in slow[np.argsort(speeds[slow])][:6]:
            rest = _zero_near(self.dynamics, orbit.points[index], _NEAR * self.size)
            if rest is None or not rest.unstable:
                continue
            if len(rest.values) > 1 and abs(rest.values[1].real) < _NEUTRAL * min(
                rest.values[0].real, self.start.slowest
            ):
                raise DegenerateInstantonError(
                    "The saddle has a neutral direction: a continuous symmetry gives a family of saddles, or they "
                    "split at these parameters. The prefactor's formula does not apply: break the symmetry, or change "
                    "them."
                )
            if rest.unstable == 1:
                return rest
        return None

    def _edge_state(self, bend: np.ndarray) -> Rest | None:
        """Bisect a curve between the two states for the edge of the start's basin, where orbits go to a saddle."""
        low = 0.0
        high = 1.0
        inside = None
        for _ in range(_MOST_ROUNDS):
            for _ in range(_BISECTIONS):
                s = low + (high - low) * 0.4996  # The middle may be a state of rest.
                orbit = self.orbit(self.start.x + s * (self.end.x - self.start.x) + 4 * s * (1 - s) * bend)
                low, high, inside = (s, high, orbit) if orbit.end is self.start else (low, s, inside)
            if inside and (rest := self._slow_zero(inside)):
                return rest
        return None

    def _connected(self, rest: Rest) -> Saddle | None:
        nudge = 1e-3 * np.linalg.norm(rest.x - self.start.x) * rest.right[:, 0].real
        orbits = sorted((self.orbit(rest.x + x, 1e-7) for x in (nudge, -nudge)), key=lambda x: x.end is not self.start)
        return Saddle(rest, *orbits) if orbits[0].end is self.start and orbits[1].end is not self.start else None

    def saddles(self) -> list[Saddle]:
        """Those on the edge of the start's basin that a few curves lead to."""
        bends = self.bends(self.end.x - self.start.x)
        seen = list[np.ndarray]()
        saddles = list[Saddle]()
        curves = [_JITTER * bends[0] if bends else 0 * self.start.x, *(_BEND * each for each in bends)]
        with Phase("saddles") as phase:
            for number, bend in enumerate(curves):
                if (rest := self._edge_state(bend)) is None:
                    self.failures += 1
                elif all(np.linalg.norm(rest.x - each) > _SAME * self.size for each in seen):
                    seen.append(rest.x)
                    saddles += filter(None, [self._connected(rest)])
                phase.update((number + 1) / len(curves), f"{len(saddles)} found")
        if not saddles:
            raise ConvergenceError(
                "No saddle was found on the edge of the initial state's basin. Orbits on that edge may end in a limit "
                "cycle or in chaos, which `transition` does not serve: sample a MaxInTime with ldt.subset_simulation."
            )
        return saddles
