"""The Riccati recursion with a covariance of low rank: det(Id - A) in one sweep, with no dense matrix.

The state is extended by s, the noise along the instanton, on which the event conditions: s = 0. Its
covariance is Y C Y^T, for a few columns Y and a small core C. A step appends columns for its own noise, and
with S = Y^T W Y for its curvature W:

    log det += log |det(Id - lambda C S)|,    C <- (Id - lambda C S)^-1 C,    Y <- transition Y.

Then all but the leading modes are cut off. What is cut, and the noise that got no column, goes with random
signs into probes. They ride along, and gather xi_i . R xi_j for the operator R of all that was left out. So
log det(Id - R) is added from its two traces, which also give the error bar.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import log, sqrt

import numpy as np
from petsc4py import PETSc

from ...adjoint.sweeps import ColumnStep
from ...fem.forcing import Forcing
from ...models.spde import SPDE
from ...support import hashing
from ...support.options import logged
from ...support.progress import Phase
from .remainder import Remainder

PROBES = 12
_STREAM = 18
_NEGLIGIBLE = 1e-10  # Of the largest variance. Rounding decides the direction of a smaller one.
_FEW_PROBES_MARGIN = 1.4  # Their deviation is itself estimated from them.


def columns_needed(model: SPDE, rank: int) -> int:
    return 1 + rank + min(max(model.layout.columns), rank + 1) + PROBES


@dataclass
class _Columns:
    """Each is a change of the state and of s. The probes come last, and have no part in `core`."""

    states: np.ndarray
    along: np.ndarray
    core: np.ndarray

    def shift_probes(self, shift: np.ndarray) -> None:
        self.states[:, -PROBES:] += self.states[:, :-PROBES] @ shift
        self.along[-PROBES:] += self.along[:-PROBES] @ shift


class _Recursion:
    def __init__(self, model: SPDE, multiplier: float, noise: PETSc.Vec, rank: int, seed: int) -> None:
        self._model, self._comm, self._rank, self._seed = model, model.comm, rank, seed
        self._multiplier, self._unit, self._weights = multiplier, multiplier / noise.norm(), model.state_weights()
        self._bases: dict[int, np.ndarray] = {}
        self._columns = _Columns(np.zeros((len(self._weights), PROBES)), np.zeros(PROBES), np.zeros((0, 0)))
        self.log_determinant, self.products = 0.0, np.zeros((PROBES, PROBES))

    def _signs(self, *labels: np.ndarray | int) -> np.ndarray:
        return np.sign(hashing.uniform(self._seed, _STREAM, self._rank, *labels, np.arange(PROBES)) - 0.5)

    def _orthonormal(self, block: np.ndarray) -> np.ndarray:
        """A basis of the columns' span that does not depend on the partition."""
        for _ in range(2):
            squares, axes = self._comm.bcast(np.linalg.eigh(self._comm.allreduce(block.T @ block)))
            seen = squares > _NEGLIGIBLE * squares.max(initial=0.0)
            block = block @ (axes[:, seen] / np.sqrt(squares[seen])) @ _canonical_rotation(axes[:, seen])
        return block

    def _noise_basis(self, forcing: Forcing) -> np.ndarray:
        """All of a step's noise if that is little, or else the `rank` directions that move the state most."""
        if id(forcing) not in self._bases:
            count = self._comm.allreduce(len(forcing.keys))
            basis = hashing.normal(_STREAM, forcing.keys[:, None], np.arange(min(count, self._rank + 1)))
            for _ in range(2 if count > self._rank + 1 else 0):
                images = [self._model.load_square(forcing, column.copy()) for column in basis.T[: self._rank]]
                basis = self._orthonormal(np.reshape(images, (len(images), len(basis))).T)
            self._bases[id(forcing)] = self._orthonormal(basis)
        return self._bases[id(forcing)]

    def _append_noise(self, step: ColumnStep, index: int) -> np.ndarray:
        """Add columns for the step's noise, and return the noise of all columns. The gradient's own is among them."""
        assert step.forcing is not None
        comm, old, basis = self._comm, self._columns, self._noise_basis(step.forcing)
        rest = step.gradient - basis @ comm.allreduce(basis.T @ step.gradient)
        square, whole = comm.allreduce(np.array([rest @ rest, step.gradient @ step.gradient]))
        basis = np.column_stack([basis, rest / sqrt(square)]) if square > 1e-16 * whole else basis
        probes = self._signs(0, index, step.forcing.keys[:, None])
        projections = comm.allreduce(basis.T @ np.column_stack([probes, step.gradient]))
        known, count = len(old.core), basis.shape[1]
        core = np.eye(known + count)
        core[:known, :known] = old.core
        self._columns = _Columns(
            np.hstack([old.states[:, :known], np.zeros((len(old.states), count)), old.states[:, known:]]),
            np.concatenate([old.along[:known], self._unit * projections[:, -1], old.along[known:]]),
            core,
        )
        return np.hstack([np.zeros((len(basis), known)), basis, probes - basis @ projections[:, :-1]])

    def _condition(self) -> None:
        """On s = 0. It comes before the observable's curvature, which alone may be singular."""
        columns = self._columns
        covariances, offsets = columns.core @ columns.along[:-PROBES], columns.along[-PROBES:].copy()
        variance = columns.along[:-PROBES] @ covariances
        self.log_determinant += log(abs(variance))
        self.products -= np.outer(offsets, offsets) / variance
        columns.shift_probes(-np.outer(covariances, offsets) / variance)
        columns.core = columns.core - np.outer(covariances, covariances) / variance

    def step(self, step: ColumnStep, index: int) -> None:
        if step.forcing is None:
            self._condition()
        noises = self._append_noise(step, index) if step.forcing else np.empty((0, len(self._columns.along)))
        columns = self._columns
        moved, by_state, by_noise = step.apply(columns.states, noises)
        curvature = self._multiplier * self._comm.allreduce(columns.states.T @ by_state + noises.T @ by_noise)
        own, mixed = curvature[:-PROBES, :-PROBES], curvature[:-PROBES, -PROBES:]
        tilt = np.eye(len(own)) - columns.core @ own
        self.log_determinant += np.linalg.slogdet(tilt)[1]
        columns.states, columns.core = moved, np.linalg.solve(tilt, columns.core)
        shift = columns.core @ mixed
        self.products += curvature[-PROBES:, -PROBES:] + mixed.T @ shift
        columns.shift_probes(shift)
        if step.forcing is not None:
            self._cut(index)

    def _cut(self, index: int) -> None:
        """Keep what is correlated with s, any negative variance that a pole has left, and the leading modes."""
        columns, states = self._columns, self._columns.states[:, :-PROBES]
        gram = self._comm.allreduce(states.T @ (self._weights[:, None] * states))
        split = _split(columns.core, columns.along[:-PROBES], gram, self._rank) if self._comm.rank == 0 else None
        kept, signs, cut = self._comm.bcast(split)
        probes = columns.states[:, -PROBES:] + states @ (cut @ self._signs(1, index, np.arange(len(cut))[:, None]))
        along = np.concatenate([columns.along[:-PROBES] @ kept, columns.along[-PROBES:]])
        self._columns = _Columns(np.hstack([states @ kept, probes]), along, np.diag(signs))


