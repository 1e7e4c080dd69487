"""Tail probabilities from one instanton, in logs. docs/mathematics.md has the formulas."""

from collections.abc import Callable
from math import expm1, log, pi, sqrt

import numpy as np
from scipy.special import erfcx, log_ndtr

from ..errors import ModelError
from .minimum import Minimum


def _log_correction(minimum: Minimum, factor: complex, method: str) -> complex:
    """log D(factor * beta), where D(s) = prod (1 - s mu / beta)^(-1/2)."""
    if (np.real(factor) * minimum.curvature.values).max(initial=0.0) >= 1:
        raise ModelError(
            f"method={method!r} does not exist here, as an eigenvalue is too close to 1 for this eps: "
            "use 'breitung', a smaller eps, or ldt.subset_simulation."
        )
    return minimum.curvature.log_factor(factor)


def _hazard(beta: float) -> float:
    """phi(beta) / Phi(-beta)"""
    return sqrt(2 / pi) / erfcx(beta / sqrt(2))


def _laplace(minimum: Minimum, beta: float) -> float:
    return _log_correction(minimum, 1.0, "laplace").real - beta**2 / 2 - log(beta * sqrt(2 * pi))


def _form(_: Minimum, beta: float) -> float:
    return log_ndtr(-beta)


def _breitung(minimum: Minimum, beta: float) -> float:
    return log_ndtr(-beta) + _log_correction(minimum, 1.0, "breitung").real


def _hohenbichler(minimum: Minimum, beta: float) -> float:
    return log_ndtr(-beta) + _log_correction(minimum, _hazard(beta) / beta, "hohenbichler").real


def _tvedt(minimum: Minimum, beta: float) -> float:
    base = _log_correction(minimum, 1.0, "tvedt")
    real, imaginary = (-np.expm1(_log_correction(minimum, 1 + shift / beta, "tvedt") - base).real for shift in (1, 1j))
    factor = 1 + (beta - _hazard(beta)) * (real + (beta + 1) * imaginary)
    if factor <= 0:
        raise ModelError("method='tvedt' is negative here: use 'hohenbichler', or ldt.subset_simulation.")
    return _breitung(minimum, beta) + log(factor)


METHODS: dict[str, Callable[[Minimum, float], float]] = {
    "laplace": _laplace,
    "form": _form,
    "breitung": _breitung,
    "hohenbichler": _hohenbichler,
    "tvedt": _tvedt,
}


def log_probability(minimum: Minimum, eps: float, method: str = "laplace") -> float:
    return float(METHODS[method](minimum, sqrt(2 * minimum.instanton.rate / eps)))


def log_density(minimum: Minimum, eps: float) -> float:
    return log_probability(minimum, eps) + log(abs(minimum.instanton.multiplier) / eps)


def total_log_probability(minima: list[Minimum], eps: float, method: str = "laplace") -> float:
    return float(np.logaddexp.reduce([log_probability(minimum, eps, method) for minimum in minima]))


def bounded(log_rare: float, is_complement: bool) -> float:
    """The log of the rare side's probability or its complement's. A formula above 1 leaves only the bound 1."""
    if log_rare >= 0:
        return 0.0
    return log(-expm1(log_rare)) if is_complement else log_rare
