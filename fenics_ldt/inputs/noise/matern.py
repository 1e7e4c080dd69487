"""Matern fields from sparse solves, after Lindgren, Rue and Lindstrom (2011)."""

from collections.abc import Sequence
from math import ceil, log10, pi, sqrt

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from scipy.integrate import quad
from scipy.optimize import brentq

from ...errors import ModelError, warn_accuracy
from ...fem.direct import make_direct
from ...fem.forms import Scalar
from ...fem.nodes import entry_keys, lumped_weights
from ...fem.parameters import Parameters
from ...fem.spaces import Space, lagrange_like
from ...support import checks, limits
from .field import FieldNoise
from .variance import pointwise_variance

_REACH = 3.5  # In length scales.
_PREFIX = "ldt_matern_"


class MaternNoise(FieldNoise):
    """A Gaussian field, white in time, with Matern's covariance in space::

        sigma^2 2^(1 - nu) / Gamma(nu) (kappa r)^nu K_nu(kappa r),    kappa = sqrt(2 nu) / length_scale.

    It is made by sparse solves, so it suits any mesh and size. The variance is sigma^2 up to the boundary,
    but the correlation differs within about a length scale of it. A vector field's components are independent.

    Parameters
    ----------
    V : function space
        The state's space, or ``V.sub(i)`` for one field.
    length_scale : float or Constant
        The correlation length. Below the spacing of the nodes, an `AccuracyWarning` follows.
    sigma : float, Constant or UFL expression
        The amplitude. For a vector field it may be a matrix.
    smoothness : float, optional
        nu. The default, 2 - d/2 in d dimensions, takes one solve for each field.
    on : ufl.Measure, optional
        Where the field acts, such as ``ds(2)`` or ``dx(1)``. The default is ``dx``.

    Raises
    ------
    ModelError
        If `V` is mixed, a number is not positive, or the mesh lacks the id in `on`.
    """

    def __init__(
        self,
        V: Space,
        length_scale: Scalar,
        sigma: Scalar = 1.0,
        smoothness: float | None = None,
        *,
        on: ufl.Measure | None = None,
    ) -> None:
        super().__init__(V, sigma, on)
        dimension = V.mesh().topological_dimension
        self.length_scale = length_scale
        self.smoothness = checks.positive_number("smoothness", 2 - dimension / 2 if smoothness is None else smoothness)
        if self.smoothness > limits.SMOOTHNESS:
            raise ModelError(f"`smoothness` is above the limit of {limits.SMOOTHNESS}: use a Gaussian KernelNoise.")
        checks.positive_number("length_scale", length_scale)
        self._kept: tuple[float, Parameters, _Smoother] | None = None

    def shape_parameters(self) -> Sequence[Scalar]:
        return [self.length_scale]

    def reach(self) -> float:
        return _REACH * float(self.length_scale)

    def generator(self) -> "_Smoother":
        length = checks.positive_number("length_scale", self.length_scale)
        shape = Parameters([self.space.mesh().coordinates], self.space.comm)
        if self._kept is None or self._kept[0] != length or not shape.matches(self._kept[1]):
            self._kept = length, shape, _Smoother(lagrange_like(self.space, "CG"), length, self.smoothness)
        return self._kept[2]


def _robin_coefficient(smoothness: float) -> float:
    """The b in du/dn + b kappa u = 0 that gives a flat boundary the interior's variance."""

    def excess(b: float) -> float:
        # Along the normal, wave number k = tan(angle) has the boundary value sqrt(2) k / sqrt(k^2 + b^2).
        def integrand(angle: float) -> float:
            sine, cosine = np.sin(angle) ** 2, np.cos(angle) ** 2
            return (sine - b**2 * cosine) / (sine + b**2 * cosine) * cosine ** (smoothness - 0.5)

        return quad(integrand, 0, pi / 2, epsabs=1e-6, epsrel=1e-6)[0]

    return brentq(excess, 1e-2, 1e2 if smoothness > 0.1 else 1e6, xtol=1e-4)