def _canonical_rotation(axes: np.ndarray) -> np.ndarray:
    """Turns orthonormal columns to a basis that depends on their span alone, and so not on rounding."""
    rotation, triangle = np.linalg.qr(axes.T @ _reference(*axes.shape))
    return rotation * np.sign(triangle.diagonal())


@lru_cache(maxsize=16)
def _reference(rows: int, columns: int) -> np.ndarray:
    return hashing.normal(np.arange(rows)[:, None], np.arange(columns))


def _split(core: np.ndarray, along: np.ndarray, gram: np.ndarray, rank: int) -> tuple[np.ndarray, ...]:
    """core = kept diag(signs) kept^T + cut cut^T, where `cut` has no part along s."""
    covariances = core @ along
    variance = along @ covariances
    exact = covariances[:, None] / sqrt(abs(variance)) if variance else np.empty((len(core), 0))
    values, axes = np.linalg.eigh((core + core.T) / 2 - np.sign(variance) * exact @ exact.T)
    floor = 1e-13 * max(np.abs(values).max(initial=0.0), 1.0)
    root, negative = ((axes * np.sqrt(np.where(each > floor, each, 0))) @ axes.T for each in (values, -values))
    negative = negative @ axes[:, values < -floor] @ _canonical_rotation(axes[:, values < -floor])
    sizes, modes = np.linalg.eigh(root @ gram @ root)
    # Equal modes stay together, since any choice among them would be arbitrary.
    modes = modes[:, sizes > max(sizes[-rank:].min(initial=np.inf) * (1 - 1e-6), _NEGLIGIBLE * sizes.max(initial=0.0))]
    signs = np.repeat([np.sign(variance), -1, 1], [exact.shape[1], negative.shape[1], modes.shape[1]])
    return np.hstack([exact, negative, root @ modes @ _canonical_rotation(modes)]), signs, root - root @ modes @ modes.T


@logged("Riccati")
def low_rank_determinant(model: SPDE, multiplier: float, noise: PETSc.Vec, rank: int, seed: int) -> tuple[float, float]:
    """log det(Id - A) at the model's present point, and a bound on its error."""
    recursion, count = _Recursion(model, multiplier, noise, rank, seed), len(model.times) + len(model.layout.blocks) - 1
    with Phase("Riccati") as phase:
        for index, step in enumerate(model.column_steps()):
            recursion.step(step, index)
            phase.update((index + 1) / count, f"rank {rank}, step {index + 1} of {count}")
    products = recursion.products
    square = float((products[~np.eye(PROBES, dtype=bool)] ** 2).mean())
    rest = Remainder(
        float(products.trace()) / PROBES, square, _FEW_PROBES_MARGIN * sqrt(2 * square / PROBES), sqrt(square)
    )
    return model.comm.bcast((float(recursion.log_determinant) - rest.trace - square / 2, rest.error))
