"""The Riccati recursion with a covariance of low rank: det(Id - A) in one sweep, with no dense matrix.

The state is extended by s, the noise along the instanton, on which the event conditions: s = 0. Its
covariance is Y C Y^T, for a few columns Y and a small core C. A step appends columns for its own noise, and
with S = Y^T W Y for its curvature W:

    log det += log |det(Id - lambda C S)|,    C <- (Id - lambda C S)^-1 C,    Y <- transition Y.

Then all but the leading modes are cut off. What is cut, and the noise that got no column, goes with random
signs into probes xi_i, which take the same steps. Their products xi_i . R xi_j are a stochastic estimate (Hutchinson,
1989) of tr R and tr R^2, for the operator R of all that was left out. Those give log det(Id - R) and the error bar.
"""

from dataclasses import dataclass
from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..adjoint.sweeps import ColumnStep
from ..laplace.remainder import Remainder
from ..linalg.orthonormal import canonical_rotation, orthonormal
from ..seam.abilities import LowRankSteps, require
from ..seam.model import Model, Point
from ..support import hashing, streams
from ..support.options import logged
from ..support.parallel import joined, share, summed
from ..support.progress import Phase

_FEWEST_PROBES = 12  # Their 66 pairs give the square trace, and so the error bar, to about a fifth.
_NEGLIGIBLE = 1e-10  # Of the largest variance. Rounding decides the direction of a smaller one.
_FEW_PROBES_MARGIN = 0.4  # For the fewest. Their deviation is itself estimated from them.


class LowRankSweep(NamedTuple):
    log_determinant: float
    error: float
    """A bound, which is infinite if the determinant came out negative."""
    columns: np.ndarray
    weights: np.ndarray
    """The final state's covariance is columns diag(weights) columns^T. Each rank has its own rows."""
    singularities: tuple[float, ...]


