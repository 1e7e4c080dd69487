"""The result of `transition`."""

from math import exp, pi

import numpy as np
from scipy.special import logsumexp

from ..errors import warn_accuracy
from ..seam.abilities import States, require
from ..seam.model import Model
from ..seam.time_grid import State
from ..support import checks
from ..transitions.channels import Channel
from ..transitions.landscape import Landscape, Rest
from .frequency import Frequency

_NOT_RARE = 2.0  # I / eps. The wait for a switch is then only seven relaxation times.
_NOTABLE_ERROR = 0.02  # Of the frequency, as for an estimate's prefactor.
_NOTABLE_SHARE = 0.05  # Of the frequency. A path with less cannot spoil it.
_LARGEST_EIGENVALUE = 0.9  # That mode of the path is then three times as wide as the noise.
_LARGEST_SOFTENING = 0.5  # Of an eigenvalue over one deviation. The harmonic approximation then fails.
_SHOWN = 2.0  # Of the saddle's distance: where a runaway's path is cut, so that it does not dwarf the rest.
_LEAST_LOSS = 3.0  # Of the rate over one oscillation, in units of eps. Below it lies Kramers' turnover.


def _softening(landscape: Landscape, rest: Rest, index: int) -> float:
    """The relative change of one of its eigenvalues over one deviation of that mode, at eps = 1."""
    if len(rest.values) <= index or rest.values[index].imag:
        return 0.0
    right = rest.right[:, index].real
    left = rest.left[:, index].real
    rate = abs(rest.values[index].real)
    left = left / (left @ right)
    step = 1e-2 * landscape.size
    dynamics = landscape.dynamics
    variance = left @ dynamics.diffusions(rest.x[None])[0] @ left / (2 * rate)
    behind, ahead = dynamics.drift.values(rest.x + np.outer([-step, step], right))
    # The other modes follow this one, along a curved valley.
    bordered = np.block([[rest.jacobian, right[:, None]], [left, 0.0]])
    bend = -np.linalg.solve(bordered, np.append(np.nan_to_num(ahead + behind) / 2, 0.0))[:-1]
    shares = np.array([-2.0, -1.0, 1.0, 2.0])
    forces = dynamics.drift.values(rest.x + np.outer(shares * step, right) + np.outer(shares**2, bend)) @ left
    return float(np.nan_to_num(abs(forces @ [-1, 2, -2, 1]) / (4 * step**3) * variance / rate))


