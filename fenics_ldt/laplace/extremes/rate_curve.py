"""The rate at all times, from that at a few."""

import numpy as np
from scipy.interpolate import CubicSpline


class RateCurve:
    """A spline through reference / I, for the one of a few references that predicts the known rates best.

    With the squared distance from the noise-free value to z as the reference, that quotient is a variance, which varies
    slowly however the mean does.
    """

    def __init__(self, times: np.ndarray, references: list[np.ndarray]) -> None:
        self._times, self._references, self._reference = times, references, references[0]
        self._chosen_at = 0

    def _fit(self, reference: np.ndarray, known: dict[int, float], at: np.ndarray | slice) -> np.ndarray:
        nodes = [index for index in sorted(known) if np.isfinite(reference[index])]
        values = [reference[index] * known[index] for index in nodes]
        fitted = CubicSpline(self._times[nodes], values)(self._times[at]) if len(nodes) > 1 else values[0]
        return (fitted / reference[at]).clip(0)

    def _misses(self, reference: np.ndarray, known: dict[int, float]) -> float:
        top, misses = max(known.values()), []
        for index in sorted(known)[1:-1]:
            others = {other: value for other, value in known.items() if other != index}
            (value,) = self._fit(reference, others, np.array([index]))
            misses.append(abs(value - known[index]) * (max(value, known[index]) / top) ** 3)
        return float(np.sum(misses))

    def __call__(self, known: dict[int, float]) -> np.ndarray:
        """1 / I at all times, from its values by index."""
        if len(known) >= max(4, 1.4 * self._chosen_at):
            self._chosen_at = len(known)
            self._reference = min(self._references, key=lambda each: self._misses(each, known))
        return self._fit(self._reference, known, slice(None))
