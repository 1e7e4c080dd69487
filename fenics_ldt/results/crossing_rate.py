"""The result of `crossing_rate`."""

from math import inf

import numpy as np
from scipy.special import logsumexp

from ..errors import warn_accuracy
from ..events.time_slices import Crossing
from ..laplace import formulas
from ..seam.defaults import inputs_of, warn_of_strength
from ..support import checks
from .estimate import Estimate, exponential
from .frequency import Frequency


class CrossingRate(Frequency):
    """The result of `crossing_rate`.

    Attributes
    ----------
    rate : float
        I, so that the log of the frequency is about -I / eps.
    duration : float
        The length of time in which the process became stationary.
    estimate : Estimate
        Of the event at the end of that time. It has the likeliest path to z.
    """

    def __init__(self, crossings: list[Crossing], estimate: Estimate, times: np.ndarray) -> None:
        self.crossings = crossings
        self._slices = [each.time_slice for each in crossings]
        self.estimate = estimate
        self.rate = estimate.rate
        self._times = times
        self.duration = float(np.ptp(times))

    def _log_frequency(self, eps: float) -> float:
        minima = self.estimate.minima
        overlap = formulas.total_log_probability(minima, eps, "breitung")
        overlap -= np.logaddexp.reduce([formulas.log_probability(each, eps, "breitung") for each in minima])
        return float(np.logaddexp.reduce([each.log_frequency(eps, "laplace") for each in self._slices]) + overlap)

    def log_frequency(self, eps: float = 1.0) -> float:
        """The natural logarithm of `frequency` at the noise strength `eps`. It cannot underflow."""
        eps = checks.positive_number("eps", eps)
        warn_of_strength(self.estimate.has_laws, eps)
        if 2 * self.rate < formulas.NOT_RARE**2 * eps:
            warn_accuracy(f"At eps = {eps:g} crossings are not rare, so the formula is rough.")
        for doubt in formulas.doubts(self.estimate.minima, eps):
            warn_accuracy(doubt)
        return self._log_frequency(eps)

    def mean_time(self, eps: float = 1.0) -> float:
        """The mean time to the first crossing at the noise strength `eps`.

        It is 1 / `frequency` unless crossings come in bunches, as under light damping. A bunch counts once.
        """
        logarithm = self.log_frequency(eps)
        if any(each.passage for each in self._slices):
            logs = [
                each.log_frequency(eps, "laplace") + each.log_first_share(self._times, eps) for each in self._slices
            ]
            logarithm = min(logarithm, float(logsumexp(logs)))
        model = self.estimate.model
        if model is not None and inputs_of(model).targets():
            warn_accuracy(
                "The `random` inputs are drawn once, so the mean time is longer than this, perhaps by far: "
                "ask for the probability of a MaxInTime over the lifetime."
            )
        rate = exponential(logarithm, "log_frequency")
        return 1 / rate if rate else inf

    def _rows(self) -> dict[str, str]:
        return {
            "crossings": f"of z = {self.estimate.z:.8g}, once the process is stationary",
            "rate I": f"{self.rate:.6g}",
            "duration": f"{self.duration:.6g}, in which it became so",
            "not checked": "the mesh, the time step and finite eps",
        }

    def __repr__(self) -> str:
        return f"CrossingRate(z={self.estimate.z:.6g}, rate={self.rate:.6g}, duration={self.duration:.6g})"
