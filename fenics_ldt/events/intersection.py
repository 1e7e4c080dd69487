"""The instanton of a parallel system: min |eta|^2 / 2 subject to F_i beyond z for all i.

Each iteration solves the linearised problem for the multipliers and the active constraints, and then takes a
Newton-Krylov step along those. A Hessian action is one sweep, for the sum of lambda_i F_i.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, DegenerateInstantonError, SolveFailure
from ..laplace.minimum import Instanton, Minimum
from ..laplace.normals import nearest_multipliers
from ..laplace.spreads import JointDesignPoint
from ..linalg.spectrum import orthonormalised, remove_components
from ..linalg.trust_region import trusted_step
from ..observables.pieces import Pin
from ..prefactor.eigenvalues import Determinant
from .finder import Finder

_ACTIVE = 1e-6
_PUSH = 0.3
_SAME_POINT = 1e-3
_MOST_STARTS = 32


@dataclass
class _Linearisation:
    """Constraint i reads normals_i . x >= betas_i."""

    noise: PETSc.Vec
    slopes: np.ndarray
    normals: list[PETSc.Vec]
    betas: np.ndarray
    correlation: np.ndarray
    multipliers: np.ndarray

    @property
    def active(self) -> np.ndarray:
        return np.flatnonzero(self.multipliers > _ACTIVE * self.multipliers.sum())

    def combined(self, weights: np.ndarray, indices: np.ndarray) -> PETSc.Vec:
        vector = 0.0 * self.noise
        vector.maxpy(weights, [self.normals[index] for index in indices])
        return vector

    def correction(self, excesses: np.ndarray) -> PETSc.Vec:
        """The least step that takes the active constraints from these values to 0."""
        active = self.active
        weights = np.linalg.lstsq(self.correlation[np.ix_(active, active)], -(excesses / self.slopes)[active], 1e-10)[0]
        return self.combined(weights, active)


class Intersection:
    def __init__(self, finder: Finder, pieces: list[int]) -> None:
        self._finder = finder
        self._model = finder.model
        self._pieces = pieces

    def _excess(self, piece: int, noise: PETSc.Vec) -> float:
        self._model.aim(Pin.of(piece))
        return self._finder.sign * (self._model.value(noise) - self._finder.z)

    def _excesses(self, noise: PETSc.Vec) -> np.ndarray:
        try:
            return np.array([self._excess(piece, noise) for piece in self._pieces])
        except SolveFailure:
            return np.full(len(self._pieces), -inf)

    def _linearise(self, noise: PETSc.Vec) -> tuple[_Linearisation, np.ndarray]:
        excesses = []
        normals = []
        slopes = []
        for piece in self._pieces:
            excesses.append(self._excess(piece, noise))
            normals.append(self._finder.sign * self._model.gradient())
            slopes.append(normals[-1].normalize() or 1e-100)
        betas = (np.asarray(noise.mDot(normals)) - np.divide(excesses, slopes)).clip(
            -1e6 * noise.norm(), 1e6 * noise.norm()
        )
        correlation = np.array([each.mDot(normals) for each in normals])
        np.fill_diagonal(correlation, 1.0)
        multipliers = nearest_multipliers(betas, correlation)
        return _Linearisation(noise, np.array(slopes), normals, betas, correlation, multipliers), np.array(excesses)

    def _aim(self, local: _Linearisation) -> float:
        """At the active pieces' mean, weighted by their multipliers. Returns the sum of those."""
        weights = (local.multipliers / local.slopes)[local.active]
        self._model.aim(
            Pin(tuple((self._pieces[i], float(w)) for i, w in zip(local.active, weights / weights.sum(), strict=True)))
        )
        self._model.value(local.noise)
        return self._finder.sign * float(weights.sum())

    def _newton_step(self, local: _Linearisation, excesses: np.ndarray, residual: float) -> PETSc.Vec:
        multiplier = self._aim(local)
        basis = orthonormalised([local.normals[index] for index in local.active])
        step = local.correction(excesses)

        def curvature(x: PETSc.Vec) -> PETSc.Vec:
            remove_components(image := multiplier * self._model.hessian_action(x), basis)
            return image

        remove_components(rhs := curvature(step) - local.noise, basis)
        accuracy = max(float(np.clip(residual, 1e-4, 0.03)) * rhs.norm(), 1e-12 * local.noise.norm())
        along = trusted_step(lambda x, out: out.waxpy(-1.0, curvature(x), x), rhs, local.noise.norm() / 2, accuracy)
        return step + along.step

    def _line_search(
        self, local: _Linearisation, excesses: np.ndarray, step: PETSc.Vec, tries: int
    ) -> PETSc.Vec | None:
        beta = local.noise.norm()
        penalty = 2 * min(local.multipliers.max(), 1e3 * beta) + beta

        def merit(noise: PETSc.Vec, values: np.ndarray) -> float:
            return noise.dot(noise) / 2 + penalty * float((-values / local.slopes).clip(0).sum())

        now = merit(local.noise, excesses)
        step = step * min(1.0, beta / (step.norm() or 1.0))
        for number in range(tries):
            trial = local.noise + step * 0.5**number
            if merit(trial, values := self._excesses(trial)) < now or step.norm() < 1e-4 * beta:
                return trial
            if np.isfinite(values).all():  # A curved constraint would otherwise refuse even a good step.
                trial = trial + local.correction(values - (1 - 0.5**number) * excesses)
                if merit(trial, self._excesses(trial)) < now:
                    return trial
        return None

    def _solve(self, noise: PETSc.Vec) -> tuple[_Linearisation, int]:
        settings = self._finder.settings
        last = inf
        for iteration in range(settings.max_iterations):
            local, excesses = self._linearise(noise)
            if not len(local.active):  # The noise is far inside the event.
                noise = noise / 2
                continue
            plain = local.combined(local.multipliers[local.active], local.active) - noise
            residual = plain.norm() / noise.norm()
            if residual <= settings.tolerance or last / 2 < residual < 1e-5:
                return local, iteration
            trial = self._line_search(local, excesses, self._newton_step(local, excesses, residual), 4)
            if trial is None and (trial := self._line_search(local, excesses, plain, 12)) is None:
                break
            noise = trial
            last = residual
            PETSc.garbage_cleanup(self._model.comm)
        raise ConvergenceError(
            f"No noise was found at which the branches {self._pieces} all reach z. They may exclude each other: check "
            "their signs, or use ldt.subset_simulation."
        )

    def run(self, starts: list[PETSc.Vec]) -> list[Minimum]:
        minima = []
        seen = list[PETSc.Vec]()
        failures = []
        pending = list(starts)
        for _, start in zip(range(_MOST_STARTS), pending, strict=False):
            try:
                local, iterations = self._solve(start)
            except ConvergenceError as failure:
                failures.append(failure)
                continue
            noise = local.noise
            model = self._model
            if any((noise - each).norm() < _SAME_POINT * noise.norm() for each in seen):
                continue
            seen.append(noise)
            multiplier = self._aim(local)
            rate = noise.dot(noise) / 2
            assert model.pin is not None
            instanton = Instanton(model, noise, model.value(noise), rate, multiplier, iterations, pin=model.pin)
            normals = orthonormalised([local.normals[index] for index in local.active], [noise / noise.norm()])
            arguments = self._finder.settings, self._finder.journal(model.pin), "spectrum"
            determinant = Determinant(model, multiplier, noise, *arguments, excluded=normals[: len(local.active) - 1])
            if (top := determinant.leading().max(initial=0.0)) < 1 - 1e-3:
                minima.append(
                    Minimum(
                        instanton,
                        determinant.finish(),
                        JointDesignPoint(local.betas, local.correlation, len(local.active)),
                    )
                )
            elif top < 1 + 1e-3:
                raise DegenerateInstantonError(
                    f"The instanton of the branches {self._pieces} is not isolated. symmetry=True does not serve "
                    f"branches that must all fail: use ldt.subset_simulation. The rate I = {rate:.8g} holds.",
                    rate,
                    top,
                )
            pushes = [vector for value, vector in determinant.spectrum.pairs() if value > 1]
            pending += [noise + sign * _PUSH * noise.norm() * each for each in pushes for sign in (1, -1)]
        if not minima:
            raise failures[0] if failures else ConvergenceError("Only saddles were found: use ldt.subset_simulation.")
        return minima
