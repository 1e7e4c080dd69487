"""The observable around an instanton, as a Gaussian field: linear in the noise along the instanton and in its tube.

Site j then exceeds z if c_j s + b_j . xi >= beta_j / sqrt(eps), where s and xi are standard normal, and (c_j, b_j) is a
unit vector. That is exact for a linear model. For any other, it gives the rate at nearby sites to second order, so the
union of these half-spaces tends to det(Id - lambda kappa^-1 S)^(-1/2) times one of them, for a smooth peak. It needs
no curvature kappa, and so holds for P1 fields, for stresses that jump, and at walls and corners.
"""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from ..laplace.minimum import Minimum
from ..linalg.spectrum import orthonormalised
from ..observables.pieces import Pin
from ..prefactor.tube import conditioned
from ..seam.abilities import BranchesInSpace, require
from ..support import streams
from .finder import Finder
from .places import Places

HALO = 0.35  # The least cosine c_j that is modelled. Below it, two events are nearly independent.
NUDGE = 2e-5  # Of the instanton's norm, for differences. It balances the curvature against the solvers' errors.
_PROBES = 8  # Of what the modes leave. They need only show where that is largest.
_MOST_MODES = 40  # Each costs two sweeps. The probes stand for the rest.
_TOLERANCE = 1e-3  # Of a site's variance, and so of its rate.


class Surrogate(ABC):
    """A pivoted Cholesky factor of the field's covariance. Arrays are by the keys of `places`."""

    def __init__(
        self, finder: Finder, places: Places, minimum: Minimum, shortfalls: np.ndarray, probes: list[PETSc.Vec]
    ) -> None:
        """The outer products of the random `probes` add up to the identity on average."""
        self._finder = finder
        self.places = places
        self.minimum = minimum
        noise = minimum.instanton.noise
        self._beta = noise.norm()
        self._shortfalls = shortfalls
        self._slopes = self._change(noise / self._beta)
        # What the modes leave of these is an unbiased sample of the rest.
        self._rest = np.column_stack([self._change(conditioned(each, minimum)) for each in probes])
        self._fields = np.empty((len(self._slopes), 0))
        self.modes: list[PETSc.Vec] = []
        self._normalise()
        while len(self.modes) < _MOST_MODES:
            key, error = places.best_key(self._weights() * (self.normals[:, -len(probes) :] ** 2).sum(axis=1))
            if not error > _TOLERANCE:
                break
            gradient = finder.branches.branch(self._pin_of(key)).at(noise).gradient()
            if not (new := orthonormalised([conditioned(gradient, minimum)], self.modes)):
                break
            field = self._change(conditioned(new[0], minimum))
            self._rest -= np.outer(field, new[0].mDot(probes))
            self._fields = np.column_stack([self._fields, field])
            self.modes = self.modes + new
            self._normalise()

    @abstractmethod
    def _change(self, direction: PETSc.Vec) -> np.ndarray:
        """The field's derivative, with the event's sign."""

    @abstractmethod
    def _pin_of(self, key: int) -> Pin: ...

    def _weights(self) -> np.ndarray:
        """How much each one's variance matters."""
        return np.exp(-6 * (self.rates / self.minimum.instanton.rate - 1).clip(0))

    def _normalise(self) -> None:
        normals = np.column_stack([self._slopes, self._fields, self._rest])
        self.deviations = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
        self.normals = normals / self.deviations[:, None]
        is_modelled = (self.normals[:, 0] > HALO) & (self.deviations > 1e-6 * self.places.largest(self.deviations))
        betas = (self._shortfalls + self._beta * self._slopes) / np.where(is_modelled, self.deviations, 1.0)
        self.rates = np.where(is_modelled & np.isfinite(betas), betas.clip(0) ** 2 / 2, np.inf)
        self.cosines = np.where(np.isfinite(self.rates), self.normals[:, 0], 0.0)


class SurrogateInSpace(Surrogate):
    """Of all sites at the instanton's time. Given `near`, it resolves the differences between those sites alone."""

    def __init__(self, finder: Finder, places: Places, minimum: Minimum, near: np.ndarray | None = None) -> None:
        self._in_space = require(finder.model, BranchesInSpace, "MaxInSpace")
        self._point = minimum.instanton.point()
        self.near = near
        layout = finder.model.layout
        probes = [layout.normal(finder.settings.seed, streams.SURROGATE_PROBES, number) for number in range(_PROBES)]
        shortfalls = finder.shortfalls(self._point)[0]
        super().__init__(finder, places, minimum, shortfalls, [layout.vector(each / _PROBES**0.5) for each in probes])

    def _change(self, direction: PETSc.Vec) -> np.ndarray:
        size = NUDGE * self._beta
        return np.nan_to_num(self._finder.sign * self._in_space.profile_change(self._point, size * direction) / size)

    def _pin_of(self, key: int) -> Pin:
        assert self.minimum.instanton.pin is not None
        return self.minimum.instanton.pin._replace(site=key)

    def _weights(self) -> np.ndarray:
        return super()._weights() if self.near is None else self.near / np.maximum(1 - self.cosines**2, 1e-9)
