"""An autonomous model in continuous time, with dense matrices that are whole on every rank::

    dx = b(x) dt + sqrt(eps) sigma(x) dB.

Points are the rows of an array.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from scipy import linalg, sparse
from ufl.core.expr import Expr

from ..errors import ModelError
from ..fem.forcing import Forcing
from ..fem.internals import owned_values
from ..fem.point_function import PointFunction
from ..fem.terms import Term
from ..support.parallel import joined
from .steps.equation import Equation

_ASYMMETRY = 1e-12  # Of the mass matrix's largest entry: what rounding in the assembly may leave.


class VectorField(Protocol):
    def values(self, x: np.ndarray) -> np.ndarray: ...

    def jacobians(self, x: np.ndarray) -> np.ndarray: ...

    def curvatures(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The Hessians of p . values"""


@dataclass
class Dynamics:
    drift: VectorField
    diffusion: np.ndarray
    """sigma sigma^T, of the columns of sigma that are constant."""
    modes: list[VectorField]
    """The other columns."""
    start: np.ndarray
    point_of: Callable[[np.ndarray], np.ndarray] = np.array
    """From this rank's entries of a state."""
    state_of: Callable[[np.ndarray], np.ndarray] = np.array

    def diffusions(self, x: np.ndarray) -> np.ndarray:
        """a = sigma sigma^T: one matrix for all points, if it is constant."""
        if not self.modes:
            return self.diffusion[None]
        columns = np.stack([mode.values(x) for mode in self.modes], axis=2)
        return self.diffusion + columns @ columns.swapaxes(1, 2)


