"""What a run of lines or of subset simulation says of P."""

from dataclasses import dataclass
from math import exp, inf, log, sqrt

import numpy as np
from scipy.special import stdtrit

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Interval:
    """In logs, so that nothing underflows."""

    log_probability: float
    log_low: float
    log_high: float

    @property
    def error(self) -> float:
        """Half its width, as a share of P."""
        if self.log_probability == -inf:
            return inf
        return (exp(min(self.log_high - self.log_probability, 700)) - exp(self.log_low - self.log_probability)) / 2


NOTHING_KNOWN = Interval(-inf, -inf, 0.0)


def relative_deviation(values: np.ndarray) -> float:
    """Of their mean.

    A few draws of a skewed law mostly miss its tail, and then have both a low mean and a low variance. So the variance
    counts one more draw, which lies twice as far out as the furthest, and at least twice the mean away.
    """
    mean = values.mean()
    if not mean > 0 or len(values) < 2:
        return inf
    squares = (values / mean - 1) ** 2
    return sqrt((squares.sum() + 4 * max(squares.max(), 1.0)) / (len(values) * (len(values) - 1)))


def around(log_probability: float, deviation: float, freedom: float) -> Interval:
    """Student's interval on log P, which leans upwards as the error of a positive mean does."""
    width = float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * deviation
    centre = log_probability + deviation**2 / 2
    return Interval(min(log_probability, 0.0), min(centre - width, log_probability, 0.0), min(centre + width, 0.0))


def of_mean(values: np.ndarray, log_scale: float) -> Interval:
    if (deviation := relative_deviation(values)) == inf:
        return NOTHING_KNOWN
    return around(log(values.mean()) + log_scale, sqrt(log(1 + deviation**2)), len(values) - 1)
