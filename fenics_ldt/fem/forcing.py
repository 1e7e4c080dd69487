"""The map N from one step's standard normal entries to a load vector."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..linalg.block import Block, Columns
from ..linalg.products import array_product
from ..support.parallel import Shares
from .direct import make_direct
from .generators import Entries
from .spaces import Space, mesh_of

# Up to this size its factors take little memory, and a solve is far cheaper than CG's thirty.
_FACTORISED_MASS = 30_000
_MASS_TOLERANCE = 1e-14  # Near rounding, so that the solve is a symmetric linear map. A mass matrix makes that cheap.


class Forcing(Entries, ABC):
    amplitude: float | None = None
    """Given if N is this number times the mass matrix times `generator`."""

    @abstractmethod
    def add_load(self, entries: np.ndarray, scale: float, out: PETSc.Vec) -> None:
        """out += scale N entries."""

    @abstractmethod
    def transpose(self, adjoint: PETSc.Vec, scale: float, out: np.ndarray) -> None:
        """out = scale N^T adjoint."""

    def load(self, entries: np.ndarray, out: Columns) -> None:
        """out = N entries. For a block, `entries` has a column for each of its own."""
        out.zeroEntries()
        if not isinstance(out, Block):
            self.add_load(entries, 1.0, out)
            return
        vector = out.template.duplicate()
        for column, target in zip(entries.T.copy(), out.array.T, strict=True):
            vector.zeroEntries()
            self.add_load(column, 1.0, vector)
            target[:] = vector.array_r

    def pull_back(self, adjoint: Columns, scale: float, out: np.ndarray) -> None:
        """`transpose`, for a block too."""
        if not isinstance(adjoint, Block):
            self.transpose(adjoint, scale, out)
            return
        vector = adjoint.template.duplicate()
        for column, target in zip(adjoint.array.T, out.T, strict=True):
            vector.setArray(column)
            self.transpose(vector, scale, target)


class NoForcing(Forcing):
    keys = np.empty(0, dtype=np.uint64)

    def leaves(self) -> Sequence[Entries]:
        return []

    def add_load(self, entries: np.ndarray, scale: float, out: PETSc.Vec) -> None:
        """There is none."""

    def transpose(self, adjoint: PETSc.Vec, scale: float, out: np.ndarray) -> None:
        """`out` is empty."""


class MatrixForcing(Forcing):
    """N as a few columns, of which each rank passes its own rows."""

    def __init__(self, rows: np.ndarray, comm: MPI.Comm) -> None:
        self._rows = rows
        self._shares = Shares(comm, rows.shape[1])
        self.keys = np.arange(rows.shape[1], dtype=np.uint64)[self._shares.mine]
        self._modes: dict[str, list[PETSc.Vec]] = {}

    def _modes_like(self, template: PETSc.Vec) -> list[PETSc.Vec]:
        """As vectors of the state's type, so that a device's data stay on it."""
        if (kind := template.getType()) not in self._modes:
            self._modes[kind] = [template.duplicate() for _ in self._rows.T]
            for mode, values in zip(self._modes[kind], self._rows.T, strict=True):
                mode.setArray(values)
        return self._modes[kind]

    def add_load(self, entries: np.ndarray, scale: float, out: PETSc.Vec) -> None:
        out.maxpy(scale * self._shares.joined(entries), self._modes_like(out))

    def transpose(self, adjoint: PETSc.Vec, scale: float, out: np.ndarray) -> None:
        np.multiply(adjoint.mDot(self._modes_like(adjoint))[self._shares.mine], scale, out)

    def load(self, entries: np.ndarray, out: Columns) -> None:
        if isinstance(out, Block):
            out.setArray(self._rows @ self._shares.joined(entries))
        else:
            super().load(entries, out)

    def pull_back(self, adjoint: Columns, scale: float, out: np.ndarray) -> None:
        if isinstance(adjoint, Block):
            out[:] = scale * self._shares.summed(self._rows.T @ adjoint.array)
        else:
            self.transpose(adjoint, scale, out)


class ProjectedNoise:
    """The function M^-1 N xi whose load is N xi: noise that acts once rather than over time."""

    def __init__(self, forcing: Forcing, space: Space) -> None:
        self.keys = forcing.keys
        self.forcing = forcing
        mass = fd.assemble(fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx, mat_type="aij")
        self._solver = PETSc.KSP().create(mass.petscmat.comm)
        self._solver.setOperators(mass.petscmat)
        if space.comm.size == 1 and space.dim() <= _FACTORISED_MASS and mesh_of(space).topological_dimension < 3:
            make_direct(self._solver, space)
        else:
            self._solver.setType("cg")
            self._solver.pc.setType("jacobi")
            self._solver.setTolerances(rtol=_MASS_TOLERANCE, atol=1e-300)
        self._load, self._field = mass.petscmat.createVecs()

    def field(self, entries: np.ndarray) -> np.ndarray:
        """Here and in `transpose`, a last axis may hold several columns."""
        if entries.ndim > 1:
            return np.column_stack([self.field(column.copy()) for column in entries.T])
        if self.forcing.amplitude is not None and self.forcing.generator:
            return self.forcing.amplitude * self.forcing.generator.field(entries)
        self.forcing.load(entries, self._load)
        self._solver.solve(self._load, self._field)
        return self._field.array_r.copy()

    def riesz(self, covector: np.ndarray) -> np.ndarray:
        """M^-1 covector"""
        return array_product(self._solver.solve, covector, self._load, self._field)

    def pair(self, field: np.ndarray, out: np.ndarray) -> None:
        """out = N^T field"""
        self._field.setArray(field)
        self.forcing.transpose(self._field, 1.0, out)

    def transpose(self, adjoint: np.ndarray, out: np.ndarray) -> None:
        for column, target in zip(np.atleast_2d(adjoint.T), np.atleast_2d(out.T), strict=True):
            if self.forcing.amplitude is not None and self.forcing.generator:
                target[:] = self.forcing.amplitude * self.forcing.generator.transpose(column.copy())
            else:
                self.pair(self.riesz(column), target)