class _Scaled:
    def __init__(self, field: VectorField, units: np.ndarray) -> None:
        self._field = field
        self._units = units

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._field.values(x * self._units) / self._units

    def jacobians(self, x: np.ndarray) -> np.ndarray:
        return self._field.jacobians(x * self._units) * np.outer(1 / self._units, self._units)

    def curvatures(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self._field.curvatures(x * self._units, p / self._units) * np.outer(self._units, self._units)


def balanced(dynamics: Dynamics) -> Dynamics:
    """Rescaled by balancing the Jacobian (Parlett and Reinsch, 1969), since components may differ in their units."""
    jacobian = np.nan_to_num(dynamics.drift.jacobians(dynamics.start[None])[0], posinf=0.0, neginf=0.0)
    units = linalg.matrix_balance(jacobian, permute=False, separate=True)[1][0]
    return Dynamics(
        _Scaled(dynamics.drift, units),
        dynamics.diffusion / np.outer(units, units),
        [_Scaled(each, units) for each in dynamics.modes],
        dynamics.start / units,
        lambda state: dynamics.point_of(state) / units,
        lambda x: dynamics.state_of(x * units),
    )


class Formula:
    """A `VectorField` from expressions in the UFL vector `x`."""

    def __init__(self, expressions: Sequence[Any], x: Expr, comm: MPI.Comm) -> None:
        state = fd.Constant(np.zeros(x.ufl_shape))
        self._size = x.ufl_shape[0]
        outputs = [ufl.replace(ufl.as_ufl(each), {x: state}) for each in expressions]
        self._function = PointFunction(outputs, comm, [state])
        self._point = self._function.point()

    def _points(self, x: np.ndarray) -> np.ndarray:
        points = np.empty((len(x), len(self._point)))
        points[:] = self._point
        points[:, : self._size] = x
        return points

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._function.values(self._points(x))

    def jacobians(self, x: np.ndarray) -> np.ndarray:
        return np.array([self._function.jacobian(each)[: self._size].T for each in self._points(x)])

    def curvatures(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        units = np.eye(len(self._point))[: self._size]
        function = self._function
        pairs = zip(self._points(x), p, strict=True)
        return np.array([[function.curvatures(w, unit)[: self._size] @ row for unit in units] for w, row in pairs])


class Coordinates:
    """Of an SPDE's state: u = lift + basis x. The basis diagonalises the stiffness and is orthonormal in the mass.

    So stiff directions stay apart from slow ones, and their rounding errors with them.
    """

    def __init__(self, equation: Equation, terms: list[Term], time: float) -> None:
        self.time = time
        self._vector = equation.workspace.vector()
        self._comm = equation.workspace.comm
        self.new_vector = equation.workspace.vector
        self._own = slice(*self._vector.getOwnershipRange())
        self._vector.set(1.0)
        equation.boundary.zero(self._vector)
        free = np.flatnonzero(self.whole(self._vector))
        self._vector.zeroEntries()
        equation.boundary.impose(self._vector, [(1.0, time)])
        self._lift = self.whole(self._vector)
        mass = self.matrix(equation.mass).toarray()[np.ix_(free, free)]
        stiffness = np.zeros((len(self._lift),) * 2)
        self._vector.setArray(equation.initial.values() if equation.initial else owned_values(equation.initial_state))
        for jacobian in filter(None, (term.jacobian for term in terms)):
            equation.workspace.move(self._vector, time)
            stiffness -= self.matrix(jacobian.matrix()).toarray()
        initial = self.whole(self._vector)
        stiffness = stiffness[np.ix_(free, free)]
        try:
            if equation.mass_term or np.abs(mass - mass.T).max() > _ASYMMETRY * np.abs(mass).max():
                raise linalg.LinAlgError
            modes = self._comm.bcast(linalg.eigh(stiffness + stiffness.T, mass)[1])
        except linalg.LinAlgError:
            raise ModelError(
                "`transition` needs a `mass` that is linear, symmetric and positive, and so holds every field: "
                "eliminate any constraint."
            ) from None
        self.basis, self._inverse = np.zeros((2, len(self._lift), len(free)))
        self.basis[free] = modes
        self._inverse[free] = mass @ modes
        self.start = initial @ self._inverse

    def whole(self, vector: PETSc.Vec) -> np.ndarray:
        return joined(self._comm, vector.array_r.copy())

    def matrix(self, matrix: PETSc.Mat) -> sparse.csr_array:
        starts, columns, values = matrix.getValuesCSR()
        lengths, columns, values = (joined(self._comm, each) for each in (np.diff(starts), columns, values))
        starts = np.concatenate([[0], np.cumsum(lengths)], dtype=columns.dtype)
        return sparse.csr_array((values, columns, starts), shape=matrix.getSize())

    def point_of(self, state: np.ndarray) -> np.ndarray:
        return joined(self._comm, state) @ self._inverse

    def state_of(self, x: np.ndarray) -> np.ndarray:
        return self._lift[self._own] + self.basis[self._own] @ x

    def covector_of(self, p: np.ndarray) -> np.ndarray:
        return self.basis[self._own] @ p

    def diffusion(self, forcing: Forcing) -> np.ndarray:
        rows = np.empty((self.basis.shape[1], len(forcing.keys)))
        for shape, row in zip(self.basis.T, rows, strict=True):
            self._vector.setArray(shape[self._own].copy())
            forcing.transpose(self._vector, 1.0, row)
        return self._comm.bcast(self._comm.reduce(rows @ rows.T))


class Forms:
    """A `VectorField` from a sum of 1-forms."""

    def __init__(self, terms: list[Term], coordinates: Coordinates, equation: Equation) -> None:
        self._terms = terms
        self._coordinates = coordinates
        self._workspace = equation.workspace
        self._state = coordinates.new_vector()
        self._work = coordinates.new_vector()

    def values(self, x: np.ndarray) -> np.ndarray:
        coordinates = self._coordinates
        loads = np.zeros((len(x), len(coordinates.basis)))
        for point, load in zip(x, loads, strict=True):
            self._state.setArray(coordinates.state_of(point))
            for term in self._terms:
                term.evaluate(self._state, coordinates.time, self._work)
                load += coordinates.whole(self._work)
        return loads @ coordinates.basis

    def _matrices(self, derivatives: list[Any], x: np.ndarray, p: np.ndarray | None) -> np.ndarray:
        coordinates = self._coordinates
        result = np.zeros((*x.shape, x.shape[1]))
        for index, point in enumerate(x):
            self._state.setArray(coordinates.state_of(point))
            self._workspace.move(self._state, coordinates.time)
            if p is not None:
                self._workspace.adjoint.set_array(coordinates.covector_of(p[index]))
            for derivative in filter(None, derivatives):
                result[index] += coordinates.basis.T @ (coordinates.matrix(derivative.matrix()) @ coordinates.basis)
        return result

    def jacobians(self, x: np.ndarray) -> np.ndarray:
        return self._matrices([term.jacobian for term in self._terms], x, None)

    def curvatures(self, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self._matrices([term.curvature for term in self._terms], x, p)