def _partial_fractions(power: float, largest: float) -> list[tuple[float, float]]:
    """Pairs (w, t) such that sum w / (x + t) is x^-power on [1, largest], to about 1e-3."""
    decades = max(ceil(log10(largest)), 2)
    x = np.logspace(0, decades, 40 * decades)
    shifts = np.concatenate([[0.0], np.logspace(0.3, decades + 1, ceil(1.2 * decades) + 1)])
    basis = x[:, None] ** power / (x[:, None] + shifts)
    norms = np.linalg.norm(basis, axis=0)
    weights = np.linalg.lstsq(basis / norms, np.ones_like(x), rcond=None)[0] / norms
    return list(zip(weights.tolist(), shifts.tolist(), strict=True))


class _Smoother:
    """(1 - Laplacian / kappa^2)^(-alpha/2) applied to white noise with a lumped mass, alpha = nu + d/2.

    A Robin condition limits the boundary's effect on the correlation, and a scale removes its effect
    on the variance.
    """

    def __init__(self, space: Space, length: float, smoothness: float) -> None:
        self.space, self.keys = space, entry_keys(space)
        mesh = space.mesh()
        dimension, kappa = mesh.topological_dimension, sqrt(2 * smoothness) / length
        u, v = fd.TrialFunction(space), fd.TestFunction(space)
        boundary = fd.ds_v + fd.ds_t + fd.ds_b if mesh.extruded else fd.ds
        mass = fd.inner(u, v) * fd.dx
        form = mass + fd.Constant(kappa**-2) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
        form += fd.Constant(_robin_coefficient(smoothness) / kappa) * fd.inner(u, v) * boundary
        self._mass, operator = (fd.assemble(each, mat_type="aij").petscmat for each in (mass, form))
        self._in, self._out = operator.createVecs()
        alpha = smoothness + dimension / 2
        weights = lumped_weights(space, fd.dx)
        self._amplitudes = np.sqrt(weights)
        spacing = (space.comm.allreduce(weights @ weights) / space.comm.allreduce(weights.sum())) ** (1 / dimension)
        if length < spacing:
            warn_accuracy(
                f"`length_scale` is below the node spacing, {spacing:.3g}, so it is not resolved: refine the mesh."
            )
        whole, part = divmod(round(alpha / 2, 9), 1)
        self._factors = [[(1.0, _factorised(operator, space))]] * int(whole) if whole else []
        if part:
            largest = 10 * (operator.getDiagonal() / self._mass.getDiagonal()).max()[1]
            fractions = _partial_fractions(part, largest)
            self._factors.append(
                [(weight, _factorised(operator + self._mass * shift, space)) for weight, shift in fractions]
            )
        variance = pointwise_variance(
            space, lambda probe: self._solve(weights * self._solve(probe)), _REACH * max(length, spacing)
        )
        self._scale = np.repeat(variance**-0.5, space.block_size)

    def _solve(self, load: np.ndarray) -> np.ndarray:
        """The operator is symmetric, so it is its own transpose."""
        self._in.setArray(load)
        for index, factor in enumerate(self._factors):
            total = np.zeros(len(load))
            for weight, solver in factor:
                solver.solve(self._in, self._out)
                total += weight * self._out.array_r
            if index + 1 < len(self._factors):
                self._out.setArray(total)
                self._mass.mult(self._out, self._in)
        return total

    def field(self, entries: np.ndarray) -> np.ndarray:
        return self._scale * self._solve(self._amplitudes * entries)

    def transpose(self, covector: np.ndarray) -> np.ndarray:
        return self._amplitudes * self._solve(self._scale * covector)

    def white_noise(self, entries: np.ndarray) -> np.ndarray:
        return entries / self._amplitudes

    def entries(self, white_noise: np.ndarray) -> np.ndarray:
        return white_noise * self._amplitudes


def _factorised(matrix: PETSc.Mat, space: Space) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix(_PREFIX)
    solver.setOperators(matrix)
    make_direct(solver, space)
    solver.setTolerances(rtol=1e-12)
    solver.setErrorIfNotConverged(True)
    solver.setFromOptions()
    return solver
