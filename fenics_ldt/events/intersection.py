"""The instanton of a parallel system: min |eta|^2 / 2 subject to F_i beyond z for all i.

By sequential quadratic programming, with an l1 merit function and a second-order correction (Nocedal and Wright,
2006). Each iteration solves the linearised problem for the multipliers and the active constraints, and then takes a
Newton-Krylov step along those. A Hessian action is one sweep, for the sum of lambda_i F_i.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, DegenerateInstantonError, SolveFailure, warn_accuracy
from ..instanton.stationary import StationaryPoints
from ..laplace.minimum import Instanton, Minimum
from ..laplace.normals import nearest_multipliers
from ..laplace.spreads import JointDesignPoint
from ..linalg.spectrum import orthonormalised, remove_components
from ..linalg.trust_region import forcing_term, trusted_step
from ..observables.pieces import Pin
from ..prefactor.determinant import Determinant
from ..seam.model import Point
from .finder import Finder

_ACTIVE = 1e-6  # Of the multipliers' sum. A smaller one is zero, up to the search's accuracy.
_NEWTON_TRIES = 4  # Halvings of Newton's step, before the linearised problem's own step is tried,
_PLAIN_TRIES = 12  # and of that.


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
        self._points = StationaryPoints(finder.settings)
        self._dead_ends: list[ConvergenceError] = []

    def _at(self, piece: int, noise: PETSc.Vec) -> Point:
        return self._finder.branches.branch(Pin.of(piece)).at(noise)

    def _excess(self, point: Point) -> float:
        return self._finder.sign * (point.value - self._finder.z)

    def _excesses(self, noise: PETSc.Vec) -> np.ndarray:
        try:
            return np.array([self._excess(self._at(piece, noise)) for piece in self._pieces])
        except SolveFailure:
            return np.full(len(self._pieces), -inf)

    def _linearise(self, noise: PETSc.Vec) -> tuple[_Linearisation, np.ndarray]:
        excesses = []
        normals = []
        slopes = []
        for piece in self._pieces:
            point = self._at(piece, noise)
            excesses.append(self._excess(point))
            normals.append(self._finder.sign * point.gradient())
            slopes.append(normals[-1].normalize() or 1e-100)
        betas = (np.asarray(noise.mDot(normals)) - np.divide(excesses, slopes)).clip(
            -1e6 * noise.norm(), 1e6 * noise.norm()
        )
        correlation = np.array([each.mDot(normals) for each in normals])
        np.fill_diagonal(correlation, 1.0)
        multipliers = nearest_multipliers(betas, correlation)
        return _Linearisation(noise, np.array(slopes), normals, betas, correlation, multipliers), np.array(excesses)

    def _lagrangian(self, local: _Linearisation) -> tuple[Point, float]:
        """The active pieces' mean, weighted by their multipliers, and the sum of those."""
        weights = (local.multipliers / local.slopes)[local.active]
        shares = zip(local.active, weights / weights.sum(), strict=True)
        pin = Pin(tuple((self._pieces[index], float(share)) for index, share in shares))
        return self._finder.branches.branch(pin).at(local.noise), self._finder.sign * float(weights.sum())

    def _newton_step(self, local: _Linearisation, excesses: np.ndarray, residual: float) -> PETSc.Vec:
        point, multiplier = self._lagrangian(local)
        basis = orthonormalised([local.normals[index] for index in local.active])
        step = local.correction(excesses)

        def curvature(x: PETSc.Vec) -> PETSc.Vec:
            remove_components(image := multiplier * point.hessian(x), basis)
            return image

        remove_components(rhs := curvature(step) - local.noise, basis)
        accuracy = max(forcing_term(residual) * rhs.norm(), 1e-12 * local.noise.norm())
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
            trial = self._line_search(local, excesses, self._newton_step(local, excesses, residual), _NEWTON_TRIES)
            if trial is None and (trial := self._line_search(local, excesses, plain, _PLAIN_TRIES)) is None:
                break
            noise = trial
            last = residual
            PETSc.garbage_cleanup(self._model.comm)
        raise ConvergenceError(
            f"No noise was found at which the branches {self._pieces} all reach z. They may exclude each other: check "
            "their signs, or use ldt.probability or ldt.subset_simulation."
        )

    def _try(self, name: str, start: PETSc.Vec) -> None:
        points = self._points
        try:
            local, iterations = self._solve(start)
        except ConvergenceError as failure:
            self._dead_ends.append(failure)
            return
        noise = local.noise
        if points.is_known(noise):
            return
        point, multiplier = self._lagrangian(local)
        pin = point.model.pin
        instanton = Instanton(self._model, noise, point.value, noise.dot(noise) / 2, multiplier, iterations, pin=pin)
        points.seen.append(instanton)
        normals = orthonormalised([local.normals[index] for index in local.active], [noise / noise.norm()])
        others = normals[: len(local.active) - 1]
        journal = self._finder.journal(pin)
        determinant = Determinant(point, multiplier, self._finder.settings, journal, "spectrum", excluded=others)
        points.examine(
            name, instanton, determinant, JointDesignPoint(local.betas, local.correlation, len(local.active))
        )
        for rate, top in points.degenerate:
            raise DegenerateInstantonError(
                f"The instanton of the branches {self._pieces} is not isolated. symmetry=True does not serve "
                f"branches that must all fail: use ldt.probability or ldt.subset_simulation. "
                f"The rate I = {rate:.8g} holds.",
                rate,
                top,
            )

    def run(self, starts: list[PETSc.Vec]) -> list[Minimum]:
        points = self._points
        points.pending += ((str(index), start) for index, start in enumerate(starts))
        points.follow(self._try)
        if not points.minima:
            raise next(
                iter(self._dead_ends),
                ConvergenceError("Only saddles were found: use ldt.probability or ldt.subset_simulation."),
            )
        for failure in points.failures:
            warn_accuracy(f"An instanton of the branches {self._pieces} may be missing. {failure}")
        return points.minima
