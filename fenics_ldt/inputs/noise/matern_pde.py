"""Matern fields by the SPDE approach of Lindgren, Rue and Lindstrom (2011): white noise smoothed by elliptic solves.

A fractional power of the operator is a rational approximation. The Robin condition and the rescaling by the pointwise
variance are the two remedies for boundary effects of Daon and Stadler (2018), here with a constant coefficient.
"""

from math import ceil, log10, pi, sqrt, tan

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from scipy.integrate import quad
from scipy.optimize import brentq

from ...fem.direct import make_direct
from ...fem.nodes import entry_keys, mean_spacing
from ...fem.spaces import Space, degree_of
from ...linalg.inverse_root import InverseRoot
from ...linalg.products import array_product
from .variance import pointwise_variance

# In length scales, between the landmarks that share a probe of the variance. Farther ones disturb each other less, but
# all are then too sparse to follow the variance near a boundary.
REACH = 3.5
_REACH_WITHOUT_BOUNDARY = 6.0
_SPECTRUM_MARGIN = 10  # From the largest ratio of diagonal entries to a bound on the operator's eigenvalues.
_KRYLOV_TOLERANCE = 1e-12  # If the user picks an iterative solver: tight, so that the solve is its own transpose.
_PREFIX = "ldt_matern_"


def _robin_coefficient(smoothness: float) -> float:
    """The b in du/dn + b kappa u = 0 that gives a flat boundary the interior's variance."""

    def excess(b: float) -> float:
        # Along the normal, wave number k = tan(angle) has the boundary value sqrt(2) k / sqrt(k^2 + b^2).
        def integrand(angle: float) -> float:
            sine = np.sin(angle) ** 2
            cosine = np.cos(angle) ** 2
            return (sine - b**2 * cosine) / (sine + b**2 * cosine) * cosine ** (smoothness - 0.5)

        return quad(integrand, 0, pi / 2, epsabs=1e-6, epsrel=1e-6)[0]

    # The root grows as the field gets rougher, so the bracket does too.
    return brentq(excess, 1e-2, 1e2 if smoothness > 0.1 else 1e6, xtol=1e-4)


def _partial_fractions(power: float, largest: float) -> list[tuple[float, float]]:
    """Pairs (w, t) such that sum w / (x + t) is x^-power on [1, largest], to about 1e-3."""
    # A least-squares fit of the relative error at 40 points a decade, with a little over one pole a decade.
    decades = max(ceil(log10(largest)), 2)
    x = np.logspace(0, decades, 40 * decades)
    shifts = np.concatenate([[0.0], np.logspace(0.3, decades + 1, ceil(1.2 * decades) + 1)])
    basis = x[:, None] ** power / (x[:, None] + shifts)
    norms = np.linalg.norm(basis, axis=0)
    weights = np.linalg.lstsq(basis / norms, np.ones_like(x), rcond=None)[0] / norms
    return list(zip(weights.tolist(), shifts.tolist(), strict=True))


