"""Taping one call of a user's step, and testing that it stands for all the others."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI

from ...errors import ModelError, SolveFailure, warn_accuracy
from ...fem.forms import Parameter, is_uniform, name_of
from ...fem.internals import fetch_halo, owned_values, set_owned_values
from ...fem.spaces import mesh_of
from ...support.parallel import largest, summed
from . import audit
from .foreign import as_array, meshes_kept
from .forms import Solve
from .program import Arrays, Record, Run
from .reading import Reader, Unreadable, label_of
from .unrecorded import REMEDY

_AGREEMENT = 1e-3  # Of a step's change of the state. The user's solves may be loose.
_ROUNDING = 1e-9  # Relative. Two evaluations of the same operations, with the same solutions, agree better.
_SOLVED = 1e-7  # Of the state. Firedrake's default tolerances leave differences below this.
_RESPONSE = 1e-2  # Of the change that a random target makes: how much of it the replay may miss.
_LOOSENESS = 10  # Times the difference between step and replay, which loose solves may also leave at another target.


class Recording:
    """The program's arguments are `u`, `force`, the random `targets` and the `clocks`, which are time and step size.

    A `force` of None, or a clock that `step` does not read, still has its place among them.
    """

    def __init__(
        self,
        step: Callable[[], object],
        u: fd.Function,
        force: fd.Function | None,
        targets: list[Parameter],
        clocks: list[Parameter],
        point: Arrays,
    ) -> None:
        self._step = step
        self._targets = targets
        self._taped_targets = point[2:-2]
        self._arguments = arguments = [
            u,
            fd.Function(u.function_space()) if force is None else force,
            *targets,
            *clocks,
        ]
        self._comm = arguments[0].comm
        self._meshes = list(dict.fromkeys(mesh_of(each.function_space()) for each in arguments[:2]))
        self._changed: str | None = None
        """A Function that `step` was seen to change off the tape."""
        self._has_warned = False
        self._tape, self._reader, _ = self._record(point)
        reader = self._reader
        if (result := reader.slot_of(arguments[0])) == reader.arguments[0]:
            raise ModelError(
                "`step` does not change `u` on the tape: end it with u.assign(...) or a solve for u, not with .dat."
            )
        for target in (each for each in targets if reader.memory.is_written(each)):
            raise ModelError(
                f"`step` writes to '{name_of(target)}', which `random` draws once: write to another Function, or make "
                "it a field of a mixed `u`, with u.sub(i) in `random`."
            )
        try:
            self.program = reader.program(result)
        except Unreadable as reason:
            raise ModelError(f"`step` cannot be replayed, as {reason}: write it with plain solves.") from None
        for argument, name in zip(reader.arguments, ["u"] if force is None else ["u", "force"], strict=False):
            if not reader.slots[argument].readers:
                raise ModelError(
                    f"The new state does not depend on `{name}` on the tape: write that Function in the forms, and "
                    f"change nothing off the tape. {REMEDY}"
                )
        audit.refuse_views(reader, self.program.active)
        self.folds = audit.Folds(reader)
        holders = {slot: reader.slots[slot].holder for slot in reader.leaves}
        self._written = [slot for slot, x in holders.items() if reader.memory.is_written(x) and not self._is_mesh(x)]
        taped = {slot: reader.taped(slot) for slot in self._written}
        self.program.fix({slot: reader.present(slot) if values is None else values for slot, values in taped.items()})
        for node in self.program.nodes:
            if isinstance(node.operation, Solve) and node.inputs[-1] in self._written:
                node.operation.carries_guess = True

    def _is_mesh(self, holder: object) -> bool:
        """Whether it holds the coordinates of a mesh that each call must put back."""
        columns = self._reader.memory.columns
        return any(columns(holder).keys() & columns(mesh.coordinates).keys() for mesh in self._meshes)

    def renew(self) -> None:
        """Take the present values of the `sources`."""
        self.program.fix(
            {slot: self._reader.present(slot) for slot in self._reader.leaves if slot not in self._written}
        )
        self.program.prepare(False)

    def read_targets(self) -> list[Parameter]:
        """Those on which the new state depends, by the tape."""
        pairs = zip(self._targets, self._reader.arguments[2:], strict=False)
        return [target for target, slot in pairs if self._reader.slots[slot].readers]

    def sources(self) -> list[Parameter]:
        holders = [self._reader.slots[slot].holder for slot in self._reader.leaves if slot not in self._written]
        return [each for each in holders if isinstance(each, fd.Function | fd.Cofunction | fd.Constant)]

    @contextmanager
    def _at(self, point: Arrays) -> Iterator[None]:
        with ExitStack() as stack, meshes_kept(self._meshes):
            for each in [*self._arguments, *self._meshes]:
                stack.callback(setattr, each, "block_variable", each.block_variable)
            for argument, values in zip(self._arguments, point, strict=True):
                stack.callback(set_owned_values, argument, owned_values(argument))
                set_owned_values(argument, values)
            for field in (each for each in [self._arguments[0], *self._targets] if not is_uniform(each)):
                fetch_halo(field)
            yield

    def _call(self) -> None:
        places = [owned_values(mesh.coordinates) for mesh in self._meshes]
        try:
            self._step()
        except fd.ConvergenceError as error:
            raise SolveFailure(f"`step` failed: {error}") from None
        except TypeError as error:
            if "DatView" not in str(error):
                raise
            raise ModelError(
                "`step` computes with u.sub(i) of a vector Function, which Firedrake cannot tape: read u[i], and "
                "write by u.interpolate(as_vector([...]))."
            ) from None
        for mesh, before in zip(self._meshes, places, strict=True):
            if audit.differ(self._comm, owned_values(mesh.coordinates), before, _ROUNDING):
                raise ModelError(
                    "`step` leaves the mesh moved, but the noise, the observables and the next step take it as it was "
                    "given. Keep the displacement as a field of `u`, move the mesh by it within the step, and end with "
                    "mesh.coordinates.assign(reference), where `reference` is a copy of the coordinates."
                )

    def _record(self, point: Arrays) -> tuple[pyadjoint.Tape, Reader, list[np.ndarray]]:
        """With the arguments' values at the end of the call."""
        with self._at(point), pyadjoint.stop_annotating(), pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
            variables = [each.create_block_variable() for each in [*self._arguments, *self._meshes]]
            pyadjoint.continue_annotation()
            self._call()
            ends = list(map(owned_values, self._arguments))
        differentiated = range(2 + len(self._targets))
        return (
            tape,
            Reader(tape, tape.get_blocks(), variables[: len(ends)], differentiated, self._comm, self._meshes),
            ends,
        )

    def require_no_hidden_state(self, point: Arrays, other: Arrays) -> None:
        """A second call, at the `other` point, shows what the first left behind, and whether it does the same."""
        tape, reader, ends = self._record(other)
        for slot in (each for each in self._written if self._reader.slots[each].readers):
            holder = self._reader.slots[slot].holder
            kept = self.program.fixed[slot]
            if not reader.memory.is_written(holder):  # The step made it afresh.
                continue
            size = largest(self._comm, float(np.abs(np.concatenate([[0.0], kept, as_array(holder)])).max()))
            if audit.matters(self.program, slot, point, size, self._comm):
                raise ModelError(
                    f"`step` has hidden state: {self._reader.slots[slot].readers[0]} reads '{name_of(holder)}' as the "
                    "last call left it. Make that a field of a mixed `u`, or set it afresh in each call."
                )
        self._require_structure(tape, other)
        self._changed = self._changed_off_the_tape(reader, other, ends)

    def _changed_off_the_tape(self, reader: Reader, point: Arrays, ends: Arrays) -> str | None:
        """Replay a call with its own solutions, which leaves only rounding, and compare what each Function ends as."""
        reader.slot_of(self._arguments[0])
        outlines = [[(step.inputs, step.output) for step in each.steps.values()] for each in (reader, self._reader)]
        if outlines[0] != outlines[1]:
            return None
        values = {**self.program.constants(), **dict(zip(self.program.arguments, point, strict=True))}
        for node in self.program.nodes:
            is_solved = isinstance(node.operation, Solve) or node.operation.is_foreign
            taped = reader.taped(node.output) if is_solved else None
            inputs = [values[slot] for slot in node.inputs]
            values[node.output] = node.operation.value(Record(inputs)) if taped is None else taped
        end_of = {id(argument): end for argument, end in zip(self._arguments, ends, strict=True)}
        for slot in [*self.program.arguments[:2], *(node.output for node in self.program.nodes)]:
            holder = reader.slots[slot].holder
            if isinstance(holder, fd.Function | fd.Cofunction) and not self._is_mesh(holder):
                owner = next((x for x in self._arguments[:2] if _overlap(reader, x, holder)), holder)
                if (last := reader.slot_of(owner)) in values:
                    end = end_of.get(id(owner), as_array(owner))
                    places = reader.memory.columns(owner).values()
                    if any(_departs(self._comm, end, values[last], place) for place in places):
                        return name_of(owner)
        return None

    def _require_structure(self, tape: pyadjoint.Tape, point: Arrays) -> None:
        kinds = [[type(block) for block in each.get_blocks()] + [None] for each in (self._tape, tape)]
        for index in [index for index, pair in enumerate(zip(*kinds, strict=False)) if pair[0] is not pair[1]][:1]:
            block = (tape if kinds[1][index] else self._tape).get_blocks()[index]
            raise ModelError(
                f"`step` changes its own structure: at t = {point[-2][0]:g}, it differs from its first call in "
                f"{label_of(block, index)}. Replace Python's branches and loops by UFL's conditional."
            )

    def _own_step(self, point: Arrays) -> np.ndarray:
        """Where the user's own call ends. It must leave all that it only reads as it was."""
        with self._at(point):
            sources = [*self.sources(), *self._targets]
            before = list(map(owned_values, sources))
            self._call()
            for source, values in zip(sources, before, strict=True):
                if audit.differ(self._comm, owned_values(source), values, 0.0):
                    set_owned_values(source, values)
                    raise ModelError(
                        f"`step` has hidden state: it changes '{name_of(source)}' off the tape. Change it by assign or "
                        "interpolate, as a function of `u`, `force`, `time` and `dt` alone."
                    )
            return owned_values(self._arguments[0])

    def require_response_to_targets(self, point: Arrays) -> None:
        """Move each target alone from its taped value to that at `point`. The replay must change as `step` does.

        This finds a target that is read off the tape, even if its effect on one step is below `_AGREEMENT`.
        """
        if not self._targets:
            return
        taped = [*point[:2], *self._taped_targets, *point[-2:]]
        own = self._own_step(taped)
        replayed = Run(self.program).forward(taped)
        floor = _LOOSENESS * _norm(self._comm, own - replayed) + _SOLVED * _norm(self._comm, own)
        for index, target in enumerate(self._targets, start=2):
            moved = [*taped[:index], point[index], *taped[index + 1 :]]
            own_change = self._own_step(moved) - own
            change = Run(self.program).forward(moved) - replayed
            if _norm(self._comm, own_change - change) > _RESPONSE * _norm(self._comm, own_change) + floor:
                raise ModelError(
                    f"`step` follows the random '{name_of(target)}' otherwise than its tape does. Write it in the "
                    "forms, and not through float() or .dat. Keep no matrix or load that was assembled from it, as "
                    "`constant_jacobian` does, and tighten the solvers."
                )

    def require_agreement(self, point: Arrays, replayed: np.ndarray) -> None:
        """Whether the user's own call ends where the program did."""
        own = self._own_step(point)
        cause = f"it changes '{self._changed}' off the tape, as by bc.apply, bc.zero, a `subset` or .dat. {REMEDY}"
        if audit.differ(self._comm, own - point[0], replayed - point[0], _AGREEMENT) and audit.differ(
            self._comm, own, replayed, _SOLVED
        ):
            self._require_structure(self._record(point)[0], point)
            self.require_response_to_targets(point)
            if self._changed:
                raise ModelError(f"`step` does something else at t = {point[-2][0]:g} than its tape does: {cause}")
            raise ModelError(
                f"`step` does something else at t = {point[-2][0]:g} than its tape does, so it has hidden state or "
                "changes its structure. Pass `time` and `dt`, write them in the forms rather than through float(), "
                "keep no counters and no branches, and tighten its solvers."
            )
        places = self._reader.memory.columns(self._arguments[0]).values()
        if self._changed and not self._has_warned and any(_departs(self._comm, own, replayed, x) for x in places):
            self._has_warned = True
            warn_accuracy(f"The replay of `step` leaves out a small part of what it does: {cause}")


def _norm(comm: MPI.Comm, values: np.ndarray) -> float:
    return summed(comm, float(values @ values)) ** 0.5


def _overlap(reader: Reader, first: Parameter, second: Parameter) -> bool:
    return bool(reader.memory.columns(first).keys() & reader.memory.columns(second).keys())


def _departs(comm: MPI.Comm, first: np.ndarray, second: np.ndarray, place: slice) -> bool:
    """Whether a column differs by more than rounding. Each has its own scale, unless it is itself only rounding."""
    error, own, whole = summed(
        comm, np.array([np.sum((first - second)[place] ** 2), np.sum(first[place] ** 2), np.sum(first**2)])
    )
    return bool(error > max(_ROUNDING**2 * own, _ROUNDING**3 * whole))
