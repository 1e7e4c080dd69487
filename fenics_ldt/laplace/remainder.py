"""What is known of the eigenvalues that were not computed."""

from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

_DEVIATIONS = 2.5  # 99 % of a normal law, which leaves room for the deviation being an estimate too.


@dataclass(frozen=True)
class Remainder:
    trace: float = 0.0
    square_trace: float = 0.0
    deviation: float = 0.0
    """The standard deviation of `trace`: zero where it is exact."""
    largest: float = 0.0
    """A bound on the modulus of each of these eigenvalues."""
    whole_error: float | None = None
    """The error of log det if it is known whole. `trace` then takes up the terms of higher order too."""

    @property
    def truncation_error(self) -> float:
        """A bound on the terms of log det = -sum_k tr(R^k) / k from k = 3 on."""
        return self.square_trace * self.largest / (3 * (1 - self.largest)) if self.largest < 1 else inf

    @property
    def sampling_error(self) -> float:
        return _DEVIATIONS * self.deviation * (1 + self.largest / 2)

    @property
    def error(self) -> float:
        """Of log det."""
        return self.truncation_error + self.sampling_error if self.whole_error is None else self.whole_error

    def fitted_to(self, log_determinant: float, error: float) -> "Remainder":
        """With the trace that gives these eigenvalues this log det."""
        return replace(self, trace=-log_determinant - self.square_trace / 2, whole_error=error)

    @property
    def prefactor_error(self) -> float:
        return float(np.expm1(min(self.error / 2, 700)))

    def pooled_with(self, other: "Remainder") -> "Remainder":
        """The best combination of two independent estimates."""
        weight = other.deviation**2 / ((self.deviation**2 + other.deviation**2) or 1.0)
        return Remainder(
            weight * self.trace + (1 - weight) * other.trace,
            weight * self.square_trace + (1 - weight) * other.square_trace,
            sqrt(weight) * self.deviation,
            max(self.largest, other.largest),
        )

    def without_insignificant_trace(self) -> "Remainder":
        """Few probes can add more error than they remove: then count the trace as zero, with a wider bar."""
        if abs(self.trace) > _DEVIATIONS * self.deviation:
            return self
        return replace(self, trace=0.0, deviation=self.deviation + abs(self.trace) / _DEVIATIONS)
