"""Loads that a singular equation cannot balance.

If T spans the null space of K^T, then K u = b has a solution only where T^T b = 0 (Fredholm's alternative).
The solvers drop the rest of b, node by node, so that R(u) is left over.

The net load T^T R(u) is compared with the gross load: the sum of the sizes of its entries, and of what the Dirichlet
values bring. The same is done for the change between two solutions, in which a small random load does not hide behind a
large fixed one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from ..fem.boundary import Boundary
from ..fem.kernels import Workspace
from ..fem.spaces import cells_across
from ..linalg.block import LinearMap
from ..linalg.products import array_product
from ..support import hashing
from ..support.parallel import summed

# A jump in the data that the mesh does not follow misplaces about one layer of cells, so discretisation may leave
# 1 / (cells across) of the load unbalanced. The bounds keep that from excusing everything, or nothing.
_LAYERS = 1.5
_TOLERANCES = 1e-3, 0.3
_ROUNDING = 1e-10  # Of the sum of the sizes of all terms in T^T K u.
_MOST_KEPT = 12  # Solutions of a reference run, each of two vectors. Of more, evenly spaced ones are kept.
_SIGN_PROBES = 4  # Each costs a product. The norms only set a scale, so a rough estimate serves.


@dataclass
class Ledger:
    """What the solves of one run left unbalanced. Its arrays have an entry for each field with a null space."""

    reference: "Ledger | None" = None
    """The run to compare with. Without one, this keeps some of its solutions."""
    solves: int = 0
    stride: int = 1
    kept: dict[int, np.ndarray] = field(default_factory=dict)
    """By the number of the solve: the state and the residual, in two rows."""
    whole: np.ndarray = field(default_factory=lambda: np.zeros((3, 1)))
    """The largest net load, gross load and size of the terms."""
    change: np.ndarray = field(default_factory=lambda: np.zeros((3, 1)))
    """The same for the change from the reference."""


class Balance:
    """Of one equation with a null space. It measures its solves only while it has a `ledger`."""

    def __init__(self, workspace: Workspace, boundary: Boundary, bases: Callable[[], list[np.ndarray]]) -> None:
        """`bases` gives this rank's entries of the null vectors of K and of K^T, in rows."""
        self._workspace = workspace
        self._boundary = boundary
        self._bases = bases
        self._product = partial(array_product, source=workspace.vector(), image=workspace.vector())
        self._weights: np.ndarray | None = None
        self.ledger: Ledger | None = None
        self.is_null = True
        self.is_transpose_null = True
        """Whether the bases are what they claim to be, for the first matrix."""

    @cached_property
    def tolerance(self) -> float:
        """The share of the gross load that discretisation may leave unbalanced."""
        return float(np.clip(_LAYERS / cells_across(self._workspace.space), *_TOLERANCES))

    def _prepare(self, jacobian: LinearMap) -> None:
        comm = self._workspace.comm
        self._free = self._boundary.free.array_r.copy()
        right, self._vectors = (each * self._free for each in self._bases())
        # Vectors on the same fields have the same units, as rigid-body modes do, and are measured together.
        ends = np.cumsum([part.dof_dset.size * part.block_size for part in self._workspace.space])
        parts = np.split(np.abs(self._vectors), ends[:-1], axis=1)
        fields = summed(comm, np.array([part.sum(axis=1) for part in parts])).T > 0
        self._groups = (np.unique(fields, axis=0)[:, None] == fields).all(axis=2).astype(float)
        self._reach = np.sqrt(self._groups @ self._vectors**2)
        # Products with random signs, as in Hutchinson (1989), estimate the 2-norms of the weighted columns of K.
        # They stand in for |K|^T, since the matrix may never be assembled.
        rows = np.arange(*self._workspace.prototype.owner_range)
        signs = [np.sign(hashing.normal(probe, rows)) for probe in range(_SIGN_PROBES)]
        squares = [[self._product(jacobian.multTranspose, x * each) ** 2 for x in signs] for each in self._reach]
        self._weights = np.sqrt(np.mean(squares, axis=1))
        defects = [
            sum(np.abs(self._product(apply, each) * self._free).sum() for each in basis)
            for apply, basis in ((jacobian.mult, right), (jacobian.multTranspose, self._vectors))
        ]
        *defects, size = summed(comm, np.array([*defects, self._weights.sum()]))
        self.is_null, self.is_transpose_null = (each <= _ROUNDING * size for each in defects)

    def _measure(self, solution: np.ndarray, jacobian: LinearMap) -> np.ndarray:
        state, residual = solution
        assert self._weights is not None
        comm = self._workspace.comm
        load = self._product(jacobian.mult, state * self._free) - residual
        gross = self._reach @ np.abs(load) + self._weights @ np.abs(state * (1 - self._free))
        net = np.sqrt(self._groups @ summed(comm, self._vectors @ residual) ** 2)
        return np.array([net, *summed(comm, np.array([gross, self._weights @ np.abs(state)]))])

    def enter(self, state: PETSc.Vec, residual: PETSc.Vec, jacobian: LinearMap) -> None:
        """Take note of a solution, with its residual and its Jacobian."""
        ledger = self.ledger
        assert ledger is not None
        if self._weights is None:
            self._prepare(jacobian)
        solution = np.array([state.array_r, residual.array_r])
        ledger.whole = np.maximum(ledger.whole, self._measure(solution, jacobian))
        if ledger.reference is None and ledger.solves % ledger.stride == 0:
            ledger.kept[ledger.solves] = solution
            if len(ledger.kept) > _MOST_KEPT:
                ledger.stride *= 2
                ledger.kept = {number: each for number, each in ledger.kept.items() if number % ledger.stride == 0}
        elif ledger.reference is not None and ledger.solves in ledger.reference.kept:
            change = solution - ledger.reference.kept[ledger.solves]
            ledger.change = np.maximum(ledger.change, self._measure(change, jacobian))
        ledger.solves += 1


def dropped_share(loads: np.ndarray, ledgers: Sequence[Ledger]) -> float:
    """Of a ledger's `whole` or `change`: net over gross load, or 0 if it is rounding beside the terms of any run."""
    net, gross, _ = loads
    least = _ROUNDING * np.max(np.broadcast_arrays(*(each.whole[2] for each in ledgers)), axis=0)
    return float(np.max(np.where(net > least, net, 0.0) / np.maximum(gross, np.maximum(net, np.finfo(float).tiny))))
