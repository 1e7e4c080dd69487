"""From a pyadjoint tape to a `Program`.

pyadjoint links a block only to the Functions in its forms. Constants, and whatever stands in a Dirichlet value's
expression, keep no history there. But their assignments are on the tape, so each use takes the last one before it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI
from pyadjoint.block_variable import BlockVariable

from ...errors import ModelError
from ...fem import internals
from ...fem.forms import name_of, terminals
from ...fem.internals import taped_object
from .arithmetic import Part
from .blocks import Meaning, meaning
from .foreign import ARRAY_LIKE, Foreign, as_array
from .program import Node, Operation, Program


class Unreadable(Exception):
    """The tape has something that only pyadjoint's own replay can follow."""


@dataclass
class Slot:
    holder: Any
    """The user's object."""
    variable: BlockVariable | None = None
    values: np.ndarray | None = None
    """Of one that no object holds."""
    is_lost: bool = False
    """Whether it was used and then overwritten, with no record of its value."""
    readers: list[str] = field(default_factory=list)
    """The blocks that need it, other than as a guess."""


def label_of(block: pyadjoint.Block, index: int) -> str:
    targets = [taped_object(each) for each in block.get_outputs()]
    names = [f", which writes '{name_of(each)}'" for each in targets[:1] if isinstance(each, fd.Function | fd.Constant)]
    return f"block {index} (a {type(block).__name__}{''.join(names)})"


def symbolic_parts(block: pyadjoint.Block) -> list[Any]:
    """Its forms and expressions, as far as they can be found."""
    values = [internals.boundary_value(bc) for bc in getattr(block, "bcs", ()) if isinstance(bc, fd.DirichletBC)]
    parts = [getattr(block, name, None) for name in ("form", "lhs", "rhs", "expr")]
    return [*values, *parts, *(each.argument_slots()[-1] for each in parts if isinstance(each, fd.Interpolate))]


