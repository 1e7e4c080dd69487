"""Matern fields from sparse solves, after Lindgren, Rue and Lindstrom (2011)."""

from math import ceil, log10, pi, sqrt
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import gammaln

from ...errors import doubt
from ...support import checks
from ...adjoint.spaces import lagrange_like
from .field import FieldNoise
from .nodes import entry_keys, lumped_weights

_SPOT_CHECKS = 12
_TOLERATED_VARIANCE = (0.7, 1.4)


class MaternNoise(FieldNoise):
    """The covariance sigma^2 2^(1 - nu) / Gamma(nu) (kappa r)^nu K_nu(kappa r), with kappa = sqrt(2 nu) / length_scale.

    nu is `smoothness`. Its default, 2 - d/2, takes one solve per field. The components of a vector
    field are independent. docs/noise.md gives the variance near boundaries.
    """

    def __init__(self, V: Any, length_scale: Any, sigma: Any = 1.0, smoothness: Any = None, *, on: Any = None) -> None:
        super().__init__(V, sigma, on)
        dimension = V.mesh().topological_dimension
        self.length_scale = length_scale
        self.smoothness = checks.positive_number("smoothness", 2 - dimension / 2 if smoothness is None else smoothness)
        checks.positive_number("length_scale", length_scale)

    def expressions(self) -> list[Any]:
        return [self.sigma, self.length_scale]

    def generator(self) -> "_Smoother":
        kappa = sqrt(2 * self.smoothness) / checks.positive_number("length_scale", self.length_scale)
        smoother = _Smoother(lagrange_like(self.space, "CG"), kappa, self.smoothness)
        low, high = smoother.variance_range()
        if low < _TOLERATED_VARIANCE[0] or high > _TOLERATED_VARIANCE[1]:
            doubt(
                f"MaternNoise has {low:.2f} to {high:.2f} times the variance sigma^2 at sampled nodes. `length_scale` "
                "should be a few cells, and less than the domain's thickness: otherwise use KernelNoise."
            )
        return smoother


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
    """(1 - Laplacian / kappa^2)^(-alpha/2) applied to white noise with a lumped mass, alpha = nu + d/2."""

    def __init__(self, space: Any, kappa: float, smoothness: float) -> None:
        self.space, self.keys = space, entry_keys(space)
        mesh = space.mesh()
        dimension = mesh.topological_dimension
        u, v = fd.TrialFunction(space), fd.TestFunction(space)
        boundary = fd.ds_v + fd.ds_t + fd.ds_b if mesh.extruded else fd.ds
        mass = fd.inner(u, v) * fd.dx
        form = mass + fd.Constant(kappa**-2) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
        form += fd.Constant(_robin_coefficient(smoothness) / kappa) * fd.inner(u, v) * boundary
        self._mass, operator = (fd.assemble(each, mat_type="aij").petscmat for each in (mass, form))
        self._in, self._out = operator.createVecs()
        alpha = smoothness + dimension / 2
        log_variance = gammaln(smoothness) - gammaln(alpha) + dimension * np.log(kappa / sqrt(4 * pi))
        self._amplitudes = np.sqrt(lumped_weights(space, fd.dx) / np.exp(log_variance))
        whole, part = divmod(round(alpha / 2, 9), 1)
        self._factors = [[(1.0, _factorised(operator))]] * int(whole) if whole else []
        if part:
            largest = 10 * (operator.getDiagonal() / self._mass.getDiagonal()).max()[1]
            fractions = _partial_fractions(part, largest)
            self._factors.append([(weight, _factorised(operator + self._mass * shift)) for weight, shift in fractions])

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
        return self._solve(self._amplitudes * entries)

    def transpose(self, covector: np.ndarray) -> np.ndarray:
        return self._amplitudes * self._solve(covector)

    def variance_range(self) -> tuple[float, float]:
        """The exact variance's extremes over a few nodes."""
        comm = self.space.comm
        chosen = sorted(comm.allreduce(np.sort(self.keys)[:_SPOT_CHECKS].tolist(), op=MPI.SUM))[:_SPOT_CHECKS]
        rows = [self.transpose(1.0 * (self.keys == np.uint64(key))) for key in chosen]
        variances = comm.allreduce(np.array([row @ row for row in rows]))
        return variances.min(), variances.max()


def _factorised(matrix: PETSc.Mat) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix("ldt_matern_")
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("lu")
    solver.pc.setFactorPivot(zeropivot=1e-300)
    solver.setTolerances(rtol=1e-12)
    solver.setErrorIfNotConverged(True)
    solver.setFromOptions()
    return solver
