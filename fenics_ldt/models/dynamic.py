"""What SPDEs and SDEs share: a time grid, and states along it."""

import copy
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Self, TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..adjoint.dynamics import Dynamics
from ..adjoint.sweeps import LinearStep, Sweeps, Tables, interpolation_in
from ..errors import ModelError
from ..fem.series import Series
from ..inputs.coloured import Coloured, MatrixNoise
from ..inputs.input_map import InputMap
from ..inputs.noise.base import Noise
from ..inputs.noise.white import WhiteNoise
from ..inputs.time_series import warn_beyond_records
from ..inputs.timeline import Timeline
from ..observables.extremes import MaxInSpace
from ..observables.pieces import Pieces
from ..observables.point_value import PointValue
from ..support import checks, limits
from ..support.memory import memory_per_rank, require_memory
from .base import Share
from .mapped import MappedModel

Instant = list[tuple[int, float]]
"""A time, as pairs (index, weight) that interpolate linearly between the grid's times."""
State: TypeAlias = np.ndarray | fd.Function
"""A state as users hold it: an array for an SDE, and a Function for an SPDE."""
Paths: TypeAlias = np.ndarray | list[list[State]]
"""States by path and time."""

_LEAST_VECTORS = 3  # Even a forward solve holds the noise and copies of it.


