"""The moment-generating function E exp(lambda F / eps) ~ R exp(I*(lambda) / eps)."""

from dataclasses import dataclass, field
from math import exp
from typing import Unpack

import numpy as np

from ..errors import ConvergenceError, ModelError, warn_accuracy
from ..files.journal import Journal
from ..instanton.dual import maximise_tilted
from ..laplace.settings import EstimateOptions
from ..models.base import Model, require_model, warn_of_strength
from ..prefactor.eigenvalues import Determinant, require_room
from ..support import checks
from .driver import settings_from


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


def moment_generating_function(
    model: Model, multiplier: float, **options: Unpack[EstimateOptions]
) -> MomentGeneratingFunction:
    """The mean of exp(lambda F / eps), for weak noise::

        det(Id - lambda Hessian F)^(-1/2) exp((lambda z - I) / eps),

    at the local maximum of `lambda F(eta) - |eta|^2 / 2` that is reached from zero noise, where F = z.

    Parameters
    ----------
    model : SPDE, SDE, RandomPDE, LimitState, TapedSPDE or TapedModel
        The equation, its noise and its observable.
    multiplier : float
        lambda.
    **options
        Those of `estimate`, such as `eigenvalues`.

    Returns
    -------
    MomentGeneratingFunction
        With ``value(eps)``, ``log_value(eps)``, `z`, `rate`, `legendre_transform`, `prefactor`,
        `prefactor_error`, `determinant` and `eigenvalues`.

    Raises
    ------
    ModelError
        If an argument is wrong.
    ConvergenceError
        If there is no maximum, so that the mean may be infinite.
    """
    require_model(model)
    multiplier, settings = checks.finite_number("multiplier", multiplier), settings_from(options)
    if settings.determinant == "riccati":
        raise ModelError("determinant='riccati' conditions on a level, which this has none of: leave it out.")
    require_room(model, settings)
    with model.session():
        model.noise_free_value()
        point = maximise_tilted(model, multiplier, model.layout.vector(0.0), settings)
        determinant = Determinant(model, multiplier, None, settings, Journal(None, model.layout), "")
        if (top := determinant.leading().max(initial=0.0)) >= 1 - 1e-6:
            raise ConvergenceError(
                f"At `multiplier` = {multiplier:g} the Hessian has the eigenvalue {top:.4g}, at or above 1, so this "
                "is no maximum and the moment-generating function may be infinite. Choose a smaller multiplier.",
                point,
            )
        curvature = determinant.finish()
    log_determinant = float(curvature.log_determinant().real)
    return MomentGeneratingFunction(
        multiplier=multiplier,
        z=point.value,
        rate=point.rate,
        legendre_transform=multiplier * point.value - point.rate,
        determinant=exp(log_determinant),
        prefactor=exp(curvature.log_factor().real),
        prefactor_error=curvature.remainder.prefactor_error,
        eigenvalues=curvature.values[: settings.eigenvalues],
        has_laws=model.has_laws,
    )
