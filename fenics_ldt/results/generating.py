"""The result of `moment_generating_function`."""

from dataclasses import dataclass, field
from math import exp

import numpy as np

from ..errors import warn_accuracy
from ..seam.defaults import warn_of_strength
from ..support import checks


@dataclass(frozen=True)
class MomentGeneratingFunction:
    """E exp(lambda F / eps) ~ prefactor exp(legendre_transform / eps), at one `multiplier` lambda.

    Attributes
    ----------
    z, rate : float
        The observable and I at the maximiser.
    legendre_transform : float
        lambda z - I.
    determinant, eigenvalues
        Of Id - lambda H, and of lambda H, with no projection.
    prefactor, prefactor_error : float
        The determinant to the power -1/2, and its relative error.
    """

    multiplier: float
    z: float
    rate: float
    legendre_transform: float
    determinant: float
    prefactor: float
    prefactor_error: float
    eigenvalues: np.ndarray
    has_laws: bool = field(default=False, repr=False)

    def log_value(self, eps: float = 1.0) -> float:
        """The logarithm of `value`, which cannot overflow."""
        warn_of_strength(self.has_laws, eps)
        return float(np.log(self.prefactor)) + self.legendre_transform / checks.positive_number("eps", eps)

    def value(self, eps: float = 1.0) -> float:
        """E exp(lambda F / eps) at the noise strength `eps`."""
        if self.log_value(eps) > 709:
            warn_accuracy("The moment-generating function overflows a float: use `log_value`.")
            return float("inf")
        return exp(self.log_value(eps))
