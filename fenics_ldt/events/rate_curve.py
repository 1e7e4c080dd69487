"""The rate at all times, from that at a few."""

import numpy as np
from scipy.interpolate import CubicSpline

_TRUSTED = 3.0  # The factor within which the screen's guess holds, once it is scaled to the nodes: three of its errors.


class RateCurve:
    """A spline through reference / I, for the one of a few references that predicts the known rates best.

    With the squared distance from the noise-free value to z as the first reference, that quotient is a variance, which
    varies slowly however the mean does. In a nonlinear model it also follows the phase of a swinging mean, so each
    reference has a twin that is fitted to the distance and its speed. The screen's `guesses` of I are one more
    reference, and they bound the spline.
    """

    def __init__(self, times: np.ndarray, references: list[np.ndarray], guesses: np.ndarray) -> None:
        self._times = times
        self._references = [*references, guesses]
        self._reference = references[0]
        self._guesses = guesses
        self._chosen_at = 0
        gaps = np.sqrt(references[0])
        x, y = ((each - each.mean()) / (each.std() or 1.0) for each in (gaps, np.gradient(gaps, times)))
        self._phases = np.column_stack([np.ones(len(times)), x, y, x * x, x * y, y * y])

    def _fit(self, reference: np.ndarray, known: dict[int, float], at: np.ndarray | slice) -> np.ndarray:
        nodes = [index for index in sorted(known) if np.isfinite(reference[index])]
        values = [reference[index] * known[index] for index in nodes]
        fitted = CubicSpline(self._times[nodes], values)(self._times[at]) if len(nodes) > 1 else sum(values)
        return (fitted / reference[at]).clip(0)

    def _with_phases(self, reference: np.ndarray, known: dict[int, float]) -> np.ndarray:
        nodes = [index for index in sorted(known) if known[index] and np.isfinite(reference[index])]
        values = np.array([known[index] for index in nodes])
        # Early nodes still feel the start.
        weights = np.sqrt(values / values.max()) * (self._times[nodes] - self._times[0]) / np.ptp(self._times)
        rows = np.vstack([weights[:, None] * self._phases[nodes], 1e-2 * np.eye(self._phases.shape[1])[1:]])
        logs = np.pad(weights * np.log(reference[nodes] * values), (0, len(rows) - len(nodes)))
        return reference * np.exp(-(self._phases @ np.linalg.lstsq(rows, logs)[0]).clip(-200, 200))

    def misses(self, known: dict[int, float], reference: np.ndarray | None = None) -> np.ndarray:
        """Of each inner node by the others, as a share of the largest 1 / I, and weighted by its own share cubed."""
        top = max(known.values())
        misses = []
        for index in sorted(known)[1:-1]:
            others = {other: value for other, value in known.items() if other != index}
            (value,) = self._fit(self._reference if reference is None else reference, others, np.array([index]))
            misses.append(abs(value - known[index]) / top * (max(value, known[index]) / top) ** 3)
        return np.array(misses)

    def __call__(self, known: dict[int, float]) -> np.ndarray:
        """1 / I at all times, from its values by index."""
        if len(known) >= max(4, 1.4 * self._chosen_at):
            self._chosen_at = len(known)
            references = self._references
            if np.count_nonzero(list(known.values())) >= 2 * self._phases.shape[1]:
                references = references + [self._with_phases(each, known) for each in references]
            self._reference = min(references, key=lambda each: self.misses(known, each).sum())
        curve = self._fit(self._reference, known, slice(None))
        if nodes := [index for index in sorted(known) if np.isfinite(self._guesses[index])]:
            scales = [self._guesses[index] * known[index] for index in nodes]
            guesses = np.interp(self._times, self._times[nodes], scales) / self._guesses
            curve = curve.clip(guesses / _TRUSTED, guesses * _TRUSTED)
        return curve