class DynamicModel(MappedModel):
    """A model that evolves a state. States are arrays of the entries that this rank holds."""

    times: np.ndarray
    state_size: int
    _terms: list[Noise]
    """Of the noise, as they were added up."""
    _initial_key: object = "initial_noise"
    takes_any_steps = True
    has_running = False
    _series: list[Series]
    _earlier_times: list[float]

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

    @abstractmethod
    def _modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The keys of this rank's modes, the index of each one's term of the noise, and the initial noise's keys."""

    def _timeline(self, like: Timeline | None = None) -> Timeline:
        return Timeline(self._terms, *self._modes(), self.times, self.comm, like)

    def _map_inputs(self) -> InputMap:
        return InputMap(self._timeline(self.inputs.timeline), self.laws, self.comm)

    def _map_parameters(self) -> list[object]:
        colours = [term.colour_parameters() for term in self._terms if isinstance(term, Coloured)]
        return [*super()._map_parameters(), colours]

    def _lay_out(self, inputs: InputMap) -> None:
        super()._lay_out(inputs)
        remedy = "take fewer `times` or noise modes, or use more nodes"
        require_memory(_LEAST_VECTORS * self.layout.vector_bytes, memory_per_rank(self.comm), "The noise", remedy)

    def _require_covered_times(self) -> None:
        for time in self._earlier_times:
            self.instant(time, "t` of an `At")
        warn_beyond_records(self._series, self.times)

    def _borrow(self, stack: ExitStack) -> None:
        for series in self._series:
            series.reset()
            stack.callback(series.reset)

    @property
    def stop(self) -> int:
        """The index of the time at which the sweeps end."""
        if self.pin is None or self.pin.time is None:
            return len(self.times) - 1
        return int(np.abs(self.times - self.pin.time).argmin())

    @property
    def depends_on_time(self) -> bool:
        return self._time is not None

    @property
    def has_white_field(self) -> bool:
        """Whether a noise is white in both space and time."""
        return any(isinstance(term, WhiteNoise) for term in self._terms)

    @property
    def reads_points(self) -> bool:
        parts = self.observable.walk() if self.observable else ()
        return any(isinstance(each, PointValue | MaxInSpace) for each in parts)

    def dynamics(self) -> Dynamics:
        """Of a model in session that has white noise, and neither `time` nor `random`."""
        raise ModelError(f"A {type(self).__name__} has steps, but no drift in continuous time: write it as an SPDE.")

    @abstractmethod
    def read_state(self, name: str, state: object) -> np.ndarray:
        """The inverse of `present_state`, for whatever a user may pass."""

    def pieces(self) -> Pieces:
        pieces = super().pieces()
        if self.has_running and any(each.sense for each in pieces.all):
            raise ModelError(
                "`running` is added to a maximum over time or space, which only the sampling methods take."
            )
        return pieces

    def shifted(self, noise: PETSc.Vec, source: int, target: int) -> PETSc.Vec:
        """Noise that ends at the time with index `source`, delayed so that it ends at `target`."""
        values = noise.array_r.copy()
        table = self.layout.split(values)[0]
        roots = np.sqrt(np.diff(self.times))[:, None]
        middles = (self.times[1:] + self.times[:-1]) / 2
        rows = np.searchsorted(self.times, middles + self.times[source] - self.times[target]) - 1
        table[:] = ((rows >= 0) & (rows < source))[:, None] * roots * (table / roots)[rows.clip(0, source - 1)]
        return self.layout.vector(values)

    @property
    def is_markov(self) -> bool:
        """Whether all that the future depends on is in the state, as the Riccati and Lyapunov recursions need."""
        return self.inputs.is_identity and not self._earlier_times

    def shares(self, noise: PETSc.Vec, is_elliptical: bool = False) -> list[Share]:
        assert self.inputs.timeline is not None
        squares = self.comm.allreduce(
            self.inputs.timeline.squares(self.layout.split(noise.array_r)[: self.inputs.first])
        )
        names = [f"noise[{index}]" if len(self._terms) > 1 else "noise" for index in range(len(self._terms))]
        keys = [name if isinstance(x, MatrixNoise) else x for x, name in zip(self._terms, names, strict=True)]
        pairs = zip([*keys, self._initial_key], [*names, "initial_noise"], strict=True)
        own = [Share(key, name, float(square)) for (key, name), square in zip(pairs, squares, strict=False)]
        return super().shares(noise, is_elliptical) + own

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
        with self.session():
            twin = copy.copy(self)
            twin.times = checks.time_grid(times)
            twin.counts = Counter()
            twin._in_session = False
            twin._kept = {}
            twin._require_covered_times()
            twin._lay_out(InputMap(twin._timeline(), self.laws, self.comm, self.inputs.transforms))
        twin._forget_point()
        twin._drop_sweeps()
        return twin

    def resampled(self, noise: PETSc.Vec, times: np.ndarray, delay: float = 0.0) -> PETSc.Vec:
        """Noise on the grid `times`, carried to this model's grid as a piecewise linear force, after any `delay`."""
        times = times + delay
        rows = len(times) - 1
        columns = len(self.layout.blocks[0].keys)
        force = noise.array_r[: rows * columns].reshape(rows, columns) / np.sqrt(np.diff(times))[:, None]
        place = np.interp((self.times[1:] + self.times[:-1]) / 2, (times[1:] + times[:-1]) / 2, np.arange(rows))
        below = place.astype(int)
        weight = (place - below)[:, None]
        force = (1 - weight) * force[below] + weight * force[np.minimum(below + 1, rows - 1)]
        table = force * np.sqrt(np.diff(self.times))[:, None]
        table[self.times[1:] <= times[0]] *= not delay
        return self.layout.vector(np.concatenate([table.ravel(), noise.array_r[rows * columns :]]))

    def some_times(self, most: int) -> np.ndarray:
        """Up to this many of the grid's times, from first to last."""
        return self.times[np.unique(np.linspace(0, len(self.times) - 1, most).round().astype(int))]

    def instant(self, t: float, name: str = "t") -> Instant:
        time = checks.finite_number(name, t)
        times = self.times
        slack = 1e-9 * (times[-1] - times[0])
        if not times[0] - slack <= time <= times[-1] + slack:
            raise ModelError(f"`{name}` is {time:g}: pass a time between {times[0]:g} and {times[-1]:g}.")
        return interpolation_in(times, time)

    def instants(self, times: ArrayLike | None) -> list[Instant]:
        """None stands for the whole grid."""
        if times is None:
            return [[(index, 1.0)] for index in range(len(self.times))]
        return [self.instant(time, "times") for time in checks.finite_vector("times", times, limits.STEPS + 1)]

    def states(self, instants: Sequence[Instant], direction: PETSc.Vec | None = None) -> list[np.ndarray]:
        """The states at the present point or, given a direction of the noise, their tangents."""
        if direction is None:
            return _interpolated(instants, self.sweeps.states)
        return _interpolated(instants, partial(self._tangents, self.layout.split(direction.array_r)))

    def _tangents(self, direction: Tables, indices: Sequence[int]) -> list[np.ndarray]:
        return self.sweeps.tangents(self._tangent_tables(direction), indices)

    def tangents(self, instants: Sequence[Instant], directions: Iterable[PETSc.Vec]) -> Iterator[list[np.ndarray]]:
        """`states` along each direction, with a block of them in each sweep."""
        waiting = iter(directions)
        width = self.block_width()
        while block := list(islice(waiting, width)):
            if len(block) == 1:
                yield self.states(instants, block[0])
                continue
            tables = self.layout.split(np.column_stack([each.array_r for each in block]))
            found = _interpolated(instants, partial(self._tangents, tables))
            yield from ([state[:, column].copy() for state in found] for column in range(len(block)))

    def tangent_transpose(self, covector: np.ndarray, instant: Instant) -> PETSc.Vec:
        """The gradient of covector . state(instant) by the noise."""
        total, part = np.zeros((2, self.layout.local_size))
        for index, weight in instant:
            if self.inputs.is_identity:
                self.sweeps.tangent_transpose(covector, index, self.layout.split(part))
            else:
                self.sweeps.tangent_transpose(covector, index, tables := list(map(np.zeros_like, self._inputs.tables)))
                self._inputs.transpose(tables, self.layout.split(part))
            total += weight * part
        return self.layout.vector(total)

    def linear_steps(self) -> Iterator[LinearStep]:
        self.gradient()
        return self.sweeps.linear_steps()

    def times_of_linear_steps(self) -> np.ndarray:
        """A random initial state and the final observation count as steps."""
        return np.concatenate([self.times[: len(self.layout.blocks) - 1], self.times[: self.stop + 1]])


def _interpolated(instants: Sequence[Instant], at_indices: Callable[[list[int]], list[np.ndarray]]) -> list[np.ndarray]:
    found = iter(at_indices([index for instant in instants for index, _ in instant]))
    return [np.sum([weight * next(found) for _, weight in instant], axis=0) for instant in instants]
