"""The transition tube: Gaussian fluctuations around the instanton, conditioned on the event.

After Schorlepp, Tong, Grafke and Stadler (2023).
The noise fluctuates as S xi, with S = P + sum ((1 - mu)^(-1/2) - 1) v v^T, and the state as
G_t S xi. So the covariance is G_t P G_s^T + sum mu / (1 - mu) gamma(t) gamma(s)^T, in which
eigenvalues that were not computed count as zero rather than being left out.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import sqrt

import numpy as np
from petsc4py import PETSc

from ..errors import ModelError, warn_accuracy
from ..laplace.minimum import Minimum
from ..linalg.spectrum import remove_components
from ..seam.abilities import Tangents, require
from ..seam.model import Point
from ..seam.time_grid import Instant
from ..support import limits, streams
from ..support.options import logged
from .eigenvalues import eigensolver, scaled_hessian

_FEWEST_EIGENVALUES = 32  # A variance errs by the largest one left out, which no trace makes up for, as it does in C.
_FIRST_MODES = 16  # Of the covariance. The count doubles from here,
_MOST_MODES = 128  # up to this. The rest is sampled without bias, and its error is reported.
_DRAWS = 16  # For that rest: one block of tangents, good to 35 % of it.
_TOLERANCE = 1e-3  # Of a variance, as for C.
_WORTH_A_WARNING = 0.05  # Less would not show in a figure.


@dataclass
class Modes:
    """The leading part of the covariance at one time: sum of state state^T over `states`."""

    variances: np.ndarray
    directions: list[PETSc.Vec]
    """The conditioned noises that give `states`."""
    states: list[np.ndarray]
    draws: list[np.ndarray]
    """States whose outer products sum to an unbiased estimate of the rest."""
    missing: float
    """The share of the total variance that is not in `states`."""

    @property
    def sampling_error(self) -> float:
        return self.missing * sqrt(2 / _DRAWS)


def _conditioned(
    noise: PETSc.Vec, excluded: list[PETSc.Vec], values: np.ndarray, vectors: list[PETSc.Vec]
) -> PETSc.Vec:
    remove_components(noise, excluded)
    if vectors:
        noise.maxpy(((1 - values) ** -0.5 - 1) * noise.mDot(vectors), vectors)
    return noise


def conditioned(noise: PETSc.Vec, minimum: Minimum) -> PETSc.Vec:
    """S noise, from the eigenpairs that the minimum has."""
    own = minimum.instanton.noise
    curvature = minimum.curvature
    return _conditioned(noise.copy(), [own / own.norm(), *curvature.excluded], curvature.values, curvature.vectors)


class Conditioning:
    """The operator S at a minimum, whose point is `point`."""

    def __init__(self, point: Point, minimum: Minimum, seed: int, may_add_eigenvalues: bool) -> None:
        self.seed = seed
        curvature = minimum.curvature
        spectrum = scaled_hessian(point, minimum.instanton.multiplier, seed, curvature.excluded)
        spectrum.values = curvature.values
        spectrum.vectors = curvature.vectors
        if may_add_eigenvalues and curvature.remainder.largest > _TOLERANCE:
            spectrum.grow(min(_FEWEST_EIGENVALUES, spectrum.capacity))
        self.spectrum = spectrum
        largest = min([curvature.remainder.largest, *np.abs(spectrum.values[-1:])]) if spectrum.remaining else 0.0
        self.error = largest / (1 - largest) if largest < 1 else np.inf
        """A bound on the relative error of any variance, from the eigenvalues not computed."""
        if self.error > _WORTH_A_WARNING:
            warn_accuracy(f"Variances may be off by {self.error:.0%}, as too few eigenvalues are known: add more.")

    def __call__(self, noise: PETSc.Vec) -> PETSc.Vec:
        """In place."""
        return _conditioned(noise, self.spectrum.excluded, self.spectrum.values, self.spectrum.vectors)


class Tube:
    """`point` is at the instanton's noise. Its path may go on beyond the time of the event."""

    def __init__(self, point: Point, condition: Conditioning) -> None:
        self.point = point
        self.condition = condition
        self._layout = point.model.layout
        self._steps = require(point.model, Tangents, "The tube")

    def tangents(self, instants: list[Instant], directions: Iterable[PETSc.Vec]) -> Iterator[list[np.ndarray]]:
        return self._steps.tangents(self.point, instants, directions)

    def _tangent(self, t: Instant, direction: PETSc.Vec) -> np.ndarray:
        return self._steps.tangent(self.point, [t], direction)[0]

    def draw(self, *stream: int) -> PETSc.Vec:
        return self.condition(self._layout.vector(self._layout.normal(*stream)))

    def response(self, covector: np.ndarray, t: Instant, s: Instant) -> np.ndarray:
        """The covariance of the state at t with covector . state(s)."""
        gradient = self._steps.tangent_transpose(self.point, covector, s)
        return self._tangent(t, self.condition(self.condition(gradient)))

    @logged("Tube")
    def modes(self, t: Instant, count: int | None) -> Modes:
        """The covariance's eigenpairs in L2: `count` of them, or enough for the variance to be accurate."""
        steps = self._steps
        seed = self.condition.seed

        def square(state: np.ndarray) -> float:
            return steps.pair(steps.apply_mass(state), state)

        scale = square(self._tangent(t, self.draw(seed, streams.TUBE_SCALE))) or 1.0

        def operator(x: PETSc.Vec, out: PETSc.Vec) -> None:
            state = self._tangent(t, self.condition(x.copy()))
            self.condition(steps.tangent_transpose(self.point, steps.apply_mass(state) / scale, t)).copy(out)
            PETSc.garbage_cleanup(self._layout.comm)

        spectrum = eigensolver(self.point.model, operator, [], seed)
        most = min(_MOST_MODES, max(spectrum.capacity - len(self.condition.spectrum.vectors) // 3, 1))
        if count and min(count, steps.state_size) > (room := min(spectrum.capacity, limits.EIGENVALUES)):
            raise ModelError(f"{count} modes were asked for, but the limit here is {max(room, 0)}: ask for fewer.")
        wanted = count or min(_FIRST_MODES, most)
        while True:
            spectrum.grow(min(wanted, steps.state_size))
            kept = min(count or len(spectrum.values), steps.state_size)
            variances = scale * np.maximum(spectrum.values[:kept], 0.0)
            vectors = spectrum.vectors[:kept]
            noises = (self._rest(vectors, index) for index in range(_DRAWS))
            draws = [state for (state,) in self.tangents([t], noises)]
            rest = sum(map(square, draws))
            missing = rest / ((rest + variances.sum()) or 1.0)
            if count or wanted >= most or missing * sqrt(2 / _DRAWS) <= _TOLERANCE:
                break
            wanted = min(2 * wanted, most)
        directions = [self.condition(vector) for vector in vectors]
        return Modes(variances, directions, [state for (state,) in self.tangents([t], directions)], draws, missing)

    def _rest(self, modes: list[PETSc.Vec], index: int) -> PETSc.Vec:
        noise = self._layout.vector(self._layout.normal(self.condition.seed, streams.TUBE_REST, index) / sqrt(_DRAWS))
        remove_components(noise, modes)
        return self.condition(noise)
