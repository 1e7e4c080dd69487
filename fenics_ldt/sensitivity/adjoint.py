"""The derivative of one instanton's log P by parameters theta, with the prefactor's part.

log P = f(I) + Psi, with Psi = -log det(Id - k A) / 2 and k = 1 in the Laplace formula. With e = eta / beta,
M = (Id - k A)^-1 off e, tau = tr(k M A) / 2, and T = k lambda tr(M H) / 2 at a frozen M::

    dI = -lambda F_theta,    dPsi = tau dlambda / lambda + r . deta + T_theta,    r = T_eta - k lambda M H e / beta.

One adjoint solve, y = (Id - A)^-1 (r - tau lambda H e / beta), takes out deta and dlambda for all parameters at once.
The third derivatives in T are second differences of the gradient and of F_theta.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product
from math import sqrt

import numpy as np
from petsc4py import PETSc

from ..errors import warn_accuracy
from ..laplace import formulas
from ..laplace.minimum import Minimum
from ..linalg.spectrum import remove_components
from ..linalg.trust_region import trusted_step
from ..prefactor.tube import conditioned
from ..seam.model import Point
from ..support import streams
from ..support.progress import Phase

_STEP = 5e-3  # Of |eta|, for second differences. A shorter one would magnify the solvers' errors.
_SHORT_STEP = 1e-3  # For first differences, which magnify them less.
_GROUPS = 4  # Independent sets of Hutchinson's probes, whose scatter gives the error.
_ROUNDS = ((12, 2), (48, 8), (192, 32))  # Eigenvectors, and probes in each group. Each halves the error or better.
_TOLERANCE = 3e-3  # Of the whole derivative. An optimiser gains nothing from more.
_WORTH_A_WARNING = 0.03  # Ten times that.
_NEGLIGIBLE = 1e-4  # An error of log P, if the parameters change by their own size.


class Derivative:
    """`by_parameters` gives F_theta at a point, and `size` measures such an array as a change of log P."""

    def __init__(
        self, minimum: Minimum, by_parameters: Callable[[Point], np.ndarray], size: Callable[[np.ndarray], float]
    ) -> None:
        self._point = minimum.instanton.point()
        self._model = self._point.model
        self._minimum = minimum
        self._by_parameters = by_parameters
        self._size = size
        self._noise = minimum.instanton.noise
        self._multiplier = minimum.instanton.multiplier
        self._beta = self._noise.norm()
        self._unit = self._noise / self._beta
        self._gradient, self._own = self._at(self._noise)

    def _at(self, noise: PETSc.Vec) -> tuple[PETSc.Vec, np.ndarray]:
        point = self._model.at(noise)
        return point.gradient().copy(), self._by_parameters(point)

    def leading(self, eps: float, method: str) -> np.ndarray:
        """The part through the rate."""
        instanton = self._minimum.instanton
        ahead, behind = (
            formulas.point_log_probability(
                replace(self._minimum, instanton=replace(instanton, rate=instanton.rate * factor)), eps, method
            )
            for factor in (1 + 1e-5, 1 - 1e-5)
        )
        return -self._multiplier * self._own * (ahead - behind) / (2e-5 * instanton.rate)

    def _curved(self, x: PETSc.Vec) -> PETSc.Vec:
        """A x"""
        remove_components(image := self._multiplier * self._point.hessian(x), [self._unit])
        return image

    def _solve(self, rhs: PETSc.Vec, factor: float) -> PETSc.Vec:
        """(Id - factor A)^-1 rhs, by CG in the variables that the known eigenpairs whiten."""
        remove_components(rhs := rhs.copy(), [self._unit])
        rhs = conditioned(rhs, self._minimum)

        def operator(x: PETSc.Vec, out: PETSc.Vec) -> None:
            x = conditioned(x, self._minimum)
            conditioned(x - factor * self._curved(x), self._minimum).copy(out)

        return conditioned(trusted_step(operator, rhs, 1e6 * rhs.norm(), 1e-5 * rhs.norm()).step, self._minimum)

    def _traces(self, directions: Iterable[PETSc.Vec], factor: float) -> tuple[PETSc.Vec, np.ndarray]:
        """T_eta and T_theta, if M is the sum of the directions' outer products."""
        by_noise = 0.0 * self._noise
        by_theta = 0.0 * self._own
        for direction in directions:
            step = _STEP * self._beta / max(direction.norm(PETSc.NormType.INFINITY), min(direction.norm(), 1.0), 1e-3)
            for sign in (1.0, -1.0):
                gradient, by_parameters = self._at(self._noise + direction * (sign * step))
                weight = factor * self._multiplier / (2 * step**2)
                by_noise.axpy(weight, gradient - self._gradient)
                by_theta += weight * (by_parameters - self._own)
            PETSc.garbage_cleanup(self._model.comm)
        return by_noise, by_theta

    def _through_instanton(self, r: PETSc.Vec, tau: float = 0.0) -> np.ndarray:
        """r . deta + tau dlambda / lambda"""
        beta = self._beta
        bent = self._bent
        y = self._solve(r - bent * (tau / beta), 1.0)
        radial = r.dot(self._unit) + tau * (1 - bent.dot(self._unit)) / beta + y.dot(bent)
        result = -self._multiplier / beta * radial * self._own
        along = y - self._unit * (tau / beta)
        if length := along.norm():
            step = _SHORT_STEP * beta / length
            ahead, behind = (self._at(self._noise + along * (sign * step))[1] for sign in (1.0, -1.0))
            result = result + self._multiplier * (ahead - behind) / (2 * step)
        return result

    def _part(self, directions: Iterable[PETSc.Vec], factor: float) -> np.ndarray:
        by_noise, by_theta = self._traces(directions, factor)
        return by_theta + self._through_instanton(by_noise)

    def _root(self, entries: np.ndarray, taken: int, factor: float) -> PETSc.Vec:
        """M^(1/2) on the complement of the first eigenvectors: to first order in the eigenvalues that are unknown."""
        curvature = self._minimum.curvature
        x = self._model.layout.vector(entries)
        remove_components(x, [self._unit, *curvature.vectors[:taken]])
        rest = x.copy()
        known = curvature.vectors[taken:]
        if known:
            remove_components(rest, known)
            x.maxpy(((1 - factor * curvature.values[taken:]) ** -0.5 - 1) * x.mDot(known), known)
        return x + self._curved(rest) * (factor / 2) if curvature.remainder.largest > _TOLERANCE else x

    def _rest(self, taken: int, count: int, factor: float) -> tuple[np.ndarray, float]:
        """The part of all other directions, and its standard error."""
        layout = self._model.layout
        if len(self._minimum.curvature.values[:taken]) >= layout.size - 1:
            return 0.0 * self._own, 0.0
        if layout.size <= _GROUPS * count:
            own = np.arange(*self._noise.getOwnershipRange())
            units = [self._root(1.0 * (own == index), taken, factor) for index in range(layout.size)]
            return self._part(units, factor), 0.0
        colours = layout.colours(count)
        probes = []
        for group, colour in product(range(_GROUPS), range(count)):
            probes.append(
                self._root(
                    np.sign(layout.normal(streams.SENSITIVITY_PROBES, count, group)) * (colours == colour),
                    taken,
                    factor,
                )
            )
        parts = np.array([self._part(probes[start : start + count], factor) for start in range(0, len(probes), count)])
        return parts.mean(axis=0), self._size(parts.std(axis=0, ddof=1)) / sqrt(_GROUPS)

    def whole(self, eps: float, method: str) -> np.ndarray:
        minimum = self._minimum
        curvature = self._minimum.curvature
        result = self.leading(eps, method)
        if not (factor := formulas.curvature_weight(minimum, eps, method)):
            return result
        self._bent = self._multiplier * self._point.hessian(self._unit)
        tau = (curvature.log_determinant(factor * (1 - 1e-6)) - curvature.log_determinant(factor * (1 + 1e-6))).real
        turning = self._solve(self._bent, factor) * (-factor / self._beta)
        result = result + self._through_instanton(turning, tau / 4e-6)
        done = 0
        with Phase("derivative of the prefactor") as phase:
            for number, (taken, count) in enumerate(_ROUNDS):
                pairs = zip(curvature.values[done:taken], curvature.vectors[done:taken], strict=True)
                result = result + self._part((x / sqrt(1 - factor * mu) for mu, x in pairs), factor)
                done = taken
                rest, error = self._rest(taken, count, factor)
                share = error / max(self._size(result + rest), _NEGLIGIBLE / _TOLERANCE)
                phase.update((number + 1) / len(_ROUNDS), f"error {share:.1%}")
                if share <= _TOLERANCE:
                    break
        if share > _WORTH_A_WARNING:
            warn_accuracy(f"The derivative is uncertain by {share:.0%}: compute the estimate with more `eigenvalues`.")
        return result + rest
