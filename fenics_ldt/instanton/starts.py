"""The first step away from zero noise."""

from collections.abc import Iterator
from functools import partial
from math import sqrt

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, ModelError, SolveFailure, warn_accuracy
from ..laplace.event import Event, SignedPoint
from ..linalg.layout import NoiseLayout
from ..prefactor.eigenvalues import eigensolver
from ..seam.abilities import TimeSteps
from ..support import streams
from ..support.parallel import pooled
from ..support.progress import Phase
from .failures import solves_fail

_MOST_AXES = 32  # Of a table with one row. One with more is a field's, whose single entries mean little.
_FLAT = 1e-7  # A gradient this small beside the Hessian's effect is taken to vanish.
_RISING_DIRECTIONS = 3  # Eigenvectors to start along. The search for further instantons finds any others.
_NOTABLE_RINGING = 1e-3  # Of the way to z. It moves I by 0.2 %, and so a P of 1e-6 by 2 %.
_MOST_SHORTENINGS = 40  # Each by 4, so over the 24 decades that `_at_random` tries.


class NoResponse(ModelError):
    """Noise near zero does not move the observable."""


def warn_of_ringing(event: Event) -> None:
    steps = event.model.ability(TimeSteps)
    zero = event.model.at(event.model.layout.vector(0.0))
    if steps and (ringing := steps.ringing(zero)) > _NOTABLE_RINGING * event.margin:
        warn_accuracy(
            f"Without noise, the observable alternates by {ringing:.2g} from step to step, as stiff modes ring "
            "under the midpoint rule: pass scheme='sdirk2', or start from a smoother state."
        )


class InitialGuesses:
    def __init__(self, event: Event, seed: int) -> None:
        self._event = event
        self._seed = seed
        self._layout = event.model.layout
        self._zero = self._layout.vector(0.0)
        self._moved = False
        self._failure: SolveFailure | None = None
        """Of a solve with noise too weak to show a response."""

    def starts(self) -> list[PETSc.Vec]:
        """Small noises towards z: along the gradient, else along the Hessian's eigenvectors, else at random."""
        zero = self._event.at(self._zero)
        for attempt in (partial(self._along_gradient, zero), partial(self._along_eigenvectors, zero), self._at_random):
            starts = [start for start in attempt() if start is not None]
            if starts:
                return starts
        if self._failure and not self._moved:
            raise solves_fail(self._event.model, self._failure)
        if self._moved:
            raise ConvergenceError(
                f"No instanton for z = {self._event.z:g}: small noise moves the observable only away from it, "
                f"starting at {self._event.origin:g}.",
                self._event.iterate(self._zero, 0.0),
            )
        raise NoResponse(
            "The `noise` cannot move the `observable`, or only by rounding errors. Check that it is not zero, "
            "that it drives the observed field, and that no symmetry or boundary condition cancels it."
        )

    def _along_gradient(self, zero: SignedPoint) -> list[PETSc.Vec | None]:
        direction = zero.gradient()
        margin = self._event.margin
        slope = direction.normalize()
        if slope == 0:
            return []
        image = zero.hessian(direction)
        image_norm = image.norm()
        if slope <= _FLAT * sqrt(image_norm * margin):
            return []
        length = margin / slope if 2 * image_norm * margin <= slope**2 else slope / (2 * image_norm)
        return [self._line_search(direction, length, slope, image.dot(direction))]

    def _along_eigenvectors(self, zero: SignedPoint) -> list[PETSc.Vec | None]:
        event = self._event
        model = self._event.model
        probe = zero.hessian(self._layout.vector(self._layout.normal(self._seed, streams.HESSIAN_SCALE)))
        scale = probe.norm()
        if scale == 0:
            return []
        self._moved = self._is_smooth(probe * (sqrt(event.margin / scale) / scale))
        spectrum = eigensolver(model, lambda x, out: zero.hessian(x, out).scale(1 / scale), [], self._seed)
        phase = Phase("directions of the Hessian, as the gradient gives none")
        with phase, spectrum.watched(lambda: phase.update(spectrum.actions / 50, f"{spectrum.actions} actions")):
            spectrum.grow(2 * _RISING_DIRECTIONS)
        rising = sorted(
            ((scale * value, vector) for value, vector in spectrum.pairs() if value > 1e-6), key=lambda pair: -pair[0]
        )
        return [
            self._line_search(sign * vector, sqrt(event.margin / curvature), 0.0, curvature)
            for curvature, vector in rising[:_RISING_DIRECTIONS]
            if curvature > rising[0][0] / 2
            for sign in (1.0, -1.0)
        ]

    def _at_random(self) -> list[PETSc.Vec | None]:
        """With no derivative to give a scale, try amplitudes over 24 decades."""
        direction = self._layout.vector(self._layout.normal(self._seed, streams.BLIND_START))
        starts: list[PETSc.Vec | None] = []
        for sign in (1.0, -1.0):
            for exponent in range(-12, 13):
                noise = sign * 10.0**exponent * direction
                try:
                    response = self._event.response(noise)
                except SolveFailure as failure:
                    # Noise that is far too strong may break a model that it cannot move.
                    self._failure = failure if exponent <= 0 else self._failure
                    break
                if abs(response) > 1e-6 * self._event.margin:
                    smooth = self._is_smooth(noise)
                    self._moved |= smooth
                    starts.append(noise if smooth and response > 0 else None)
                    break
        return starts

    def _line_search(self, direction: PETSc.Vec, length: float, slope: float, curvature: float) -> PETSc.Vec | None:
        """The longest step along `direction` whose response is about what the derivatives promise, or more."""
        for _ in range(_MOST_SHORTENINGS):
            noise = direction * length
            promised = slope * length + curvature * length**2 / 2
            try:
                response = self._event.response(noise)
                if abs(response - promised) > 0.01 * promised and not self._is_smooth(noise):
                    return None
                if promised / 2 <= response <= 2 * self._event.margin:
                    return noise
            except SolveFailure:
                length /= 4
            length /= 4
        return None

    def _is_smooth(self, noise: PETSc.Vec) -> bool:
        """Whether the response comes from the noise, rather than rounding errors."""
        try:
            responses = [self._event.response(noise * factor) for factor in (1.0, 1 - 1e-4 / 3, 1 + 1e-4 / 7)]
        except SolveFailure:
            return False
        return len(set(responses)) == 3 and max(responses) - min(responses) < 1e-2 * abs(responses[0])


def scalar_axes(layout: NoiseLayout) -> Iterator[PETSc.Vec]:
    """The unit vector of each random number that is drawn once."""
    for number, (block, columns) in enumerate(zip(layout.blocks, layout.columns, strict=True)):
        if block.rows == 1 and columns <= _MOST_AXES:
            for key in sorted(pooled(layout.comm, block.keys.tolist())):
                entries = np.zeros(layout.local_size)
                layout.split(entries)[number][0] = block.keys == np.uint64(key)
                yield layout.vector(entries)
