"""The moment-generating function E exp(lambda F / eps) ~ R exp(I*(lambda) / eps)."""

from math import exp
from typing import Unpack

from ..errors import ConvergenceError, ModelError
from ..files.journal import Journal
from ..instanton.dual import maximise_tilted
from ..laplace.event import Iterate
from ..laplace.settings import EstimateOptions
from ..prefactor.determinant import Determinant
from ..prefactor.routes import require_room
from ..results.generating import MomentGeneratingFunction
from ..seam.defaults import inputs_of
from ..seam.model import Model, require_model
from ..support import checks
from .estimate import settings_from

_DIVERGENT = 1e-6  # An eigenvalue this near 1 is 1, to the eigensolver's accuracy.


def moment_generating_function(
    model: Model, multiplier: float, **options: Unpack[EstimateOptions]
) -> MomentGeneratingFunction:
    """The mean of exp(lambda F / eps), for weak noise::

        det(Id - lambda Hessian F)^(-1/2) exp((lambda z - I) / eps),

    at the local maximum of `lambda F(eta) - |eta|^2 / 2` that is reached from zero noise, where F = z.

    Parameters
    ----------
    model : Model
        The equation, its noise and its observable: an `SPDE`, a `RandomPDE` or any other.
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
    multiplier = checks.finite_number("multiplier", multiplier)
    settings = settings_from(options)
    if settings.determinant == "riccati":
        raise ModelError("determinant='riccati' conditions on a level, which this has none of: leave it out.")
    require_room(model, settings)
    with model.session():
        point = maximise_tilted(model.at_zero(), multiplier, settings)
        last = Iterate(point.noise, point.value)
        determinant = Determinant(point, multiplier, settings, Journal(None, model.layout), "", is_conditioned=False)
        if (top := determinant.top()) >= 1 - _DIVERGENT:
            raise ConvergenceError(
                f"At `multiplier` = {multiplier:g} the Hessian has the eigenvalue {top:.4g}, at or above 1, so this "
                "is no maximum and the moment-generating function may be infinite. Choose a smaller multiplier.",
                last,
            )
        curvature = determinant.finish()
    log_determinant = float(curvature.log_determinant().real)
    return MomentGeneratingFunction(
        multiplier=multiplier,
        z=point.value,
        rate=last.rate,
        legendre_transform=multiplier * point.value - last.rate,
        determinant=exp(log_determinant),
        prefactor=exp(curvature.log_factor().real),
        prefactor_error=curvature.remainder.prefactor_error,
        eigenvalues=curvature.values[: settings.eigenvalues],
        has_laws=inputs_of(model).has_laws,
    )
