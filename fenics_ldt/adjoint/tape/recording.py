"""Taping one call of a user's step, and testing that it stands for all the others."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import firedrake as fd
import numpy as np
import pyadjoint

from ...errors import ModelError, SolveFailure
from ...fem.forms import Parameter, name_of
from ...fem.internals import owned_values, set_owned_values
from ...support import hashing
from . import audit
from .foreign import as_array
from .forms import Solve
from .program import Arrays, Run
from .reading import Reader, Unreadable, label_of

_AGREEMENT = 1e-3  # Of a step's change of the state. The user's solves may be loose.


class Recording:
    """`arguments` are the state, the force, the time and the step size. The last two may be stand-ins."""

    def __init__(self, step: Callable[[], object], arguments: list[Parameter], point: Arrays) -> None:
        self._step, self._arguments, self._comm = step, arguments, arguments[0].comm
        self._tape, self._reader = self._record(point)
        reader = self._reader
        if (result := reader.slot_of(arguments[0])) == reader.arguments[0]:
            raise ModelError(
                "`step` does not change `u` on the tape: end it with u.assign(...) or a solve for u, not with .dat."
            )
        try:
            self.program = reader.program(result)
        except Unreadable as reason:
            raise ModelError(f"`step` cannot be replayed, as {reason}: write it with plain solves.") from None
        for argument, name in zip(reader.arguments[:2], ("u", "force"), strict=True):
            if not reader.slots[argument].readers:
                raise ModelError(
                    f"The new state does not depend on `{name}` on the tape: write that Function in the forms."
                )
        audit.refuse_views(reader, self.program.active)
        self._written = [slot for slot in reader.leaves if id(reader.slots[slot].holder) in reader.written]
        taped = {slot: reader.taped(slot, self._tape) for slot in self._written}
        self.program.fix({slot: reader.present(slot) if values is None else values for slot, values in taped.items()})
        for node in self.program.nodes:
            if isinstance(node.operation, Solve) and node.inputs[-1] in self._written:
                node.operation.carries_guess = True

    def renew(self) -> None:
        """Take the present values of the `sources`."""
        self.program.fix(
            {slot: self._reader.present(slot) for slot in self._reader.leaves if slot not in self._written}
        )
        self.program.prepare(False)

    def sources(self) -> list[Parameter]:
        holders = [self._reader.slots[slot].holder for slot in self._reader.leaves if slot not in self._written]
        return [each for each in holders if isinstance(each, fd.Function | fd.Cofunction | fd.Constant)]

    @contextmanager
    def _at(self, point: Arrays) -> Iterator[None]:
        with ExitStack() as stack:
            for argument, values in zip(self._arguments, point, strict=True):
                stack.callback(set_owned_values, argument, owned_values(argument))
                stack.callback(setattr, argument, "block_variable", argument.block_variable)
                set_owned_values(argument, values)
            yield

    def _call(self) -> None:
        try:
            self._step()
        except fd.ConvergenceError as error:
            raise SolveFailure(f"`step` failed: {error}") from None

    def _record(self, point: Arrays) -> tuple[pyadjoint.Tape, Reader]:
        with self._at(point), pyadjoint.stop_annotating(), pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
            variables = [argument.create_block_variable() for argument in self._arguments]
            pyadjoint.continue_annotation()
            self._call()
        return tape, Reader(tape.get_blocks(), variables, 2, self._comm)

    def require_no_hidden_state(self, point: Arrays, other: Arrays) -> None:
        """A second call, at the `other` point, shows what the first left behind, and whether it does the same."""
        tape, reader = self._record(other)
        for slot in (each for each in self._written if self._reader.slots[each].readers):
            holder, kept = self._reader.slots[slot].holder, self.program.fixed[slot]
            if id(holder) not in reader.written:  # The step made it afresh.
                continue
            before = Run(self.program).forward(point)
            size = max(self._comm.allgather(np.abs(np.concatenate([[0.0], kept, as_array(holder)])).max())) or 1.0
            self.program.fix({slot: kept + 1e-2 * size * hashing.uniform(np.arange(len(kept)))})
            after = Run(self.program).forward(point)
            self.program.fix({slot: kept})
            if audit.differ(self._comm, before, after, 1e-9):
                raise ModelError(
                    f"`step` has hidden state: {self._reader.slots[slot].readers[0]} reads '{name_of(holder)}' as the "
                    "last call left it. Make that a field of a mixed `u`, or set it afresh in each call."
                )
        self._require_structure(tape, other)

    def _require_structure(self, tape: pyadjoint.Tape, point: Arrays) -> None:
        kinds = [[type(block) for block in each.get_blocks()] + [None] for each in (self._tape, tape)]
        for index in [index for index, pair in enumerate(zip(*kinds, strict=False)) if pair[0] is not pair[1]][:1]:
            block = (tape if kinds[1][index] else self._tape).get_blocks()[index]
            raise ModelError(
                f"`step` changes its own structure: at t = {point[2][0]:g}, it differs from its first call in "
                f"{label_of(block, index)}. Replace Python's branches and loops by UFL's conditional."
            )

    def require_agreement(self, point: Arrays, replayed: np.ndarray) -> None:
        """Whether the user's own call ends where the program did."""
        sources = self.sources()
        before = list(map(owned_values, sources))
        with self._at(point):
            self._call()
            own = owned_values(self._arguments[0])
        for source, values in zip(sources, before, strict=True):
            if audit.differ(self._comm, owned_values(source), values, 0.0):
                set_owned_values(source, values)
                raise ModelError(
                    f"`step` has hidden state: it changes '{name_of(source)}' off the tape. Change it by assign or "
                    "interpolate, as a function of `u`, `force`, `time` and `dt` alone."
                )
        if audit.differ(self._comm, own - point[0], replayed - point[0], _AGREEMENT) and audit.differ(
            self._comm, own, replayed, 1e-7
        ):
            self._require_structure(self._record(point)[0], point)
            raise ModelError(
                f"`step` does something else at t = {point[2][0]:g} than its tape does, so it has hidden state or "
                "changes its structure. Pass `time` and `dt`, write them in the forms rather than through float(), "
                "keep no counters and no branches, and tighten its solvers."
            )