class Transition(Frequency):
    """The result of `transition`::

        frequency = k_0 exp(-I / eps),    summed over saddles and paths.

    Attributes
    ----------
    rate : float
        The least I.
    prefactor : float
        k_0, summed over the paths that have this rate.
    prefactor_error : float
        Its relative error from the path's steps and length. It does not cover the mesh, or a finite eps.
    start, saddle, end : numpy.ndarray or firedrake.Function
        The two states of rest, and the likeliest saddle between them. An escape has no `end`, which is then None.
    saddles : list
        All that were found, by rising rate.
    times : numpy.ndarray
        Of `path`. The saddle is at 0. The true path takes infinitely long at all three states.
    path : numpy.ndarray or list of firedrake.Function
        The likeliest way up to the saddle, and the noise-free way down. That of an escape is cut off.
    """

    def __init__(self, model: Model, landscape: Landscape, found: list[Channel], others: list[Channel]) -> None:
        steps = require(model, States, "transition")
        state = landscape.dynamics.state_of
        self._channels = found = sorted(found, key=lambda each: each.rate)
        self._others = others
        best = found[0]
        self._slowest = landscape.start.values[0]
        self._softenings = [
            max(
                _softening(landscape, *pair)
                for pair in ((landscape.start, 0), (each.saddle.rest, 0), (each.saddle.rest, 1))
            )
            for each in found
        ]
        self.rate = float(best.rate)
        self.prefactor_error = float(best.prefactor_error)
        self.prefactor = sum(exp(each.log_prefactor) for each in found if each.rate <= (1 + 1e-4) * best.rate)
        saddles = {id(each.saddle): each.saddle.rest.x for each in found}.values()
        self.saddles: list[State] = [steps.present_state(state(x)) for x in saddles]
        self.start = steps.present_state(state(landscape.start.x))
        self.end = steps.present_state(state(landscape.end.x)) if isinstance(landscape.end, Rest) else None
        self.saddle = self.saddles[0]
        down = best.saddle.onwards
        if self.end is None:
            distances = np.linalg.norm(down.points - best.saddle.rest.x, axis=1)
            is_near = np.maximum.accumulate(distances) < _SHOWN * np.linalg.norm(best.saddle.rest.x - landscape.start.x)
            down = down._replace(times=down.times[is_near], points=down.points[is_near])
        self.model = model
        stride = -(-len(best.times) // 400)
        times = best.times[:-1:stride] - best.times[-1]
        points = best.points[:-1:stride]
        self.times = np.concatenate([times, [0.0], down.times[1:]])
        self.path = steps.present_paths([list(map(state, [*points, best.saddle.rest.x, *down.points[1:]]))])[0]

    def _doubts(self, eps: float, shares: np.ndarray, total: float) -> list[str]:
        error = shares @ [each.prefactor_error + each.rate_error / eps for each in self._channels]
        relevant = np.flatnonzero(shares > _NOTABLE_SHARE)
        is_soft = any(
            self._channels[i].eigenvalue > _LARGEST_EIGENVALUE or self._softenings[i] * eps > _LARGEST_SOFTENING
            for i in relevant
        )
        loss = 4 * pi * abs(self._slowest.real) * self.rate / eps
        elsewhere = logsumexp([-np.inf, *(each.log_prefactor - each.rate / eps for each in self._others)])
        other_ways = (
            "The state also leaves by another way, as on the opposite side. The frequency is that of escapes in the "
            "direction of `towards` alone: ask for each way, and add them."
            if self.end is None
            else "The state also leaves for a third one, or blows up, and may go on from there. The frequency is that "
            "of direct switches alone."
        )
        doubts = {
            f"At eps = {eps:g} the barrier I / eps is only {self.rate / eps:.2g}, so switches are not rare and the "
            "formula is rough.": self.rate < _NOT_RARE * eps,
            f"The time steps leave the frequency uncertain by {min(error, 10):.0%}.": error > _NOTABLE_ERROR,
            "The start, the saddle or the path is nearly flat in some direction, or close to splitting in two, so the "
            "formula holds only for a smaller eps.": is_soft and self.rate >= _NOT_RARE * eps,
            "The damping is so light that the state swings back before it settles, so the frequency is too high at "
            "this eps.": loss < _LEAST_LOSS * abs(self._slowest.imag),
            other_ways: elsewhere > total + np.log(_NOTABLE_SHARE),
        }
        return [text for text, holds in doubts.items() if holds]

    def log_frequency(self, eps: float = 1.0) -> float:
        """The natural logarithm of `frequency` at the noise strength `eps`. It cannot underflow."""
        eps = checks.positive_number("eps", eps)
        logs = np.array([each.log_prefactor - each.rate / eps for each in self._channels])
        total = float(logsumexp(logs))
        for doubt in self._doubts(eps, np.exp(logs - total), total):
            warn_accuracy(doubt)
        return total

    def _rows(self) -> dict[str, str]:
        return {
            "frequency": "k0 exp(-I / eps)",
            "rate I": f"{self.rate:.6g}",
            "prefactor k0": f"{self.prefactor:.6g} +- {100 * self.prefactor_error:.2g} %",
            "paths": f"I = {', '.join(f'{each.rate:.6g}' for each in self._channels)}; {len(self.saddles)} saddle(s)",
            "not checked": "the mesh, finite eps and missed saddles",
        }

    def __repr__(self) -> str:
        return f"Transition(rate={self.rate:.6g}, prefactor={self.prefactor:.6g})"
