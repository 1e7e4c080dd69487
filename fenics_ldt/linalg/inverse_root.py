"""The inverse square root of a mass matrix, as a Chebyshev polynomial in it.

Scaled by its diagonal, a mass matrix has a condition number that does not depend on the mesh (Wathen, 1987).
So neither does the degree.
"""

from math import ceil, log, sqrt

import numpy as np
from petsc4py import PETSc

from ..support import hashing

_ACCURACY = 1e-13  # Of the polynomial. Near rounding, and the degree grows only with its logarithm.
_MARGINS = 0.9, 1.1  # Lanczos estimates lie inside the spectrum, and the polynomial is poor beyond its interval.


class InverseRoot:
    """(D M D)^(-1/2), for the diagonal D of `scale`. It takes the matrix M over. `keys` name its rows."""

    def __init__(self, matrix: PETSc.Mat, scale: np.ndarray, keys: np.ndarray) -> None:
        self._in, self._out = matrix.createVecs()
        self._in.setArray(scale)
        matrix.diagonalScale(self._in, self._in)
        self._in.setArray((scale > 0) * hashing.normal(keys))
        low, high = _spectral_bounds(matrix, self._in, self._out)
        degree = ceil(log(_ACCURACY) / log((sqrt(high) - sqrt(low)) / (sqrt(high) + sqrt(low))))
        self._coefficients = np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, degree, (low, high)).coef
        matrix.shift(-(high + low) / 2)
        matrix.scale(2 / (high - low))
        self._matrix = matrix

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """By the recurrence of Clenshaw (1955). SLEPc's MFN fails when its Krylov space closes early."""
        current, previous = np.zeros((2, len(values)))
        for index in reversed(range(len(self._coefficients))):
            self._in.setArray(current)
            self._matrix.mult(self._in, self._out)
            product = (2 if index else 1) * self._out.array_r
            current, previous = self._coefficients[index] * values + product - previous, current
        return current


def _spectral_bounds(matrix: PETSc.Mat, rhs: PETSc.Vec, work: PETSc.Vec) -> tuple[float, float]:
    """Bounds on the eigenvalues, from the Lanczos estimates of one solve by conjugate gradients."""
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.pc.setType("none")
    solver.setTolerances(rtol=_ACCURACY)
    solver.setComputeSingularValues(True)
    solver.solve(rhs, work)
    high, low = solver.computeExtremeSingularValues()
    return _MARGINS[0] * low, _MARGINS[1] * high
