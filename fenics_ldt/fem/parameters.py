"""The values of a model's Constants and Functions at one moment."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, TypeVar

import numpy as np
from mpi4py import MPI

from ..errors import ModelError
from ..support.field_version import field_version, using_field_version
from ..support.parallel import on_any_rank, summed
from .forms import Parameter, name_of
from .internals import owned_values, set_owned_values

_Made = TypeVar("_Made")
_NUDGE = 1e-5  # Relative. Near eps^(1/3), where a central difference's truncation and rounding errors balance.
_WIDE_NUDGE = 5e-4  # Likewise near eps^(1/5), for differences of fourth order.
_centre: ContextVar["Parameters | None"] = ContextVar("centre", default=None)


def nudged_from() -> "Parameters | None":
    """While a Constant is differenced, its own value. Choices that would make a jump are to be those made there."""
    return _centre.get()


@contextmanager
def nudging(centre: "Parameters | None") -> Iterator[None]:
    token = _centre.set(centre)
    try:
        yield
    finally:
        _centre.reset(token)


def nudged(parameter: Parameter, make: Callable[[], _Made], size: float = _NUDGE) -> list[tuple[_Made, _Made, float]]:
    """For each entry of a Constant: what is made a little above its value, a little below, and their distance."""
    values = owned_values(parameter)
    step = size * (np.abs(values).max() or 1.0)

    def at(change: np.ndarray) -> _Made:
        set_owned_values(parameter, values + change)
        return make()

    centre = Parameters([parameter], MPI.COMM_SELF)
    with centre.restored(), nudging(centre):
        return [(at(step * unit), at(-step * unit), 2 * step) for unit in np.eye(len(values))]


class Stencil(Generic[_Made]):
    """Central differences of fourth order, by Richardson extrapolation, in each entry of a Constant.

    It keeps what `make` gives at the four values around the entry.
    """

    def __init__(self, parameter: Parameter, make: Callable[[], _Made]) -> None:
        self._rows = [nudged(parameter, make, size) for size in (_WIDE_NUDGE, 2 * _WIDE_NUDGE)]

    def gradient(self, value: Callable[[_Made], float]) -> np.ndarray:
        near, far = (np.array([(value(a) - value(b)) / distance for a, b, distance in row]) for row in self._rows)
        return (4 * near - far) / 3


def differenced(parameter: Parameter, value: Callable[[], float]) -> np.ndarray:
    """The gradient by the entries of a Constant, from a `Stencil`."""
    return Stencil(parameter, value).gradient(float)


class Parameters:
    def __init__(self, sources: Sequence[Parameter], comm: MPI.Comm, probes: Sequence[float] = ()) -> None:
        self.sources = list(sources)
        self._comm = comm
        self._probes = np.array(probes)
        self._values = [owned_values(source) for source in sources]
        self.field_version = field_version()

    def _flags(self, local: list[bool]) -> np.ndarray:
        return summed(self._comm, np.array(local, dtype=int)) > 0

    def require_finite(self) -> None:
        for index in np.flatnonzero(self._flags([not np.isfinite(each).all() for each in self._values])):
            source = self.sources[index]
            raise ModelError(
                f"The {type(source).__name__} '{name_of(source)}' holds NaN or infinity: give it finite values."
            )

    def matches(self, other: "Parameters | None") -> bool:
        if other is None or list(map(id, self.sources)) != list(map(id, other.sources)):
            return False
        if self.field_version != other.field_version:
            return False
        differs = not all(map(np.array_equal, self._values, other._values))
        return not on_any_rank(self._comm, differs) and self.same_probes(other)

    def same_probes(self, other: "Parameters | None") -> bool:
        same = other is not None and np.array_equal(self._probes, other._probes, equal_nan=True)
        return not on_any_rank(self._comm, not same)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Give the sources these values again when the block ends."""
        try:
            yield
        finally:
            for source, values in zip(self.sources, self._values, strict=True):
                set_owned_values(source, values)

    @contextmanager
    def reinstated(self) -> Iterator[None]:
        """Give the sources these values again, under this field version, and their present ones back afterwards."""
        present = [owned_values(source) for source in self.sources]
        differs = [not np.array_equal(now, then) for now, then in zip(present, self._values, strict=True)]
        changed = np.flatnonzero(self._flags(differs))
        try:
            for index in changed:
                set_owned_values(self.sources[index], self._values[index])
            with using_field_version(self.field_version):
                yield
        finally:
            for index in changed:
                set_owned_values(self.sources[index], present[index])
