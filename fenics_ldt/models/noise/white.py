"""Noise that is white in space."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from slepc4py import SLEPc

from ...errors import doubt
from ...adjoint.spaces import lagrange_like
from .field import FieldNoise
from .nodes import entry_keys, lumped_weights


class WhiteField(FieldNoise):
    """The load has the covariance int sigma^2 v . w: the mass matrix."""

    def __init__(self, V: Any, sigma: Any = 1.0, *, on: Any = None) -> None:
        super().__init__(V, sigma, on)

    def generator(self) -> "_InverseRootOfMass":
        family = "CG" if self.space.ufl_element() in ufl.H1 else "DG"
        return _InverseRootOfMass(lagrange_like(self.space, family), self.measure)


class WhiteNoise(WhiteField):
    """Space-time white noise of amplitude `sigma`. Beyond one dimension, the theory needs smoother noise."""

    def __init__(self, V: Any, sigma: Any = 1.0, *, on: Any = None) -> None:
        super().__init__(V, sigma, on=on)
        if V.mesh().topological_dimension > 1:
            doubt(
                "White noise in 2D or 3D is too rough for this method: point values have infinite variance, and "
                "nonlinear terms need renormalising, so results depend on the mesh. Use MaternNoise."
            )


class _InverseRootOfMass:
    """D (D M D)^(-1/2), with D from the lumped mass. Unlike a Cholesky factor, it ignores the numbering."""

    def __init__(self, space: Any, measure: Any) -> None:
        self.space = space
        weights = lumped_weights(space, measure)
        self._active = weights > 0
        self._scale = np.where(self._active, weights, np.inf) ** -0.5
        self.keys = entry_keys(space)[self._active]
        form = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * measure
        # The zero term gives the matrix a full diagonal where the measure does not reach.
        filler = fd.Constant(0.0) * fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx
        matrix = fd.assemble(form + filler, mat_type="aij").petscmat
        self._in, self._out = matrix.createVecs()
        self._in.setArray(self._scale)
        matrix.diagonalScale(self._in, self._in)
        self._root = SLEPc.MFN().create(space.comm)
        self._root.setOperator(matrix)
        self._root.getFN().setType(SLEPc.FN.Type.INVSQRT)
        self._root.setDimensions(min(15, space.comm.allreduce(len(self.keys))))
        self._root.setTolerances(1e-13, 100)

    def _inverse_root(self, values: np.ndarray) -> np.ndarray:
        self._in.setArray(values)
        size = self._in.normalize()
        if size == 0 or not np.isfinite(size):
            return size * values
        self._root.solve(self._in, self._out)
        return size * self._out.array_r

    def field(self, entries: np.ndarray) -> np.ndarray:
        values = np.zeros(len(self._active))
        values[self._active] = entries
        return self._scale * self._inverse_root(values)

    def transpose(self, covector: np.ndarray) -> np.ndarray:
        return self._inverse_root(self._scale * covector)[self._active]
