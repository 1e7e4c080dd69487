"""A ReducedFunctional on arrays, one for each control: as a compiled program, or by pyadjoint itself."""

import inspect
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import pyadjoint
import pyadjoint.placeholder
from mpi4py import MPI

from ...errors import ModelError, SolveFailure
from ...fem import internals
from ...fem.forms import Parameter, terminals
from .foreign import as_array, like, meshes_kept, move, through_pyadjoint
from .program import Arrays, Run
from .reading import Reader, Unreadable, meshes_of, symbolic_parts

_ARRAYS_PER_SLOT = 5  # Its value, its tangent, its two adjoints, and a solve's multiplier.


class Replay(Protocol):
    """`value` takes all controls. Derivatives and directions are those of the random ones alone, in order."""

    def value(self, controls: Arrays, warm: bool = False) -> float: ...

    def gradient(self) -> list[np.ndarray]: ...

    def hessian_action(self, directions: Arrays) -> list[np.ndarray]:
        """Needs `gradient` to have run."""

    def sources(self) -> list[Parameter]:
        """The Constants that the user may still change."""

    def renew(self, memory: float) -> None:
        """Take up such a change, and keep no more than so many bytes."""

    def borrow(self, stack: ExitStack) -> bool:
        """Begin a session. False if what was computed in the last one is lost."""


def blocks_of(functional: Any) -> list[pyadjoint.Block]:
    """Up to the one that gives its value."""
    blocks = list(functional.tape.get_blocks()) if hasattr(functional, "tape") else []
    result = getattr(getattr(functional, "functional", None), "block_variable", None)
    ends = [index for index, block in enumerate(blocks) if any(each is result for each in block.get_outputs())]
    return blocks[: ends[0] + 1] if ends else blocks


def read(functional: pyadjoint.ReducedFunctional, random: Sequence[int], comm: MPI.Comm) -> tuple[Reader, int]:
    """With the slot of its value. `random` are the indices of the controls to differentiate by."""
    controls = [control.block_variable for control in functional.controls]
    reader = Reader(functional.tape, blocks_of(functional), controls, random, comm)
    return reader, reader.slot_of(functional.functional.block_variable)


def needs_pyadjoint(functional: Any) -> str | None:
    """Why the blocks alone do not give its value, if they do not."""
    defaults = inspect.signature(pyadjoint.ReducedFunctional).parameters
    has_callbacks = any(
        getattr(functional, name, None) is not x.default for name, x in defaults.items() if "_cb_" in name
    )
    if type(functional) is not pyadjoint.ReducedFunctional or has_callbacks:
        return "the functional has callbacks, or methods of its own"
    variables = (each for block in blocks_of(functional) for each in block.get_dependencies())
    has_placeholder = any(isinstance(each, pyadjoint.placeholder.Placeholder) for each in variables)
    return "the tape has a Placeholder" if has_placeholder else None


