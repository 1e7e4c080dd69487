"""Any other block, through pyadjoint's own methods, and the conversions between its objects and arrays."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

from ...errors import SolveFailure
from ...fem.internals import owned_values, set_owned_values, taped_object
from ...fem.spaces import Mesh
from ...support.parallel import on_any_rank
from .program import Operation, Partial, Record

ARRAY_LIKE = fd.Function | fd.Cofunction | fd.Constant | float | np.ndarray


def as_array(value: Any) -> np.ndarray:
    if isinstance(value, fd.Function | fd.Cofunction | fd.Constant):
        return owned_values(value)
    return np.array(value, dtype=float).ravel()


def like(template: Any, values: np.ndarray, is_dual: bool = False) -> Any:
    if isinstance(template, fd.Function | fd.Cofunction):
        space = template.function_space()
        return set_owned_values(fd.Function(space.dual() if is_dual else space, name=template.name()), values)
    if isinstance(template, fd.Constant):
        return fd.Constant(values.reshape(template.ufl_shape))
    if isinstance(template, np.ndarray):
        return pyadjoint.create_overloaded_object(values.reshape(template.shape).copy())
    return pyadjoint.AdjFloat(values[0])


def _is_wanted(record: logging.LogRecord) -> bool:
    return "pyadjoint" not in record.pathname


@contextmanager
def meshes_kept(meshes: Iterable[Mesh]) -> Iterator[None]:
    """Put them back afterwards. Whenever pyadjoint reads a mesh, it moves it to where the tape has it."""
    with ExitStack() as stack:
        for mesh in meshes:
            stack.callback(move, mesh, owned_values(mesh.coordinates))
        yield


def move(mesh: Mesh, coordinates: np.ndarray) -> None:
    """A write makes Firedrake drop what it knows of the mesh's points, so there is none without need."""
    if on_any_rank(mesh.comm, not np.array_equal(owned_values(mesh.coordinates), coordinates)):
        set_owned_values(mesh.coordinates, coordinates)


@contextmanager
def through_pyadjoint() -> Iterator[None]:
    """Its failures become ours. It logs to the root logger, which would also get a handler that repeats our log."""
    root = logging.getLogger()
    handler = logging.NullHandler()
    root.addHandler(handler)
    root.addFilter(_is_wanted)
    try:
        yield
    except (fd.ConvergenceError, ArithmeticError) as error:
        raise SolveFailure(f"a solve on the tape failed: {error}") from None
    except (ValueError, TypeError) as error:
        if "math domain" not in str(error) and "complex" not in str(error):
            raise
        raise SolveFailure("a function on the tape left its domain") from None
    finally:
        root.removeHandler(handler)
        root.removeFilter(_is_wanted)


class Foreign(Operation):
    """Its inputs are the values of `variables` and then of `constants`. Its outputs lie end to end."""

    is_foreign = True

    def __init__(
        self, block: pyadjoint.Block, variables: Sequence[Any], constants: Sequence[fd.Constant], active: Sequence[bool]
    ) -> None:
        self._block = block
        self._variables = variables
        self._constants = constants
        self._active = active
        self._outputs = block.get_outputs()
        self._meshes = [
            each for each in map(taped_object, block.get_dependencies()) if isinstance(each, fd.MeshGeometry)
        ]
        ends = np.cumsum([0, *(len(as_array(taped_object(each))) for each in self._outputs)]).tolist()
        self.places = [slice(*ends[index : index + 2]) for index in range(len(self._outputs))]

    @contextmanager
    def _at(self, record: Record, is_solved: bool = True) -> Iterator[None]:
        """The tape is left as it was."""
        with ExitStack() as stack, meshes_kept(self._meshes), through_pyadjoint():
            if pyadjoint.get_working_tape() is None:  # As it is without firedrake.adjoint. A solver's block reads it.
                stack.enter_context(pyadjoint.set_working_tape())
            for variable in [*self._block.get_dependencies(), *self._outputs]:
                stack.callback(vars(variable).update, dict(vars(variable)))
                variable.reset_variables(("adjoint", "tlm", "hessian"))
                variable.is_control_dependent = variable.is_control = False
            for variable, values, is_active in zip(self._variables, record.inputs, self._active, strict=False):
                variable.checkpoint = like(taped_object(variable), values)
                variable.is_control_dependent = is_active
            for constant, values in zip(self._constants, record.inputs[len(self._variables) :], strict=True):
                stack.callback(set_owned_values, constant, owned_values(constant))
                set_owned_values(constant, values)
            for variable, place in zip(self._outputs, self.places, strict=True):
                variable.checkpoint = like(taped_object(variable), record.output[place]) if is_solved else None
                variable.is_control_dependent = True
            yield

    def _give(self, name: str, arrays: Partial) -> None:
        for variable, values in zip(self._variables, arrays, strict=False):
            setattr(variable, name, None if values is None else like(taped_object(variable), values))

    def _give_outputs(self, name: str, values: np.ndarray) -> None:
        for variable, place in zip(self._outputs, self.places, strict=True):
            setattr(variable, name, like(taped_object(variable), values[place], is_dual=name != "tlm_value"))

    def _taken(self, name: str, record: Record) -> Partial:
        found = [getattr(variable, name) for variable in self._variables] + [None] * len(self._constants)
        return [
            _or_zeros(value, len(values)) if is_active else None
            for value, values, is_active in zip(found, record.inputs, self._active, strict=True)
        ]

    def value(self, record: Record) -> np.ndarray:
        with self._at(record, is_solved=False):
            self._block.reset()
            self._block.recompute()
            return np.concatenate([as_array(each.saved_output) for each in self._outputs])

    def tangent(self, record: Record, changes: Partial) -> np.ndarray:
        with self._at(record):
            self._give("tlm_value", changes)
            self._block.evaluate_tlm(markings=True)
            pairs = zip(self._outputs, self.places, strict=True)
            return np.concatenate([_or_zeros(each.tlm_value, place.stop - place.start) for each, place in pairs])

    def adjoint(self, record: Record, covector: np.ndarray, keep: bool = False) -> Partial:
        with self._at(record):
            self._give_outputs("adj_value", covector)
            self._block.evaluate_adj(markings=True)
            return self._taken("adj_value", record)

    def second_order(
        self, record: Record, changes: Partial, change: np.ndarray, covector: np.ndarray, second: np.ndarray
    ) -> Partial:
        self.adjoint(record, covector)  # A block may keep its adjoint solution, and serves all steps.
        with self._at(record):
            self._give("tlm_value", changes)
            for name, values in (("tlm_value", change), ("adj_value", covector), ("hessian_value", second)):
                self._give_outputs(name, values)
            self._block.evaluate_hessian(markings=True)
            return self._taken("hessian_value", record)

    def is_additive(self, indices: Sequence[int], varying: Sequence[int]) -> bool:
        return False


def _or_zeros(value: Any, size: int) -> np.ndarray:
    is_zero = value is None or (isinstance(value, int | float) and value == 0)
    return np.zeros(size) if is_zero else as_array(value)
