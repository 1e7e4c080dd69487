"""The field around an instanton, as a Gaussian one: linear in the noise along the instanton and in its tube.

Site j then exceeds z if c_j s + b_j . xi >= beta_j / sqrt(eps), where s and xi are standard normal, and (c_j, b_j) is a
unit vector. That is exact for a linear model. For any other, it gives the rate at nearby sites to second order, so the
union of these half-spaces tends to det(Id - lambda kappa^-1 S)^(-1/2) times one of them, for a smooth peak. It needs
no curvature kappa, and so holds for P1 fields, for stresses that jump, and at walls and corners.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.special import log_ndtr, logsumexp, ndtri, softmax

from ..laplace.minimum import Minimum
from ..laplace.normals import uniform_points
from ..linalg.spectrum import orthonormalised
from ..prefactor.tube import conditioned
from ..seam.abilities import BranchesInSpace, require
from ..seam.model import Point
from ..support import streams
from .finder import Finder
from .screen import Places

HALO = 0.35  # The least cosine c_j of a site that is modelled.
_PROBES = 8
_MOST_MODES = 40
_NUDGE = 2e-5
_TOLERANCE = 1e-3  # Of a site's variance, and so of its rate.
_COMPONENTS = 96
_BLOCK = 2**18  # Entries of a table of draws by sites. Under a uniform stress, every site of the mesh is in it.


class Surrogate:
    """Arrays are by this rank's sites. Given `near`, it resolves the differences between those sites alone."""

    def __init__(self, finder: Finder, places: Places, minimum: Minimum, near: np.ndarray | None = None) -> None:
        self._finder = finder
        self._places = places
        self.minimum = minimum
        model = finder.model
        noise = minimum.instanton.noise
        pin = minimum.instanton.pin
        layout = model.layout
        assert pin is not None
        self._beta = noise.norm()
        self._in_space = require(model, BranchesInSpace, "MaxInSpace")
        point = minimum.instanton.point()
        self._shortfalls = finder.shortfalls(point)[0]
        self._slopes = self._change(point, noise / self._beta)
        probes = [
            layout.vector(layout.normal(finder.settings.seed, streams.SURROGATE_PROBES, index))
            for index in range(_PROBES)
        ]
        # What the modes leave of these is an unbiased sample of the rest.
        self._rest = (
            np.column_stack([self._change(point, conditioned(each, minimum)) for each in probes]) / _PROBES**0.5
        )
        self._fields = np.empty((len(self._slopes), 0))
        self.modes: list[PETSc.Vec] = []
        while len(self.modes) < _MOST_MODES:
            site, error = places.best(self._errors(near))
            if not error > _TOLERANCE:
                break
            point = finder.branches.branch(pin._replace(site=site)).at(noise)
            if not (new := orthonormalised([conditioned(point.gradient(), minimum)], self.modes)):
                break
            field = self._change(point, conditioned(new[0], minimum))
            self._rest -= np.outer(field, new[0].mDot(probes)) / _PROBES**0.5
            self._fields = np.column_stack([self._fields, field])
            self.modes = self.modes + new
        self._normalise()

    def _change(self, point: Point, direction: PETSc.Vec) -> np.ndarray:
        size = _NUDGE * self._beta
        return np.nan_to_num(self._finder.sign * self._in_space.profile_change(point, size * direction) / size)

    def _normalise(self) -> None:
        normals = np.column_stack([self._slopes, self._fields, self._rest])
        self._deviations = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
        self.normals = normals / self._deviations[:, None]
        self.cosines = self.normals[:, 0]
        is_modelled = (self.cosines > HALO) & (self._deviations > 1e-6 * self._places.largest(self._deviations))
        betas = (self._shortfalls + self._beta * self._slopes) / np.where(is_modelled, self._deviations, 1.0)
        self.rates = np.where(is_modelled & np.isfinite(betas), betas.clip(0) ** 2 / 2, np.inf)
        self.cosines = np.where(np.isfinite(self.rates), self.cosines, 0.0)

    def _errors(self, near: np.ndarray | None) -> np.ndarray:
        self._normalise()
        missing = (self.normals[:, -_PROBES:] ** 2).sum(axis=1)
        if near is not None:
            return np.where(near, missing / np.maximum(1 - self.cosines**2, 1e-9), 0.0)
        return missing * np.exp(-6 * (self.rates / self.minimum.instanton.rate - 1).clip(0))


class Draws(NamedTuple):
    """Weighted samples of the tube, given that some site exceeds z."""

    log_weights: np.ndarray
    """They sum to the probability that the site that exceeds it first is an own one."""
    xi: np.ndarray
    sites: np.ndarray


def draw(rates: np.ndarray, normals: np.ndarray, is_own: np.ndarray, eps: float) -> Draws:
    """s is integrated exactly, and xi is drawn from a mixture around the own sites' likeliest points."""
    betas = np.sqrt(2 * rates / eps)
    shares = softmax(np.where(is_own, log_ndtr(-betas), -np.inf))
    # The leading axes get the best quasi-random coordinates.
    variances, axes = np.linalg.eigh((shares * normals[:, 1:].T) @ normals[:, 1:])
    axes = axes[:, ::-1][:, : max(1, int((variances > 1e-7 * variances.max()).sum()))]
    axes = axes * np.where(np.cos(np.arange(len(axes))) @ axes < 0, -1, 1)
    kept = np.flatnonzero(betas**2 < betas[is_own].min() ** 2 + 40)
    slopes = normals[:, 1:] @ axes
    order = np.argsort(normals[:, 1:] @ axes[:, 0], kind="stable")
    chosen = order[np.searchsorted(np.cumsum(shares[order]), (np.arange(_COMPONENTS) + 0.382) / _COMPONENTS)]
    centres = betas[chosen, None] * slopes[chosen]
    points = uniform_points(1 + axes.shape[1])
    xi = centres[(points[:, 0] * _COMPONENTS).astype(int)] + ndtri(points[:, 1:])
    log_ratios = logsumexp(xi @ centres.T - (centres**2).sum(axis=1) / 2, axis=1) - np.log(_COMPONENTS)
    tilts = -slopes[kept] / normals[kept, :1]
    levels = betas[kept] / normals[kept, 0] * (1 + 1e-9 * np.arange(len(kept)) / len(kept))  # Breaks ties alike.
    blocks = np.array_split(xi, min(1 + len(xi) * len(kept) // _BLOCK, len(xi)))
    first = np.concatenate([(block @ tilts.T + levels).argmin(axis=1) for block in blocks])
    log_weights = log_ndtr(-(xi * tilts[first]).sum(axis=1) - levels[first]) - log_ratios - np.log(len(xi))
    return Draws(np.where(is_own[kept[first]], log_weights, -np.inf), xi @ axes.T, kept[first])