def _probe_count(rank: int) -> int:
    return max(_FEWEST_PROBES, rank // 2)


def low_rank_steps(model: Model) -> LowRankSteps:
    return require(model, LowRankSteps, "The Riccati recursion at low rank")


def columns_needed(model: Model, rank: int) -> int:
    return (
        1 + min(rank, low_rank_steps(model).state_size) + min(max(model.layout.columns), rank + 1) + _probe_count(rank)
    )


@dataclass
class _Columns:
    """Each is a change of the state and of s. The probes come last, and have no part in `core`."""

    states: np.ndarray
    along: np.ndarray
    core: np.ndarray

    def shift_probes(self, shift: np.ndarray) -> None:
        known = len(self.core)
        self.states[:, known:] += self.states[:, :known] @ shift
        self.along[known:] += self.along[:known] @ shift


class _Recursion:
    """`groups` hold the same columns, and each takes its share of them through a step."""

    def __init__(self, point: Point, multiplier: float, rank: int, seed: int, groups: MPI.Comm) -> None:
        self._steps = low_rank_steps(point.model)
        self._comm = point.model.comm
        self._groups = groups
        self._rank = rank
        self._seed = seed
        self._multiplier = multiplier
        self._unit = multiplier / point.noise.norm()
        self._weights = self._steps.state_weights()
        self._bases: dict[int, tuple[np.ndarray, np.ndarray, bool]] = {}
        self.probes = probes = _probe_count(rank)
        self.columns = _Columns(np.zeros((len(self._weights), probes)), np.zeros(probes), np.zeros((0, 0)))
        self.log_determinant = 0.0
        self.sign = 1.0
        self.products = np.zeros((probes, probes))

    def _signs(self, *labels: np.ndarray | int) -> np.ndarray:
        return np.sign(
            hashing.uniform(self._seed, streams.RICCATI_PROBES, self._rank, *labels, np.arange(self.probes)) - 0.5
        )

    def _noise_basis(self, step: ColumnStep) -> tuple[np.ndarray, np.ndarray, bool]:
        """All of a step's noise if that is little, or else the `rank` directions that move the state most.

        With them come their loads, and whether they are all.
        """
        forcing = step.forcing
        comm = self._comm
        assert forcing is not None
        if id(forcing) not in self._bases:
            count = comm.allreduce(len(forcing.keys))
            basis = hashing.normal(streams.RICCATI_PROBES, forcing.keys[:, None], np.arange(min(count, self._rank + 1)))
            for _ in range(2 if count > self._rank + 1 else 0):
                basis = orthonormal(comm, self._steps.load_square(forcing, basis[:, : self._rank]), _NEGLIGIBLE**1.4)
            basis = orthonormal(comm, basis, _NEGLIGIBLE)
            self._bases[id(forcing)] = basis, step.loads(basis), basis.shape[1] >= count
        basis, loads, is_all = self._bases[id(forcing)]
        return basis, step.loads(basis) if step.varies else loads, is_all

    def _append_noise(self, step: ColumnStep, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Add columns for the step's noise, the gradient's among them. Return all columns' noises and loads."""
        assert step.forcing is not None
        comm = self._comm
        old = self.columns
        basis, loads, is_all = self._noise_basis(step)
        known = len(old.core)
        others = np.zeros((len(basis), self.probes))
        other_loads = np.zeros((len(loads), self.probes))
        if not is_all:
            others = np.column_stack([step.gradient, self._signs(0, index, step.forcing.keys[:, None])])
            others -= basis @ summed(comm, basis.T @ others)
            rest = others[:, :1]
            others = others[:, 1:]
            square, whole = summed(comm, np.array([np.vdot(rest, rest), step.gradient @ step.gradient]))
            if square > 1e-16 * whole:
                rest = rest / sqrt(square)
                others = np.hstack([rest, others - rest @ summed(comm, rest.T @ others)])
            other_loads = step.loads(others)
        noises = np.hstack([np.zeros((len(basis), known)), basis, others])
        count = noises.shape[1] - known - self.probes
        core = np.eye(known + count)
        core[:known, :known] = old.core
        along = self._unit * summed(comm, step.gradient @ noises[:, known : known + count])
        self.columns = _Columns(
            _side_by_side(old.states[:, :known], count, old.states[:, known:]),
            np.concatenate([old.along[:known], along, old.along[known:]]),
            core,
        )
        return noises, _side_by_side(known, loads, other_loads)

    def _condition(self) -> None:
        """On s = 0. It comes before the observable's curvature, which alone may be singular."""
        columns = self.columns
        known = len(self.columns.core)
        covariances = columns.core @ columns.along[:known]
        offsets = columns.along[known:].copy()
        variance = columns.along[:known] @ covariances
        self.log_determinant = self.log_determinant + log(abs(variance))
        self.sign = self.sign * np.sign(variance)
        self.products -= np.outer(offsets, offsets) / variance
        columns.shift_probes(-np.outer(covariances, offsets) / variance)
        columns.core = columns.core - np.outer(covariances, covariances) / variance

    def _apply(self, step: ColumnStep, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moved states, and the curvature between the columns."""
        width = columns[0].shape[1]
        groups = self._groups if self._groups.size <= width else MPI.COMM_SELF
        mine = share(groups, width)
        moved, factors = step.apply(*(each[:, mine] for each in columns))
        part = np.zeros((width, mine.stop - mine.start))
        for changes, images in factors:
            part += joined(groups, changes, axis=1).T @ images
        return joined(groups, moved.copy("F"), axis=1), joined(groups, summed(self._comm, part), axis=1)

    def step(self, step: ColumnStep, index: int) -> None:
        if step.forcing is None:
            self._condition()
            noises = np.empty((0, len(self.columns.along)))
            loads = self.columns.states
        else:
            noises, loads = self._append_noise(step, index)
        columns = self.columns
        known = len(self.columns.core)
        columns.states, curvature = self._apply(step, columns.states, noises, loads)
        curvature *= self._multiplier
        tilt = np.eye(known) - columns.core @ curvature[:known, :known]
        mixed = curvature[:known, known:]
        sign, size = np.linalg.slogdet(tilt)
        self.log_determinant = self.log_determinant + size
        self.sign = self.sign * sign
        columns.core = np.linalg.solve(tilt, columns.core)
        shift = columns.core @ mixed
        self.products += curvature[known:, known:] + mixed.T @ shift
        columns.shift_probes(shift)
        if step.forcing is not None:
            self._cut(index)

    def _cut(self, index: int) -> None:
        """Keep what is correlated with s, any negative variance that a pole has left, and the leading modes."""
        columns = self.columns
        known = len(self.columns.core)
        states = columns.states[:, :known]
        along = columns.along[:known]
        weighted = np.sqrt(self._weights)[:, None] * states
        gram = summed(self._comm, weighted.T @ weighted)
        is_first = self._comm.rank == self._groups.rank == 0
        split = _split(columns.core, along, gram, self._rank) if is_first else None
        kept, signs, cut = self._comm.bcast(self._groups.bcast(split))
        moved = states @ np.hstack([kept, cut @ self._signs(1, index, np.arange(len(cut))[:, None])])
        moved[:, len(signs) :] += columns.states[:, known:]
        self.columns = _Columns(moved, np.concatenate([along @ kept, columns.along[known:]]), np.diag(signs))


def _side_by_side(*parts: np.ndarray | int) -> np.ndarray:
    """In PETSc's order, by columns. A number stands for so many columns of zeros."""
    rows = next(len(part) for part in parts if not isinstance(part, int))
    return np.vstack([np.zeros((part, rows)) if isinstance(part, int) else part.T for part in parts]).T


def _split(core: np.ndarray, along: np.ndarray, gram: np.ndarray, rank: int) -> tuple[np.ndarray, ...]:
    """core = kept diag(signs) kept^T + cut cut^T, where `cut` has no part along s."""
    covariances = core @ along
    variance = along @ covariances
    exact = covariances[:, None] / sqrt(abs(variance)) if variance else np.empty((len(core), 0))
    values, axes = np.linalg.eigh((core + core.T) / 2 - np.sign(variance) * exact @ exact.T)
    floor = 1e-13 * max(np.abs(values).max(initial=0.0), 1.0)
    root = (axes * np.sqrt(np.where(values > floor, values, 0))) @ axes.T
    below = values < -floor
    negative = axes[:, below] * np.sqrt(-values[below]) @ canonical_rotation(axes[:, below])
    sizes, modes = np.linalg.eigh(root @ gram @ root)
    # Equal modes stay together, since any choice among them would be arbitrary.
    modes = modes[:, sizes > max(sizes[-rank:].min(initial=np.inf) * (1 - 1e-6), _NEGLIGIBLE * sizes.max(initial=0.0))]
    signs = np.repeat([np.sign(variance), -1, 1], [exact.shape[1], negative.shape[1], modes.shape[1]])
    leading = root @ modes
    return np.hstack([exact, negative, leading @ canonical_rotation(modes)]), signs, root - leading @ modes.T


@logged("Riccati")
def low_rank_sweep(
    point: Point, multiplier: float, rank: int, seed: int, groups: MPI.Comm = MPI.COMM_SELF
) -> LowRankSweep:
    """`groups` must be numbered alike, and all be here."""
    model = point.model
    steps = low_rank_steps(model)
    recursion = _Recursion(point, multiplier, rank, seed, groups)
    times = steps.times_of_linear_steps(point)
    singularities = []
    with Phase("Riccati") as phase:
        for index, step in enumerate(steps.column_steps(point)):
            before = recursion.sign
            recursion.step(step, index)
            singularities += [float(times[index])] if step.forcing and recursion.sign != before else []
            PETSc.garbage_cleanup(model.comm)
            phase.update((index + 1) / len(times), f"rank {rank}, step {index + 1} of {len(times)}")
    products = recursion.products
    probes = recursion.probes
    columns = recursion.columns
    square = float((products[~np.eye(probes, dtype=bool)] ** 2).mean())
    deviation = (1 + _FEW_PROBES_MARGIN * _FEWEST_PROBES / probes) * sqrt(2 * square / probes)
    rest = Remainder(float(products.trace()) / probes, square, deviation, sqrt(square))
    numbers = float(recursion.log_determinant) - rest.trace - square / 2, rest.error if recursion.sign > 0 else inf
    (value, error), core = model.comm.bcast(groups.bcast((numbers, columns.core)))
    variances, axes = np.linalg.eigh((core + core.T) / 2)
    states = np.hstack([columns.states[:, :-probes] @ axes, columns.states[:, -probes:]])
    return LowRankSweep(value, error, states, np.append(variances, [1 / probes] * probes), tuple(singularities))
