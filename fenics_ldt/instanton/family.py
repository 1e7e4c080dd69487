"""A continuous family of instantons, covered by points.

Each is the instanton within a slice through 0 that cuts the family at right angles. So it is found even where the
symmetry is slightly broken, and the rate varies along the family. A point stands for the volume of its Voronoi cell.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from math import acos, gamma, inf, pi

import numpy as np
from petsc4py import PETSc
from scipy.spatial import ConvexHull, HalfspaceIntersection

from ..errors import ConvergenceError
from ..files.journal import Journal
from ..laplace.event import Event, SignedPoint
from ..laplace.minimum import Instanton, Minimum
from ..laplace.settings import Settings
from ..laplace.spreads import Orbit
from ..linalg.spectrum import orthonormalised, remove_components
from ..linalg.trust_region import trusted_step
from ..seam.defaults import budget_of
from ..seam.model import Point
from ..support import hashing
from ..support.progress import Phase, quiet
from .continuation import Continuation

_TURN = 0.3  # Radians between the tangents of neighbours. A circle then has about 20 points.
_RISE = 0.03  # Of the rate, between neighbours, so that the trapezoidal rule resolves exp(-I / eps).
_FAR = 2.5  # Times the least rate: the family is not followed beyond, where it holds next to nothing.
_MOST_POINTS = 1500  # Enough for a sphere of three dimensions at that turn. More is refused.
_SPHERE_POINTS = 400  # Centres for sampling on a round sphere, which cost no solve.
_EXACT = 1e-7  # Rates that agree this well differ by the solvers' errors alone.
_TOLERANCE = 1e-5  # Of a member's residual. Only its rate and its place are needed.


class _SlicePoint(SignedPoint):
    def __init__(self, point: Point, event: Event, normals: list[PETSc.Vec]) -> None:
        super().__init__(point, event.sign, event.origin)
        self._normals = normals

    def gradient(self) -> PETSc.Vec:
        remove_components(gradient := super().gradient(), self._normals)
        return gradient

    def hessian(self, direction: PETSc.Vec, out: PETSc.Vec | None = None) -> PETSc.Vec:
        remove_components(out := super().hessian(direction, out), self._normals)
        return out


class _Slice(Event):
    """The event within the complement of the `normals`."""

    def __init__(self, event: Event, normals: list[PETSc.Vec]) -> None:
        super().__init__(event.model, event.z, event.origin)
        self._normals = normals

    def at(self, noise: PETSc.Vec) -> SignedPoint:
        return _SlicePoint(self.model.at(noise), self, self._normals)


@dataclass
class _Member:
    instanton: Instanton
    tangents: list[PETSc.Vec]

    @property
    def noise(self) -> PETSc.Vec:
        return self.instanton.noise


class Family:
    """The one through an instanton, whose eigenvectors with an eigenvalue near 1 are the `tangents`."""

    def __init__(self, event: Event, settings: Settings, instanton: Instanton, tangents: list[PETSc.Vec]) -> None:
        self._event = event
        self._settings = settings
        self._dimension = len(tangents)
        self._points = [_Member(instanton, tangents)]
        axes = np.eye(len(tangents))
        diagonals = [(a + sign * b) / 2**0.5 for a, b in combinations(axes, 2) for sign in (1, -1)]
        self._directions = [sign * each for each in [*axes, *diagonals] for sign in (1, -1)]
        self._sphere: tuple[PETSc.Vec, list[PETSc.Vec], float] | None = None
        self._step = _TURN * instanton.noise.norm()

    def _unit(self, noise: PETSc.Vec) -> list[PETSc.Vec]:
        return [noise / noise.norm()]

    def _tangents(self, instanton: Instanton, normals: list[PETSc.Vec]) -> list[PETSc.Vec]:
        """The response to a shift of the slice: t + (Id - A)^-1 A t, with the inverse taken within it."""
        fixed = self._unit(instanton.noise) + normals
        point = instanton.point()

        def curvature(x: PETSc.Vec) -> PETSc.Vec:
            remove_components(image := instanton.multiplier * point.hessian(x), fixed)
            return image

        def operator(x: PETSc.Vec, out: PETSc.Vec) -> None:
            out.waxpy(-1.0, curvature(x), x)

        return orthonormalised([x + trusted_step(operator, curvature(x), 10.0, 1e-4).step for x in normals], fixed[:1])

    def _target(self, point: _Member, direction: np.ndarray) -> PETSc.Vec:
        target = point.noise.copy()
        target.maxpy(self._step * direction, point.tangents)
        return target

    def _neighbour(self, point: _Member, direction: np.ndarray) -> _Member:
        target = self._target(point, direction)
        model = self._event.model
        normals = orthonormalised(point.tangents, self._unit(target))
        target.scale(point.noise.norm() / target.norm())
        settings = replace(self._settings, tolerance=max(self._settings.tolerance, _TOLERANCE))
        with quiet():
            instanton = Continuation(_Slice(self._event, normals), settings, Journal(None, model.layout)).run(
                target, ""
            )
        return _Member(instanton, self._tangents(instanton, normals))

    def _first_neighbours(self) -> list[_Member]:
        """At a step over which neither the tangents nor the rate change much."""
        first = self._points[0]
        for _ in range(8):
            try:
                points = [self._neighbour(first, each) for each in self._directions[: 2 * self._dimension + 1]]
                cosines = [np.linalg.svd([x.mDot(first.tangents) for x in each.tangents])[1].min() for each in points]
                rise = max(abs(each.instanton.rate / first.instanton.rate - 1) for each in points)
                excess = max(acos(min(*cosines, 1.0)) / _TURN, (rise / _RISE) ** 0.5)
            except ConvergenceError:
                excess = 2.0
            if excess < 1.15:
                return points
            self._step /= min(excess, 3.0)
        raise ConvergenceError("The family of instantons could not be followed: use ldt.probability.")

    def _fit_sphere(self, points: list[_Member]) -> None:
        """A round sphere needs no cover, whatever its dimension."""
        first = self._points[0]
        if self._dimension < 2 or any(abs(x.instanton.rate / first.instanton.rate - 1) > _EXACT for x in points):
            return
        chords = [each.noise - first.noise for each in points]
        basis = first.tangents + orthonormalised([chords[0]], first.tangents)
        places = np.array([each.mDot(basis) for each in chords])
        squares = np.array([each.dot(each) for each in chords])
        if len(basis) > self._dimension and np.allclose((places**2).sum(axis=1), squares, rtol=1e-5, atol=0):
            radii = squares / (2 * places[:, -1])
            if np.ptp(radii) < 2e-3 * radii.mean():
                self._sphere = first.noise + float(radii.mean()) * basis[-1], basis, float(radii.mean())

    def _distances(self, noise: PETSc.Vec) -> np.ndarray:
        squares = np.array([each.noise.norm() for each in self._points]) ** 2 + noise.norm() ** 2
        return np.sqrt((squares - 2 * np.asarray(noise.mDot([each.noise for each in self._points]))).clip(0))

    def trace(self, highest: float = inf) -> bool:
        """False if the rate rises above `highest`."""
        self._fit_sphere(self._first_neighbours())
        layout = self._event.model.layout
        most = min(
            _MOST_POINTS, budget_of(self._event.model).make_room(0) / layout.vector_bytes / (2 + 2 * self._dimension)
        )
        with Phase("family of instantons") as phase:
            for number, point in enumerate(self._points if self._sphere is None else []):
                if point.instanton.rate > highest:
                    return False
                is_near = point.instanton.rate < _FAR * self._best().instanton.rate
                for direction in self._directions if is_near else ():
                    if self._distances(self._target(point, direction)).min() > 0.75 * self._step:
                        new = self._neighbour(point, direction)
                        self._points += [new] * bool(self._distances(new.noise).min() > 0.4 * self._step)
                if len(self._points) > most:
                    raise ConvergenceError(
                        f"The family of instantons has dimension {self._dimension}, and {most:.0f} points do not cover "
                        "it: use ldt.probability."
                    )
                phase.update(number / len(self._points), f"{len(self._points)} points")
                PETSc.garbage_cleanup(layout.comm)
        return True

    def _best(self) -> _Member:
        least = min(each.instanton.rate for each in self._points)
        return next(each for each in self._points if each.instanton.rate <= least * (1 + _EXACT))

    def best(self) -> tuple[Instanton, list[PETSc.Vec]]:
        """Its likeliest instanton, and the tangents there."""
        point = self._best()
        if point is self._points[0]:
            return point.instanton, point.tangents
        instanton = Continuation(self._event, self._settings, Journal(None, self._event.model.layout)).run(
            point.noise, ""
        )
        point = self._points[int(self._distances(instanton.noise).argmin())]
        return instanton, self._tangents(instanton, orthonormalised(point.tangents, self._unit(instanton.noise)))

    def holds(self, noise: PETSc.Vec) -> bool:
        if self._sphere is None:
            return bool(self._distances(noise).min() < self._step)
        centre, basis, radius = self._sphere
        inside = float(np.linalg.norm((offset := noise - centre).mDot(basis)))
        return abs(inside - radius) ** 2 + offset.dot(offset) - inside**2 < self._step**2

    def _cell(self, point: _Member) -> float:
        """Its volume, from the neighbours' distances along the family."""
        chords = self._distances(point.noise)
        reach = 1.2 * self._step
        near = np.flatnonzero((chords > 0.1 * self._step) & (chords < 2.2 * self._step))
        places = np.array([(self._points[index].noise - point.noise).mDot(point.tangents) for index in near])
        lengths = np.linalg.norm(places := places.reshape(len(near), self._dimension), axis=1)
        arcs = chords[near] / np.sinc(np.arccos((lengths / chords[near]).clip(0, 1)) / pi)
        axes = np.vstack([np.eye(self._dimension), -np.eye(self._dimension)])
        normals = np.vstack([places / lengths[:, None], axes])
        ends = np.append(arcs / 2, [reach] * len(axes))
        if self._dimension == 1:
            return float(ends[normals[:, 0] > 0].min() + ends[normals[:, 0] < 0].min())
        corners = HalfspaceIntersection(np.column_stack([normals, -ends]), np.zeros(self._dimension)).intersections
        return float(ConvexHull(corners, qhull_options="QJ").volume)

    def orbit(self) -> Orbit:
        rates = np.array([each.instanton.rate for each in self._points])
        d = self._dimension
        if self._sphere:
            return Orbit(d, np.array([2 * pi ** ((d + 1) / 2) / gamma((d + 1) / 2) * self._sphere[2] ** d]), rates, 0.0)
        near = rates[self._distances(self._best().noise) < 1.2 * self._step]
        return Orbit(d, np.array(list(map(self._cell, self._points))), rates, float(np.ptp(near)))

    def members(self) -> list[Instanton]:
        if self._sphere is None:
            return [each.instanton for each in self._points]
        (centre, basis, radius) = self._sphere
        members = []
        for weights in hashing.normal(np.arange(_SPHERE_POINTS)[:, None], np.arange(len(basis))):
            members.append(replace(self._points[0].instanton, noise=centre.copy()))
            members[-1].noise.maxpy(radius * weights / np.linalg.norm(weights), basis)
        return members


def traced(event: Event, settings: Settings, minimum: Minimum) -> Family:
    """The family that a minimum stands for."""
    family = Family(event, settings, minimum.instanton, minimum.curvature.excluded)
    family.trace()
    return family