class CompiledReplay:
    def __init__(
        self, functional: pyadjoint.ReducedFunctional, reader: Reader, result: int, comm: MPI.Comm, memory: float
    ) -> None:
        self.tape = functional.tape
        self.reader = reader
        self.program = reader.program(result)
        self._scale = float(functional.scale)
        self._places = [as_array(mesh.coordinates) for mesh in reader.moving_meshes]
        holders = [reader.slots[node.output].holder for node in self.program.nodes]
        sizes = [
            each.function_space().dim() / comm.size for each in holders if isinstance(each, fd.Function | fd.Cofunction)
        ]
        self._bytes = 8 * _ARRAYS_PER_SLOT * sum(sizes)
        if self._bytes > memory and internals.is_checkpointed(self.tape):
            raise Unreadable("its values do not fit in memory without its checkpointing")
        self.taped_values = {slot: self._value_of(slot) for slot in reader.leaves}
        self._live = self._live_constants()
        self.program.fix(self.taped_values)
        self.run = Run(self.program)
        self._memory: float | None = None

    def _value_of(self, slot: int) -> np.ndarray:
        values = self.reader.taped(slot)
        if self.is_lost_mesh(slot):  # Right if the first move did nothing when it was taped, which `audit` tests.
            memory = self.reader.memory
            values = self.reader.taped(memory.own_slot(memory.first_write(self.reader.slots[slot].holder)))
        return self.reader.present(slot) if values is None else values

    def is_lost_mesh(self, slot: int) -> bool:
        holder = self.reader.slots[slot].holder
        return self.reader.slots[slot].is_lost and any(holder is each.coordinates for each in self.reader.moving_meshes)

    def _live_constants(self) -> dict[int, fd.Constant]:
        """By slot, those that have one value all along the tape. They follow the user's later changes."""
        slots = {index: slot.holder for index, slot in enumerate(self.reader.slots) if slot.readers}
        uses = Counter(id(holder) for holder in slots.values())
        return {
            index: holder
            for index, holder in slots.items()
            if isinstance(holder, fd.Constant) and uses[id(holder)] == 1 and self._is_final(index)
        }

    def _is_final(self, slot: int) -> bool:
        is_last = self.reader.slot_of(self.reader.slots[slot].holder) == slot
        return is_last and all(node.output != slot for node in self.program.nodes)

    def sources(self) -> list[Parameter]:
        return list(self._live.values())

    def renew(self, memory: float) -> None:
        self.program.fix({slot: as_array(constant) for slot, constant in self._live.items()})
        self.program.prepare(False)
        self.run = Run(self.program)
        self._memory = memory

    def borrow(self, stack: ExitStack) -> bool:
        # Blocks that found a mesh where it stood at the start use it as it is, and pyadjoint may have moved it since.
        stack.enter_context(meshes_kept(self.reader.moving_meshes))
        for mesh, coordinates in zip(self.reader.moving_meshes, self._places, strict=True):
            move(mesh, coordinates)
        for operation in self.program.operations:
            if operation.options:
                stack.enter_context(operation.options.inserted())
        return not any(each.is_foreign for each in self.program.operations)

    def value(self, controls: Arrays, warm: bool = False) -> float:
        value = self._scale * float(self.run.forward(controls, warm)[0])
        if self._memory is not None:  # Only now are the factors' sizes known.
            repeats = len(self.program.differentiated) > len({node.operation for node in self.program.differentiated})
            self.program.prepare(repeats and self._bytes + self.program.factor_bytes() <= self._memory)
            self._memory = None
        return value

    def gradient(self) -> list[np.ndarray]:
        return self.run.adjoint(np.array([self._scale]))

    def hessian_action(self, directions: Arrays) -> list[np.ndarray]:
        return self.run.second_order(self.run.tangents(directions), np.zeros(1))


class PyadjointReplay:
    """After each session the tape is replayed where it was, and its meshes are put back."""

    def __init__(self, functional: pyadjoint.ReducedFunctional, random: Sequence[int]) -> None:
        self._functional = functional
        self._random = random
        self._has_moved = False
        blocks = functional.tape.get_blocks() if hasattr(functional, "tape") else []
        self._meshes = list(dict.fromkeys(mesh for block in blocks for mesh in meshes_of(block)))

    def _objects(self, arrays: Arrays) -> Any:
        controls = self._functional.controls
        return controls.delist([like(each.control, values) for each, values in zip(controls, arrays, strict=True)])

    def _arrays(self, derivatives: Any) -> list[np.ndarray]:
        listed = derivatives if self._functional.controls.listed else [derivatives]
        return [as_array(listed[index]) for index in self._random]

    def sources(self) -> list[Parameter]:
        parts = [symbolic_parts(block) for block in blocks_of(self._functional)]
        return [each for each in terminals(parts) if isinstance(each, fd.Constant)]

    def renew(self, memory: float) -> None:
        """pyadjoint reads Constants as they are, and chooses its own storage."""

    def borrow(self, stack: ExitStack) -> bool:
        stack.enter_context(meshes_kept(self._meshes))
        before = [as_array(control.tape_value()) for control in self._functional.controls]
        if tape := getattr(self._functional, "tape", None):
            stack.callback(setattr, tape, "progress_bar", tape.progress_bar)
            tape.progress_bar = pyadjoint.Tape().progress_bar

        def put_back() -> None:
            if self._has_moved:
                self.value(before)
                self._has_moved = False

        stack.callback(put_back)
        return False

    def value(self, controls: Arrays, warm: bool = False) -> float:
        self._has_moved = True
        with through_pyadjoint():
            value = self._functional(self._objects(controls))
        if isinstance(value, complex):
            raise SolveFailure("a function on the tape left its domain")
        if not isinstance(value, float):
            raise ModelError(f"`reduced_functional` must return one number, not {type(value).__name__}.")
        return float(value)

    def gradient(self) -> list[np.ndarray]:
        with through_pyadjoint():
            return self._arrays(self._functional.derivative())

    def hessian_action(self, directions: Arrays) -> list[np.ndarray]:
        given = dict(zip(self._random, directions, strict=True))
        changes = [
            given[index] if index in given else np.zeros_like(as_array(control.control))
            for index, control in enumerate(self._functional.controls)
        ]
        with through_pyadjoint():
            return self._arrays(self._functional.hessian(self._objects(changes)))
