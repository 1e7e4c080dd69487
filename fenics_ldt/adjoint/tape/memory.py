"""Which value each Function holds at each place on a tape.

Several objects can share memory: a mixed Function and its fields, a vector and its components, a mesh and the Function
that it was made from. pyadjoint links only some of them, and only in some uses. So values are followed by the memory
itself, one column (a component of a field) at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from pyadjoint.block_variable import BlockVariable

from ...fem import internals
from ...fem.internals import Column, taped_object
from .blocks import LINKS, Meaning, gathering

MUTABLE = fd.Function | fd.Cofunction | fd.Constant


@dataclass
class Slot:
    holder: Any
    """The user's object."""
    variable: BlockVariable | None = None
    values: np.ndarray | None = None
    """Of one that no object holds."""
    is_lost: bool = False
    """Whether it was used and then overwritten, with no record of its value."""
    gathered: Meaning | None = None
    """How it is put together from other slots, if no block wrote it whole."""
    readers: list[str] = field(default_factory=list)
    """The blocks that need it, other than as a guess."""


def holder_of(variable: BlockVariable) -> Any:
    """The object with its values, which for a mesh are the coordinates."""
    holder = taped_object(variable)
    return holder.coordinates if isinstance(holder, fd.MeshGeometry) else holder


def is_link(block: pyadjoint.Block) -> bool:
    return internals.block_kind(block) in LINKS


class Memory:
    """It starts before the first of the `blocks`, and is told of each in turn by `note` and `write`."""

    def __init__(self, blocks: Sequence[pyadjoint.Block]) -> None:
        self.slots: list[Slot] = []
        self.replaced: list[tuple[int, int]] = []
        """The slots before and after each change under `stop_annotating(modifies=...)`."""
        self._by_variable: dict[int, int] = {}
        self._last_variable: dict[int, BlockVariable] = {}
        self._columns: dict[int, tuple[Any, dict[Column, slice]]] = {}
        self._latest: dict[Column, int] = {}
        self._gathered: dict[tuple, int] = {}
        self._produced = {id(each) for block in blocks for each in block.get_outputs()}
        self._first_read: dict[Column, BlockVariable] = {}
        self._first_write: dict[Column, BlockVariable] = {}
        for block in blocks:
            for variable in (each for each in block.get_dependencies() if not self.is_produced(each)):
                for column in self.columns(holder_of(variable)).keys() - self._first_write.keys():
                    self._first_read.setdefault(column, variable)
            for variable in () if is_link(block) else block.get_outputs():
                for column in self.columns(holder_of(variable)):
                    self._first_write.setdefault(column, variable)

    def columns(self, holder: Any) -> dict[Column, slice]:
        """A number has none, since it never changes."""
        if not isinstance(holder, MUTABLE):
            return {}
        if id(holder) not in self._columns:
            self._columns[id(holder)] = holder, internals.columns_of(holder)
        return self._columns[id(holder)][1]

    def is_produced(self, variable: BlockVariable) -> bool:
        return id(variable) in self._produced

    def is_written(self, holder: Any) -> bool:
        """By any block of the tape."""
        return any(column in self._first_write for column in self.columns(holder))

    def starts_on_the_tape(self, holder: Any) -> bool:
        """Whether blocks write all of it before any reads it."""
        return all(column in self._first_write and column not in self._first_read for column in self.columns(holder))

    def first_write(self, holder: Any) -> BlockVariable:
        return next(self._first_write[column] for column in self.columns(holder) if column in self._first_write)

    def new(self, slot: Slot) -> int:
        self.slots.append(slot)
        return len(self.slots) - 1

    def own_slot(self, variable: BlockVariable) -> int:
        if id(variable) not in self._by_variable:
            self._by_variable[id(variable)] = self.new(Slot(holder_of(variable), variable))
        return self._by_variable[id(variable)]

    def hold(self, slot: int, only_unknown: bool = False) -> None:
        """From here on, its holder has this slot's values."""
        for column in self.columns(self.slots[slot].holder):
            if not (only_unknown and column in self._latest):
                self._latest[column] = slot

    def write(self, variable: BlockVariable, is_new_value: bool = True) -> None:
        self._last_variable[id(taped_object(variable))] = variable
        if is_new_value:
            self.hold(self.own_slot(variable))

    def note(self, variable: BlockVariable) -> None:
        """A block depends on it. If none produced it, it brings values from off the tape."""
        last = self._last_variable.get(id(taped_object(variable)))
        if self.is_produced(variable) or last is variable or not self.columns(holder_of(variable)):
            return
        if last is not None:
            self.replaced.append((self.read(holder_of(variable)), self.own_slot(variable)))
        self._last_variable[id(taped_object(variable))] = variable
        self.hold(self.own_slot(variable), only_unknown=last is None)

    def read(self, source: Any) -> int:
        """The slot of a block variable, an array, or an object as it is at this place on the tape."""
        if type(source) is np.ndarray:
            return self.new(Slot(None, values=source))
        holder = holder_of(source) if isinstance(source, BlockVariable) else source
        if not (columns := self.columns(holder)):
            return self.own_slot(source)
        for column in (each for each in columns if each not in self._latest and each in self._first_read):
            self.hold(self.own_slot(self._first_read[column]), only_unknown=True)
        if unknown := [column for column in columns if column not in self._latest]:
            self.hold(self.new(Slot(holder, is_lost=any(x in self._first_write for x in unknown))), only_unknown=True)
        origins = [self._latest[column] for column in columns]
        if len(set(origins)) == 1 and list(self.columns(self.slots[origins[0]].holder)) == list(columns):
            return origins[0]
        if (key := (*columns, *origins)) not in self._gathered:
            self._gathered[key] = self.new(Slot(holder, gathered=self._gathering(holder, origins)))
        return self._gathered[key]

    def _gathering(self, holder: Any, origins: list[int]) -> Meaning:
        inputs = list(dict.fromkeys(origins))
        layouts = [self.columns(self.slots[slot].holder) for slot in inputs]
        pieces = [
            (inputs.index(slot), layouts[inputs.index(slot)][column], place)
            for slot, (column, place) in zip(origins, self.columns(holder).items(), strict=True)
        ]
        # Not by the places, which can agree on a rank that owns nothing: all ranks must share the same operations.
        key = *map(tuple, [self.columns(holder), *layouts]), *(piece[0] for piece in pieces)
        return gathering(inputs, key, pieces, sum(part.data_ro.size for part in holder.dat))
