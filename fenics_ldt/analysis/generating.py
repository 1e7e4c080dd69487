"""The moment-generating function E exp(lambda F / eps) ~ R exp(I*(lambda) / eps)."""

from dataclasses import dataclass
from math import exp
from typing import Any

import numpy as np

from ..errors import ConvergenceError, warn_accuracy
from ..files.journal import Journal
from ..laplace.determinant.eigenvalues import Determinant, require_room
from ..laplace.instanton.dual import maximise_tilted
from ..models.base import Model, require_model
from ..support import checks
from .driver import settings_from


@dataclass(frozen=True)
class MomentGeneratingFunction:
    multiplier: float
    z: float
    """The observable at the maximiser."""
    rate: float
    legendre_transform: float
    """I*(lambda) = lambda z - I(z)"""
    determinant: float
    """det(Id - lambda H), with no projection."""
    prefactor: float
    prefactor_error: float
    eigenvalues: np.ndarray

    def log_value(self, eps: float = 1.0) -> float:
        return float(np.log(self.prefactor)) + self.legendre_transform / checks.positive_number("eps", eps)

    def value(self, eps: float = 1.0) -> float:
        if self.log_value(eps) > 709:
            warn_accuracy("The moment-generating function overflows a float: use `log_value`.")
            return float("inf")
        return exp(self.log_value(eps))


def moment_generating_function(model: Model, multiplier: float, **options: Any) -> MomentGeneratingFunction:
    """Solve the dual problem at a fixed multiplier, for the local maximum that is reached from zero noise."""
    require_model(model)
    multiplier, settings = checks.finite_number("multiplier", multiplier), settings_from(options)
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
        prefactor=exp(-log_determinant / 2),
        prefactor_error=curvature.remainder.prefactor_error,
        eigenvalues=curvature.values[: settings.eigenvalues],
    )