class Smoother:
    """(1 - Laplacian / kappa^2)^(-alpha/2) applied to white noise, with alpha = nu + d/2.

    The operator and the noise have one mass matrix. At degree 1 it is the mean of the consistent and the lumped one,
    whose errors in the variance have opposite signs. A Robin condition limits the boundary's effect on the
    correlation, and a scale removes its effect on the variance.
    """

    thinness = 0.0
    """Robin's coefficient for a half space, over that which suits this part's thickness."""

    def __init__(self, space: Space, weights: np.ndarray, lengths: np.ndarray, smoothness: float) -> None:
        """`weights` are the space's `lumped_weights` over the whole mesh."""
        self.space = space
        self.keys = entry_keys(space)
        self._weights = weights
        self._amplitudes = np.sqrt(self._weights)
        mesh = space.mesh()
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        self._mass = fd.assemble(fd.inner(u, v) * fd.dx, mat_type="aij").petscmat
        self._in, self._out = self._mass.createVecs()
        self._match_masses()
        stretch = fd.Constant(np.diag(lengths) / sqrt(2 * smoothness))
        form = fd.inner(fd.dot(fd.grad(u), stretch), fd.dot(fd.grad(v), stretch)) * fd.dx
        normal = fd.dot(stretch, fd.FacetNormal(mesh))
        depth = fd.sqrt(fd.dot(normal, normal)) if np.ptp(lengths) else stretch[0, 0]
        boundary = fd.ds_v(mesh) + fd.ds_t(mesh) + fd.ds_b(mesh) if mesh.extruded else fd.ds(mesh)
        share = fd.assemble(depth * boundary) / fd.assemble(fd.Constant(1.0) * fd.dx(mesh))
        form += fd.Constant(self._absorption(share, smoothness)) * depth * fd.inner(u, v) * boundary
        operator = fd.assemble(form, mat_type="aij").petscmat + self._mass
        whole, part = divmod(round((smoothness + mesh.topological_dimension / 2) / 2, 9), 1)
        self._factors = [[(1.0, _factorised(operator, space))]] * int(whole) if whole else []
        if part:
            largest = _SPECTRUM_MARGIN * (operator.getDiagonal() / self._mass.getDiagonal()).max()[1]
            fractions = _partial_fractions(part, largest)
            self._factors.append(
                [(weight, _factorised(operator + self._mass * shift, space)) for weight, shift in fractions]
            )
        reach = self._reach(share) * max(lengths.max(), mean_spacing(space, fd.dx, weights))
        self._scale = np.repeat(pointwise_variance(space, self._covariance, reach) ** -0.5, space.block_size)

    def _match_masses(self) -> None:
        if degree_of(self.space) == 1:
            self._in.setArray(self._weights)
            self._mass.setDiagonal(self._in, PETSc.InsertMode.ADD_VALUES)
            self._mass.scale(0.5)
        self._inverse_root = InverseRoot(self._mass.copy(), 1 / self._amplitudes, self.keys)

    def _absorption(self, share: float, smoothness: float) -> float:
        """Robin's b, given the share of the volume within 1 / kappa of the boundary, as if the part were thick.

        Across a plate, the lowest mode has mu tan(mu / share) = b, and multiplies kappa^2 by 1 + mu^2. A thin plate has
        the stated integral of the correlation if mu^2 = 1 / (2 nu), so b is held to that.
        """
        flat = _robin_coefficient(smoothness)
        mode = (2 * smoothness) ** -0.5
        if self.space.mesh().topological_dimension > 1 and mode < share * pi / 2:
            self.thinness = flat / (mode * tan(mode / share))
        return flat / max(self.thinness, 1.0)

    def _reach(self, share: float) -> float:
        return REACH if share else _REACH_WITHOUT_BOUNDARY

    def _times_mass(self, values: np.ndarray) -> np.ndarray:
        return array_product(self._mass.mult, values, self._in, self._out)

    def _load(self, entries: np.ndarray) -> np.ndarray:
        """The load of white noise, whose covariance is the mass matrix."""
        return self._times_mass(self._inverse_root(entries) / self._amplitudes)

    def _load_transpose(self, values: np.ndarray) -> np.ndarray:
        return self._inverse_root(self._times_mass(values) / self._amplitudes)

    def _covariance(self, probe: np.ndarray) -> np.ndarray:
        return self._solve(self._times_mass(self._solve(probe)))

    def _solve(self, load: np.ndarray) -> np.ndarray:
        """The operator is symmetric, so it is its own transpose."""
        for index, factor in enumerate(self._factors):
            self._in.setArray(self._times_mass(load) if index else load)
            load = np.zeros(len(load))
            for weight, solver in factor:
                solver.solve(self._in, self._out)
                load += weight * self._out.array_r
        return load

    def field(self, entries: np.ndarray) -> np.ndarray:
        return self._scale * self._solve(self._load(entries))

    def transpose(self, covector: np.ndarray) -> np.ndarray:
        return self._load_transpose(self._solve(self._scale * covector))

    def white_noise(self, entries: np.ndarray) -> np.ndarray:
        return entries / self._amplitudes

    def entries(self, white_noise: np.ndarray) -> np.ndarray:
        return white_noise * self._amplitudes


class EarlierSmoother(Smoother):
    """Field version 1, for its files: lumped noise under a consistent mass, and a Robin condition on any boundary."""

    def _match_masses(self) -> None:
        """Nothing to do: in this version the operator and the noise have different mass matrices."""

    def _absorption(self, share: float, smoothness: float) -> float:
        return _robin_coefficient(smoothness)

    def _reach(self, share: float) -> float:
        return REACH

    def _load(self, entries: np.ndarray) -> np.ndarray:
        return self._amplitudes * entries

    def _load_transpose(self, values: np.ndarray) -> np.ndarray:
        return self._amplitudes * values

    def _covariance(self, probe: np.ndarray) -> np.ndarray:
        return self._solve(self._weights * self._solve(probe))


def _factorised(matrix: PETSc.Mat, space: Space) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix(_PREFIX)
    solver.setOperators(matrix)
    make_direct(solver, space)
    solver.setTolerances(rtol=_KRYLOV_TOLERANCE)
    solver.setErrorIfNotConverged(True)
    solver.setFromOptions()
    return solver
