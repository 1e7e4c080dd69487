"""The map N from one step's standard normal entries to a load vector."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from ..linalg.block import Block, Columns
from ..support.parallel import joined, share
from .forms import derivative, weighted_by_cell
from .kernels import Field, VectorKernel, Workspace
from .spaces import Space, cell_space

Carrier = Callable[[np.ndarray], np.ndarray]


class Forcing(ABC):
    """`keys` name the entries that this rank owns, alike on any number of ranks."""

    keys: np.ndarray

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

    def carrier(self, other: "Forcing") -> Carrier | None:
        """The map from entries of the same noise on another mesh to these, or None if this rank has none."""
        return np.copy if np.array_equal(self.keys, other.keys) else None


class MatrixForcing(Forcing):
    """N as a few columns, of which each rank passes its own rows."""

    def __init__(self, rows: np.ndarray, comm: MPI.Comm) -> None:
        self._rows, self._comm, self._mine = rows, comm, share(comm, rows.shape[1])
        self.keys = np.arange(rows.shape[1], dtype=np.uint64)[self._mine]
        self._modes: dict[str, list[PETSc.Vec]] = {}

    def _modes_like(self, template: PETSc.Vec) -> list[PETSc.Vec]:
        """As vectors of the state's type, so that a device's data stay on it."""
        if (kind := template.getType()) not in self._modes:
            self._modes[kind] = [template.duplicate() for _ in self._rows.T]
            for mode, values in zip(self._modes[kind], self._rows.T, strict=True):
                mode.setArray(values)
        return self._modes[kind]

    def add_load(self, entries: np.ndarray, scale: float, out: PETSc.Vec) -> None:
        out.maxpy(scale * joined(self._comm, entries), self._modes_like(out))

    def transpose(self, adjoint: PETSc.Vec, scale: float, out: np.ndarray) -> None:
        np.multiply(adjoint.mDot(self._modes_like(adjoint))[self._mine], scale, out)

    def load(self, entries: np.ndarray, out: Columns) -> None:
        if isinstance(out, Block):
            out.setArray(self._rows @ joined(self._comm, entries))
        else:
            super().load(entries, out)

    def pull_back(self, adjoint: Columns, scale: float, out: np.ndarray) -> None:
        if isinstance(adjoint, Block):
            out[:] = scale * self._comm.allreduce(self._rows.T @ adjoint.array)[self._mine]
        else:
            self.transpose(adjoint, scale, out)


class FormForcing(Forcing):
    """Modes that depend on time or on the state, taken at the workspace's time and state.

    Everything derives from Phi = sum_j xi_j mode_j(u; p). Holding xi as a function that is the
    same on every cell makes one kernel serve all modes.
    """

    def __init__(self, modes: Sequence[ufl.Form], workspace: Workspace) -> None:
        self._workspace = workspace
        self._count = len(modes)
        self._mine = share(workspace.comm, self._count)
        self.keys = np.arange(self._count, dtype=np.uint64)[self._mine]
        space = cell_space(workspace.space, (self._count,))
        self._amplitudes = Field(space)
        self._cells = space.node_set.size
        xi, state = self._amplitudes.function, workspace.state.function
        direction = workspace.direction.function
        self.form = ufl.Form(
            [each for j, mode in enumerate(modes) for each in weighted_by_cell(mode, xi[j]).integrals()]
        )
        phi = fd.action(self.form, workspace.adjoint.function)
        self._load = VectorKernel(self.form)
        self._by_noise = VectorKernel(derivative(phi, xi))
        self._load_tangent = VectorKernel(derivative(self.form, state, direction))
        self._by_state = VectorKernel(derivative(phi, state))
        self._by_noise_tangent = VectorKernel(derivative(self._by_noise.form, state, direction))
        self._by_state_tangent = VectorKernel(derivative(self._by_state.form, state, direction))
        self.multiplicative = self._by_state.form is not None

    def set_amplitudes(self, amplitudes: np.ndarray) -> None:
        self._amplitudes.set_array(np.tile(amplitudes, self._cells))

    def mode(self, index: int) -> np.ndarray:
        self.set_amplitudes(np.arange(self._count) == index)
        return self._load.array().copy()

    def _add(self, kernel: VectorKernel, entries: np.ndarray, scale: float, out: PETSc.Vec) -> None:
        if kernel.form is not None:
            self.set_amplitudes(scale * joined(self._workspace.comm, entries))
            out.array[:] += kernel.array()

    def _total(self, kernel: VectorKernel) -> np.ndarray:
        return self._workspace.comm.allreduce(kernel.array().reshape(-1, self._count).sum(axis=0))[self._mine]

    def add_load(self, entries: np.ndarray, scale: float, out: PETSc.Vec) -> None:
        self._add(self._load, entries, scale, out)

    def transpose(self, adjoint: PETSc.Vec, scale: float, out: np.ndarray) -> None:
        self._workspace.adjoint.set(adjoint)
        out[:] = scale * self._total(self._by_noise)

    def add_load_tangent(self, entries: np.ndarray, direction: PETSc.Vec, scale: float, out: PETSc.Vec) -> None:
        """out += scale (N'(u) direction) entries."""
        self._workspace.direction.set(direction)
        self._add(self._load_tangent, entries, scale, out)

    def add_state_adjoint(self, entries: np.ndarray, adjoint: PETSc.Vec, scale: float, out: PETSc.Vec) -> None:
        """out += scale dPhi/du."""
        self._workspace.adjoint.set(adjoint)
        self._add(self._by_state, entries, scale, out)

    def add_curvature(
        self,
        entries: np.ndarray,
        adjoint: PETSc.Vec,
        direction: tuple[PETSc.Vec, np.ndarray],
        scale: float,
        out: tuple[PETSc.Vec, np.ndarray],
    ) -> None:
        """out += scale Phi'' direction, on pairs (state, noise entries)."""
        self._workspace.direction.set(direction[0])
        self.add_state_adjoint(direction[1], adjoint, scale, out[0])
        self._add(self._by_state_tangent, entries, scale, out[0])
        out[1][:] += scale * self._total(self._by_noise_tangent)


class ProjectedNoise:
    """The function M^-1 N xi whose load is N xi: noise that acts once rather than over time."""

    def __init__(self, forcing: Forcing, space: Space) -> None:
        self.keys = forcing.keys
        self.forcing = forcing
        mass = fd.assemble(fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx, mat_type="aij")
        self._solver = PETSc.KSP().create(mass.petscmat.comm)
        self._solver.setOperators(mass.petscmat)
        self._solver.setType("cg")
        self._solver.pc.setType("jacobi")
        self._solver.setTolerances(rtol=1e-14, atol=1e-300)
        self._load, self._field = mass.petscmat.createVecs()

    def field(self, entries: np.ndarray) -> np.ndarray:
        """Here and in `transpose`, a last axis may hold several columns."""
        if entries.ndim > 1:
            return np.column_stack([self.field(column.copy()) for column in entries.T])
        self.forcing.load(entries, self._load)
        self._solver.solve(self._load, self._field)
        return self._field.array_r.copy()

    def riesz(self, covector: np.ndarray) -> np.ndarray:
        """M^-1 covector"""
        self._load.setArray(covector)
        self._solver.solve(self._load, self._field)
        return self._field.array_r.copy()

    def pair(self, field: np.ndarray, out: np.ndarray) -> None:
        """out = N^T field"""
        self._field.setArray(field)
        self.forcing.transpose(self._field, 1.0, out)

    def transpose(self, adjoint: np.ndarray, out: np.ndarray) -> None:
        for column, target in zip(np.atleast_2d(adjoint.T), np.atleast_2d(out.T), strict=True):
            self.pair(self.riesz(column), target)
