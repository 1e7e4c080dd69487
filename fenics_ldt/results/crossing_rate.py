"""The result of `crossing_rate`."""

import numpy as np

from ..errors import warn_accuracy
from ..laplace import formulas
from ..laplace.flux import TimeSlice
from ..seam.defaults import inputs_of, warn_of_strength
from ..support import checks
from .estimate import Estimate
from .frequency import Frequency

_NOT_RARE = 1.125  # I / eps at 1.5 standard deviations, as for an estimate.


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

    def __init__(self, slices: list[TimeSlice], estimate: Estimate, duration: float) -> None:
        self._slices = slices
        self.estimate = estimate
        self.rate = estimate.rate
        self.duration = duration

    def _log_frequency(self, eps: float) -> float:
        minima = self.estimate.minima
        overlap = formulas.total_log_probability(minima, eps, "breitung")
        overlap -= np.logaddexp.reduce([formulas.log_probability(each, eps, "breitung") for each in minima])
        return float(np.logaddexp.reduce([each.log_frequency(eps, "laplace") for each in self._slices]) + overlap)

    def log_frequency(self, eps: float = 1.0) -> float:
        """The natural logarithm of `frequency` at the noise strength `eps`. It cannot underflow."""
        eps = checks.positive_number("eps", eps)
        warn_of_strength(self.estimate.has_laws, eps)
        if self.rate < _NOT_RARE * eps:
            warn_accuracy(f"At eps = {eps:g} crossings are not rare, so the formula is rough.")
        for doubt in formulas.doubts(self.estimate.minima, eps):
            warn_accuracy(doubt)
        return self._log_frequency(eps)

    def mean_time(self, eps: float = 1.0) -> float:
        """The mean time to the first crossing at the noise strength `eps`: 1 / `frequency`.

        It warns if crossings come in bunches, since the true time is then longer.
        """
        time = super().mean_time(eps)
        model = self.estimate.model
        for doubt in min(self._slices, key=lambda each: each.rate).bunching(eps):
            warn_accuracy(doubt.replace("the probability is too high", "the mean time is too short"))
        if model is not None and inputs_of(model).targets():
            warn_accuracy(
                "The `random` inputs are drawn once, so the mean time is longer than 1 / frequency, perhaps by far: "
                "ask for the probability of a MaxInTime over the lifetime."
            )
        return time

    def _rows(self) -> dict[str, str]:
        return {
            "crossings": f"of z = {self.estimate.z:.8g}, once the process is stationary",
            "rate I": f"{self.rate:.6g}",
            "duration": f"{self.duration:.6g}, in which it became so",
            "not checked": "the mesh, the time step and finite eps",
        }

    def __repr__(self) -> str:
        return f"CrossingRate(z={self.estimate.z:.6g}, rate={self.rate:.6g}, duration={self.duration:.6g})"
