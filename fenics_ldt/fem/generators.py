"""Linear maps from standard normal entries to nodal values, and how their entries carry over to another mesh."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, runtime_checkable

import firedrake as fd
import numpy as np

from ..support.parallel import Shares, summed
from .nodes import interpolation, lumped_weights
from .spaces import Space, cell_space

Carrier = Callable[[np.ndarray], np.ndarray]


class Generator(Protocol):
    """A linear map from standard normal entries to the nodal values of a field in `space`."""

    space: Space
    keys: np.ndarray

    def field(self, entries: np.ndarray) -> np.ndarray: ...

    def transpose(self, covector: np.ndarray) -> np.ndarray: ...


@runtime_checkable
class MeshGenerator(Generator, Protocol):
    """A generator whose entries depend on the mesh. They are a white noise's coefficients in an orthonormal basis."""

    def white_noise(self, entries: np.ndarray) -> np.ndarray:
        """Its nodal values."""

    def entries(self, white_noise: np.ndarray) -> np.ndarray: ...


@runtime_checkable
class CholeskyGenerator(Generator, Protocol):
    """A generator whose entries are the innovations of its nodes. It transfers them from another mesh itself."""

    def carrier(self, other: Self) -> Carrier | None: ...


class Amplitudes:
    """A few numbers, as a field that has them in every cell. So one kernel serves all modes."""

    def __init__(self, space: Space, count: int) -> None:
        self.space = cell_space(space, (count,))
        self._count = count
        self._shares = Shares(space.comm, count)
        self.keys = np.arange(count, dtype=np.uint64)[self._shares.mine]

    def field(self, entries: np.ndarray) -> np.ndarray:
        return np.tile(self._shares.joined(entries), self.space.node_set.size)

    def transpose(self, covector: np.ndarray) -> np.ndarray:
        return self._shares.summed(covector.reshape(-1, self._count).sum(axis=0))


class Entries:
    """Standard normal entries. `keys` name those that this rank owns, alike on any number of ranks."""

    keys: np.ndarray
    generator: Generator | None = None
    is_revised = False
    """Whether the field of these entries depends on the `field_version`."""

    def leaves(self) -> Sequence["Entries"]:
        """The independent noises whose entries these are, end to end."""
        return [self]

    def are_cholesky(self) -> np.ndarray:
        """For each entry, whether it is one of a Cholesky factor's."""
        leaves = self.leaves()
        flags = np.array([isinstance(leaf.generator, CholeskyGenerator) for leaf in leaves], dtype=bool)
        return np.repeat(flags, np.array([len(leaf.keys) for leaf in leaves], dtype=int))

    def carrier(self, other: "Entries") -> Carrier | None:
        """The map from entries of the same noise on another mesh to these, or None if this rank has none."""
        own = self.leaves()
        theirs = other.leaves()
        if len(own) != len(theirs):
            return None
        carriers: list[Any] = [_carrier(*pair) for pair in zip(own, theirs, strict=True)]
        if None in carriers:
            return None
        places = places_of(theirs)
        return lambda entries: np.concatenate([[], *(f(entries[at]) for f, at in zip(carriers, places, strict=True))])


class Joined(Entries):
    def __init__(self, parts: Sequence[Entries]) -> None:
        self._parts = parts
        self.keys = np.concatenate([np.empty(0, np.uint64), *(part.keys for part in parts)])

    def leaves(self) -> Sequence[Entries]:
        return [leaf for part in self._parts for leaf in part.leaves()]


def places_of(parts: Sequence[Entries]) -> list[slice]:
    ends = np.cumsum([0, *(len(part.keys) for part in parts)]).tolist()
    return [slice(*ends[index : index + 2]) for index in range(len(parts))]


def _carrier(leaf: Entries, other: Entries) -> Carrier | None:
    own = leaf.generator
    theirs = other.generator
    if own and theirs and type(own) is not type(theirs) and leaf.is_revised and other.is_revised:
        return _rough_carrier(own, theirs)
    if own is not theirs and isinstance(own, CholeskyGenerator):
        return own.carrier(theirs) if isinstance(theirs, type(own)) else None
    if own is theirs or not isinstance(own, MeshGenerator):
        return np.copy if np.array_equal(leaf.keys, other.keys) else None
    if not isinstance(theirs, type(own)) or not (interpolate := interpolation(theirs.space, own.space)):
        return None
    return lambda entries: own.entries(interpolate(theirs.white_noise(entries)))


def _rough_carrier(own: Generator, theirs: Generator) -> Carrier | None:
    """Between two constructions of one field: entries of the same norm, in the direction of the other's field."""
    interpolate = interpolation(theirs.space, own.space)
    if interpolate is None:
        return None
    weights = lumped_weights(own.space, fd.dx)

    def carry(entries: np.ndarray) -> np.ndarray:
        direction = own.transpose(weights * interpolate(theirs.field(entries)))
        wanted, found = summed(own.space.comm, np.array([entries @ entries, direction @ direction]))
        return direction * np.sqrt(wanted / (found or 1.0))

    return carry
