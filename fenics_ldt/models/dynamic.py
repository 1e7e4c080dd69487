"""What SPDEs and SDEs share: a time grid, and states along it."""

import copy
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Self, TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..adjoint.sweeps import LinearStep, Noise, Sweeps
from ..errors import ModelError
from ..fem.forms import Parameter
from ..linalg.layout import NoiseBlock, NoiseLayout
from ..support import checks, limits
from ..support.memory import memory_per_rank, require_memory
from .base import Model

Instant = list[tuple[int, float]]
"""A time, as pairs (index, weight) that interpolate linearly between the grid's times."""
State: TypeAlias = np.ndarray | fd.Function
"""A state as users hold it: an array for an SDE, and a Function for an SPDE."""
Paths: TypeAlias = np.ndarray | list[list[State]]
"""States by path and time."""

_LEAST_VECTORS = 3  # Even a forward solve holds the noise and copies of it.


class DynamicModel(Model):
    """A model that evolves a state. States are arrays of the entries that this rank holds."""

    times: np.ndarray
    state_size: int

    @property
    @abstractmethod
    def sweeps(self) -> Sweeps: ...

    @abstractmethod
    def _drop_sweeps(self) -> None: ...

    @abstractmethod
    def present_state(self, state: np.ndarray) -> State:
        """A state as users hold it: an array or a Function."""

    def present_paths(self, paths: list[list[np.ndarray]]) -> Paths:
        """States by path and time."""
        return [[self.present_state(state) for state in path] for path in paths]

    @abstractmethod
    def apply_mass(self, state: np.ndarray) -> np.ndarray:
        """The covector of a state under the L2 inner product."""

    @abstractmethod
    def pair(self, covector: np.ndarray, state: np.ndarray) -> float: ...

    def _lay_out(self, keys: np.ndarray, initial_keys: np.ndarray | None) -> None:
        blocks = [NoiseBlock(len(self.times) - 1, keys)]
        self.layout = NoiseLayout(self.comm, blocks + ([] if initial_keys is None else [NoiseBlock(1, initial_keys)]))
        remedy = "take fewer `times` or noise modes, or use more nodes"
        require_memory(_LEAST_VECTORS * self.layout.vector_bytes, memory_per_rank(self.comm), "The noise", remedy)

    def _forward(self, noise: Noise, warm: bool) -> float:
        return self.sweeps.forward(noise, warm)

    def _backward(self, out: Noise) -> None:
        self.sweeps.gradient(out)

    def _second_order(self, direction: Noise, out: Noise) -> None:
        self.sweeps.hessian_action(direction, out)

    def work(self) -> float:
        return self.state_size * (len(self.times) - 1)

    def require_room_for_paths(self, count: int, times: int, name: str) -> None:
        needed = count * times * self._bytes_per_state()
        require_memory(
            needed,
            memory_per_rank(self.comm),
            f"{count} paths at {times} times",
            f"lower `{name}`, or pass fewer `times`",
        )

    @abstractmethod
    def _bytes_per_state(self) -> float:
        """On one rank, as users hold it."""

    def resolution(self) -> dict[str, float]:
        return {"steps": len(self.times) - 1, "unknowns": self.state_size}

    def release_memory(self) -> None:
        super().release_memory()
        self._drop_sweeps()
        PETSc.garbage_cleanup(self.comm)

    def with_times(self, times: ArrayLike) -> Self:
        """The same model on another time grid. It shares this one's compiled forms.

        Parameters
        ----------
        times : array_like
            Increasing times.
        """
        twin = copy.copy(self)
        twin.times, twin.counts, twin._in_session = checks.time_grid(times), Counter(), False
        blocks = self.layout.blocks
        twin._lay_out(blocks[0].keys, blocks[1].keys if len(blocks) > 1 else None)
        twin._forget_point()
        twin._drop_sweeps()
        return twin

    def resampled(self, noise: PETSc.Vec, times: np.ndarray) -> PETSc.Vec:
        """Noise on the grid `times`, carried to this model's grid as a piecewise linear force."""
        rows, columns = len(times) - 1, len(self.layout.blocks[0].keys)
        force = noise.array_r[: rows * columns].reshape(rows, columns) / np.sqrt(np.diff(times))[:, None]
        place = np.interp((self.times[1:] + self.times[:-1]) / 2, (times[1:] + times[:-1]) / 2, np.arange(rows))
        below = place.astype(int)
        weight = (place - below)[:, None]
        force = (1 - weight) * force[below] + weight * force[np.minimum(below + 1, rows - 1)]
        table = force * np.sqrt(np.diff(self.times))[:, None]
        return self.layout.vector(np.concatenate([table.ravel(), noise.array_r[rows * columns :]]))

    def some_times(self, most: int) -> np.ndarray:
        """Up to this many of the grid's times, from first to last."""
        return self.times[np.unique(np.linspace(0, len(self.times) - 1, most).round().astype(int))]

    def instant(self, t: float, name: str = "t") -> Instant:
        time, times = checks.finite_number(name, t), self.times
        slack = 1e-9 * (times[-1] - times[0])
        if not times[0] - slack <= time <= times[-1] + slack:
            raise ModelError(f"`{name}` is {time:g}: pass a time between {times[0]:g} and {times[-1]:g}.")
        place = float(np.interp(time, times, np.arange(len(times))))
        if abs(place - round(place)) < 1e-9:
            return [(round(place), 1.0)]
        return [(int(place), 1 - place % 1), (int(place) + 1, place % 1)]

    def instants(self, times: ArrayLike | None) -> list[Instant]:
        """None stands for the whole grid."""
        if times is None:
            return [[(index, 1.0)] for index in range(len(self.times))]
        return [self.instant(time, "times") for time in checks.finite_vector("times", times, limits.STEPS + 1)]

    def states(self, instants: Sequence[Instant], direction: PETSc.Vec | None = None) -> list[np.ndarray]:
        """The states at the present point or, given a direction of the noise, their tangents."""
        if direction is None:
            return _interpolated(instants, self.sweeps.states)
        return _interpolated(instants, partial(self.sweeps.tangents, self.layout.split(direction.array_r)))

    def tangents(self, instants: Sequence[Instant], directions: Iterable[PETSc.Vec]) -> Iterator[list[np.ndarray]]:
        """`states` along each direction, with a block of them in each sweep."""
        waiting, width = iter(directions), self.block_width()
        while block := list(islice(waiting, width)):
            if len(block) == 1:
                yield self.states(instants, block[0])
                continue
            tables = self.layout.split(np.column_stack([each.array_r for each in block]))
            found = _interpolated(instants, partial(self.sweeps.tangents, tables))
            yield from ([state[:, column].copy() for state in found] for column in range(len(block)))

    def tangent_transpose(self, covector: np.ndarray, instant: Instant) -> PETSc.Vec:
        """The gradient of covector . state(instant) by the noise."""
        total, part = np.zeros((2, self.layout.local_size))
        for index, weight in instant:
            self.sweeps.tangent_transpose(covector, index, self.layout.split(part))
            total += weight * part
        return self.layout.vector(total)

    def linear_steps(self) -> Iterator[LinearStep]:
        self.gradient()
        return self.sweeps.linear_steps()

    def times_of_linear_steps(self) -> np.ndarray:
        """A random initial state and the final observation count as steps."""
        return np.concatenate([self.times[: len(self.layout.blocks) - 1], self.times])

    def _require_parameter(self, parameter: Parameter) -> None:
        if not any(parameter is source for source in self._sources()):
            raise ModelError("`parameter` must be a Constant or Function that the model holds, other than `time`.")


def _interpolated(instants: Sequence[Instant], at_indices: Callable[[list[int]], list[np.ndarray]]) -> list[np.ndarray]:
    found = iter(at_indices([index for instant in instants for index, _ in instant]))
    return [np.sum([weight * next(found) for _, weight in instant], axis=0) for instant in instants]
