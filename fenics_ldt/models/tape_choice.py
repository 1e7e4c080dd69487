"""Which replay of a tape to trust, and at which values its controls were taped."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any
from weakref import WeakSet

import numpy as np
import pyadjoint
from mpi4py import MPI

from ..adjoint.tape import audit
from ..adjoint.tape.foreign import as_array
from ..adjoint.tape.reading import Reader, Unreadable
from ..adjoint.tape.replay import CompiledReplay, PyadjointReplay, Replay, needs_pyadjoint, read
from ..errors import ModelError, SolveFailure, warn_accuracy
from ..support.progress import report

_CONFIRMED: WeakSet[Any] = WeakSet()
"""Functionals that once gave their taped value. If they no longer do, the user has changed a Constant since."""


class TapeChoice:
    """`given` are the controls' values when they were taped, and `last` those of the functional's last call."""

    def __init__(self, functional: Any, random: Sequence[int], comm: MPI.Comm, memory: float) -> None:
        self._functional = functional
        self._random = random
        self._comm = comm
        self.last = [as_array(control.tape_value()) for control in functional.controls]
        is_intact = [control.control.block_variable is control.block_variable for control in functional.controls]
        pairs = zip(functional.controls, self.last, is_intact, strict=True)
        self.given = [as_array(control.control) if intact else last for control, last, intact in pairs]
        self._may_be_lost = not all(is_intact) and hasattr(functional, "tape") and functional.tape.recompute_count > 0
        taped = getattr(functional, "functional", None)
        self._taped = float(taped) * functional.scale if isinstance(taped, float) else None
        if taped is not None and not isinstance(taped, float) and type(functional) is pyadjoint.ReducedFunctional:
            raise ModelError(f"`reduced_functional` must return one number, not {type(taped).__name__}.")
        self._read_tape: tuple[Reader, int] | None = None
        self.compiled: CompiledReplay | None = None
        """If the blocks can be compiled. It serves to test the tape, even where pyadjoint must replay it."""
        self.replay = self._choose(memory)
        _CONFIRMED.add(functional)

    def _reproduces(self, replay: Replay) -> bool:
        """Whether it gives the taped value, at the controls' present values or else at the tape's."""
        if self._taped is None:
            return True
        with ExitStack() as stack:
            replay.borrow(stack)
            for point in (self.given, self.last):
                with suppress(SolveFailure):
                    self._found = replay.value(point)
                    error = abs(self._found - self._taped)
                    if error <= audit.AGREEMENT * abs(self._taped) or error <= self._rounding(replay, point):
                        self.given = point
                        return True
        return False

    def _rounding(self, replay: Replay, point: list[np.ndarray]) -> float:
        """A value that cancels to nearly nothing is measured by how much the controls move it."""
        return audit.AGREEMENT / audit.NUDGE * abs(replay.value(audit.nearby(point, self._comm)) - self._found)

    def _compile(self, memory: float) -> CompiledReplay:
        self._read_tape = read(self._functional, self._random, self._comm)
        self.compiled = CompiledReplay(self._functional, *self._read_tape, self._comm, memory)
        return self.compiled

    def _choose(self, memory: float) -> Replay:
        self._found = np.nan
        if reason := needs_pyadjoint(self._functional):
            if isinstance(self._functional, pyadjoint.ReducedFunctional) and self._taped is not None:
                with suppress(Unreadable, ModelError):
                    self._compile(memory)
            return self._by_pyadjoint(reason, "")
        try:
            compiled = self._compile(memory)
        except Unreadable as obstacle:
            return self._by_pyadjoint(str(obstacle), "")
        audit.refuse_views(compiled.reader, compiled.program.active)
        with ExitStack() as stack:
            compiled.borrow(stack)
            audit.refuse_lost_values(compiled, self.given, self._comm)
        if not self._reproduces(compiled) and self._functional not in _CONFIRMED:
            with ExitStack() as stack:
                compiled.borrow(stack)
                nodes = audit.mismatches(compiled, self._comm)
            if self._may_be_lost and not nodes:
                self._warn_of_lost_values()
            elif audit.is_one_change_of_constants(compiled, nodes):
                warn_accuracy(
                    f"{nodes[0].label} no longer gives its taped value. This is taken for a change of its Constants "
                    "after the taping, so their present values count everywhere. Tape again to be sure."
                )
            else:
                return self._by_pyadjoint("compiled, it does not give its taped value", nodes[0].label if nodes else "")
        audit.inspect_controls(compiled, self._functional)
        audit.warn_of_frozen_functions(compiled, self._comm)
        return compiled

    def _warn_of_lost_values(self) -> None:
        warn_accuracy(
            "The functional was called since it was taped, and the script has overwritten a control. So the tape "
            "cannot be checked against its taped value, and the default mean is that of the last call: pass `mean`."
        )

    def _by_pyadjoint(self, reason: str, suspect: str) -> Replay:
        replay = PyadjointReplay(self._functional, self._random)
        audit.refuse_reassigned_constants(self._functional, reason)
        if not self._reproduces(replay) and self._functional not in _CONFIRMED:
            if not self._may_be_lost or suspect:
                raise ModelError(
                    f"The tape replays to {self._found:.9g}, but the script computed {self._taped:.9g}, so it did "
                    f"something that is not on the tape{suspect and f', in or before {suspect}'}. Make every change "
                    "while annotating, by assign, interpolate or solve, with no `subset`, `.dat` or float()."
                )
            self._warn_of_lost_values()
        if self._read_tape:
            audit.refuse_gaps(*self._read_tape, reason)
        report(f"pyadjoint replays this tape, as {reason}")
        return replay