class Reader:
    """`arguments` are block variables, of which so many of the first are `differentiated`."""

    def __init__(
        self, blocks: Sequence[pyadjoint.Block], arguments: Sequence[BlockVariable], differentiated: int, comm: MPI.Comm
    ) -> None:
        self._comm, self._differentiated = comm, differentiated
        self.slots: list[Slot] = []
        self._by_variable: dict[int, int] = {}
        self._latest: dict[int, int] = {}
        self._steps: list[tuple[Meaning | None, pyadjoint.Block, list[int], int, str]] = []
        produced = {id(each) for block in blocks for each in block.get_outputs()}
        self.written = {id(taped_object(each)) for block in blocks for each in block.get_outputs()}
        first = [each for block in blocks for each in block.get_dependencies() if id(each) not in produced]
        self._first = {id(taped_object(each)): each for each in reversed(first)}
        self.arguments = [self._new(Slot(taped_object(each), each)) for each in arguments]
        for argument, slot in zip(arguments, self.arguments, strict=True):
            if id(argument) not in produced:
                self._latest[id(taped_object(argument))] = slot
        for index, block in enumerate(blocks):
            self._read(block, label_of(block, index))

    def _new(self, slot: Slot) -> int:
        self.slots.append(slot)
        if slot.variable is not None:
            self._by_variable[id(slot.variable)] = len(self.slots) - 1
        return len(self.slots) - 1

    def slot_of(self, source: Any) -> int:
        """Of a block variable, an array, or an object as it is at this place on the tape."""
        if isinstance(source, BlockVariable):
            if id(source) not in self._by_variable:
                self._new(Slot(taped_object(source), source))
            return self._by_variable[id(source)]
        if type(source) is np.ndarray:
            return self._new(Slot(None, values=source))
        if id(source) not in self._latest:
            first = self._first.get(id(source))
            slot = self.slot_of(first) if first else self._new(Slot(source, is_lost=id(source) in self.written))
            self._latest[id(source)] = slot
        return self._latest[id(source)]

    def _read(self, block: pyadjoint.Block, label: str) -> None:
        variables, outputs = list(dict.fromkeys(block.get_dependencies())), block.get_outputs()
        for variable in variables:
            self._latest[id(taped_object(variable))] = self.slot_of(variable)
        if not any(self._by_variable.get(id(each)) in self.arguments for each in outputs):
            known = meaning(block, self._comm)
            hidden = [each for each in terminals(symbolic_parts(block)) if isinstance(each, fd.Constant)]
            inputs = list(map(self.slot_of, known.inputs if known else [*variables, *hidden]))
            whole = self._new(Slot(taped_object(outputs[0]), outputs[0]) if len(outputs) == 1 else Slot(None))
            self._steps.append((known, block, inputs, whole, label))
            for variable in outputs if len(outputs) > 1 else ():
                self._steps.append((None, block, [whole], self._new(Slot(taped_object(variable), variable)), label))
        for variable in outputs:
            self._latest[id(taped_object(variable))] = self.slot_of(variable)

    def program(self, result: int) -> Program:
        """Of the blocks that `result` needs. Its `fixed` slots have yet to be given their values."""
        needed, steps = {result}, []
        for step in reversed(self._steps):
            if step[3] in needed:
                needed.update(step[2])
                steps.append(step)
        active, varying = set(self.arguments[: self._differentiated]), set(self.arguments)
        nodes: list[Node] = []
        shared: dict[Hashable, Operation] = {}
        for known, block, inputs, output, label in reversed(steps):
            used = len(inputs) - (known.guesses if known else 0)
            flags = [slot in active and index < used for index, slot in enumerate(inputs)]
            for slot in inputs[:used]:
                self.slots[slot].readers.append(label)
            active |= {output} if any(flags) else set()
            varying |= {output} if varying.intersection(inputs) else set()
            if known:
                key = known.key, tuple(flags)
                shared[key] = shared.get(key) or known.build(flags)
                nodes.append(Node(shared[key], inputs, output, label))
            elif isinstance(self.slots[output].holder, ARRAY_LIKE | None):
                nodes.append(self._foreign(block, inputs, output, label, active, varying, nodes))
            elif output in varying and internals.block_kind(block) != "DirichletBCBlock":
                raise Unreadable(f"{label} gives a {type(self.slots[output].holder).__name__}")
        self.leaves = sorted({slot for node in nodes for slot in node.inputs} | {result})
        self.leaves = [slot for slot in self.leaves if slot not in {node.output for node in nodes} | {*self.arguments}]
        for slot in (self.slots[each] for each in self.leaves):
            if slot.is_lost and slot.readers:
                raise ModelError(
                    f"{slot.readers[0]} uses '{name_of(slot.holder)}' before its first assignment on the tape, which "
                    "has no record of its value there. Assign it once after continue_annotation(), before that use."
                )
        return Program(nodes, {}, self.arguments, active, result)

    def _foreign(
        self,
        block: pyadjoint.Block,
        inputs: list[int],
        output: int,
        label: str,
        active: set[int],
        varying: set[int],
        nodes: list[Node],
    ) -> Node:
        if len(block.get_outputs()) > 1 and self.slots[output].variable is not None:
            whole: Any = next(node.operation for node in reversed(nodes) if node.output == inputs[0])
            return Node(
                Part(whole.places[block.get_outputs().index(self.slots[output].variable)]), inputs, output, label
            )
        count = len(dict.fromkeys(block.get_dependencies()))
        kept = [slot for slot in inputs[:count] if isinstance(self.slots[slot].holder, ARRAY_LIKE)]
        values = [internals.boundary_value(bc) for bc in getattr(block, "bcs", ()) if isinstance(bc, fd.DirichletBC)]
        changing = {id(self.slots[slot].holder) for slot in varying}
        if varying.intersection(set(inputs[:count]) - set(kept)) or any(id(x) in changing for x in terminals(values)):
            raise Unreadable(f"{label} has a mesh or a Dirichlet value that varies")
        if active.intersection(inputs[count:]):
            raise ModelError(f"{label} holds a Constant that depends on a control: use a Function on the R space.")
        variables, constants = [self.slots[x].variable for x in kept], [self.slots[x].holder for x in inputs[count:]]
        inputs = kept + inputs[count:]
        return Node(Foreign(block, variables, constants, [slot in active for slot in inputs]), inputs, output, label)

    def taped(self, slot: int, tape: pyadjoint.Tape) -> np.ndarray | None:
        """Its value when the tape last ran, if that is known."""
        variable = self.slots[slot].variable
        value = None if variable is None else internals.taped_value(variable, tape)
        return self.slots[slot].values if value is None else as_array(value)

    def present(self, slot: int) -> np.ndarray:
        values = self.slots[slot].values
        return as_array(self.slots[slot].holder) if values is None else values
