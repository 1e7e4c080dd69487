"""A tape as a straight-line program on arrays, with its tangent, adjoint and second-order adjoint.

These are algorithmic differentiation's forward, reverse and forward-over-reverse modes (Griewank and Walther, 2008).

A slot holds this rank's entries of a field, or all entries of a number or Constant. So do its tangent and its adjoint.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ...support.options import Options
from ..balance import Balance

Arrays: TypeAlias = Sequence[np.ndarray]
Partial: TypeAlias = Sequence[Any]
"""Arrays, with None for the inputs that are not differentiated."""


@dataclass(slots=True)
class Record:
    """One evaluation of an operation."""

    inputs: Arrays
    earlier: np.ndarray | None = None
    """The output at a nearby point."""
    output: np.ndarray = field(init=False)
    solver: Any = None
    is_linearised: bool = False
    multipliers: Any = None


class Operation(ABC):
    """A function of arrays. Blocks that repeat share one, so all that differs between them is in their `Record`."""

    options: Options | None = None
    balance: Balance | None = None
    is_foreign = False

    @abstractmethod
    def value(self, record: Record) -> np.ndarray: ...

    @abstractmethod
    def tangent(self, record: Record, changes: Partial) -> np.ndarray: ...

    @abstractmethod
    def adjoint(self, record: Record, covector: np.ndarray, keep: bool = False) -> Partial:
        """With `keep`, it is the adjoint that `second_order` differentiates."""

    def second_order(
        self, record: Record, changes: Partial, change: np.ndarray, covector: np.ndarray, second: np.ndarray
    ) -> Partial:
        """The change of `adjoint`, as the inputs, the output and the covector change. This serves a linear one."""
        return self.adjoint(record, second)

    def is_additive(self, indices: Sequence[int], varying: Sequence[int]) -> bool:
        """Whether the derivatives by these inputs depend on none of the `varying` ones."""
        return True

    def factor_bytes(self) -> float:
        """What a record would keep beside arrays."""
        return 0.0

    def prepare(self, keeps_factors: bool) -> None:  # noqa: B027
        """Forget earlier evaluations."""


@dataclass
class Node:
    operation: Operation
    inputs: list[int]
    output: int
    label: str
    """For messages."""


class Program:
    """`nodes` compute the slot `result` from the `fixed` slots and the `arguments`. `active` slots have derivatives."""

    def __init__(
        self, nodes: list[Node], fixed: Mapping[int, np.ndarray], arguments: list[int], active: set[int], result: int
    ) -> None:
        self.all_nodes = nodes
        self.arguments = arguments
        self.active = active
        self.active_arguments = [slot for slot in arguments if slot in active]
        self.result = result
        varying = set(arguments)
        for node in nodes:
            varying |= {node.output} if varying.intersection(node.inputs) else set()
        self.nodes = [node for node in nodes if node.output in varying]
        self.differentiated = [node for node in nodes if node.output in active]
        self._constant_nodes = [node for node in nodes if node.output not in varying]
        self.operations = list(dict.fromkeys(node.operation for node in nodes))
        self.fixed = dict(fixed)
        self._constants: dict[int, np.ndarray] | None = None

    def fix(self, values: Mapping[int, np.ndarray]) -> None:
        self.fixed.update(values)
        self._constants = None

    def constants(self) -> dict[int, np.ndarray]:
        """The fixed slots, and all that follows from them alone."""
        if self._constants is None:
            values = dict(self.fixed)
            for node in (each for each in self._constant_nodes if each.output not in self.fixed):
                values[node.output] = node.operation.value(Record([values[slot] for slot in node.inputs]))
            self._constants = values
        return self._constants

    def prepare(self, keeps_factors: bool) -> None:
        for operation in self.operations:
            operation.prepare(keeps_factors)

    def balances(self) -> list[Balance]:
        return [operation.balance for operation in self.operations if operation.balance]

    def factor_bytes(self) -> float:
        return sum(node.operation.factor_bytes() for node in self.differentiated)

    def is_additive(self, argument: int, other: int) -> bool:
        """Whether an argument is only ever added to what the other gives, as a force is. The rest count as fixed."""
        own = {self.arguments[argument]}
        varying = {self.arguments[argument], self.arguments[other]}
        for node in self.differentiated:
            indices = [index for index, slot in enumerate(node.inputs) if slot in own]
            varying_indices = [index for index, slot in enumerate(node.inputs) if slot in varying]
            if indices and not node.operation.is_additive(indices, varying_indices):
                return False
            if indices and indices == varying_indices:
                own.add(node.output)
            if varying_indices:
                varying.add(node.output)
        return True


class Run:
    """A program at one point."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.values: dict[int, np.ndarray] = {}
        self.records: dict[int, Record] = {}
        self.covectors: dict[int, np.ndarray] = {}

    def forward(self, arguments: Arrays, warm: bool = False) -> np.ndarray:
        """`warm` says that the point is near the last. The arrays must not change while they are in use."""
        program = self.program
        records = self.records
        self.values = values = {**program.constants(), **dict(zip(program.arguments, arguments, strict=True))}
        for node in program.nodes:
            record = Record([values[slot] for slot in node.inputs])
            if old := records.pop(node.output, None):
                record.solver = old.solver
                record.earlier = old.output if warm else None
            values[node.output] = record.output = node.operation.value(record)
            records[node.output] = record
        return values[program.result]

    def tangents(self, directions: Arrays) -> dict[int, np.ndarray]:
        """Of all active slots, from those of the active arguments."""
        changes = dict(zip(self.program.active_arguments, directions, strict=True))
        for node in self.program.differentiated:
            changes[node.output] = node.operation.tangent(
                self.records[node.output], list(map(changes.get, node.inputs))
            )
        changes.setdefault(self.program.result, np.zeros_like(self.values[self.program.result]))
        return changes

    def adjoint(self, covector: np.ndarray, keep: bool = True) -> list[np.ndarray]:
        """By the active arguments."""
        covectors = {self.program.result: covector}
        for node in reversed(self.program.differentiated):
            if node.output in covectors:
                _add(covectors, node, node.operation.adjoint(self.records[node.output], covectors[node.output], keep))
        if keep:
            self.covectors = covectors
        return self.by_argument(covectors)

    def second_order(self, changes: Mapping[int, np.ndarray], second: np.ndarray) -> list[np.ndarray]:
        """The change of `adjoint`, given the `tangents` and the change of its covector."""
        seconds = {self.program.result: second}
        for node in reversed(self.program.differentiated):
            if (slot := node.output) in self.covectors:
                point = self.records[slot], list(map(changes.get, node.inputs)), changes[slot], self.covectors[slot]
                _add(seconds, node, node.operation.second_order(*point, seconds.pop(slot)))
        return self.by_argument(seconds)

    def by_argument(self, covectors: Mapping[int, np.ndarray]) -> list[np.ndarray]:
        slots = self.program.active_arguments
        return [covectors[slot] if slot in covectors else np.zeros_like(self.values[slot]) for slot in slots]


def _add(covectors: dict[int, np.ndarray], node: Node, parts: Partial) -> None:
    for slot, part in zip(node.inputs, parts, strict=True):
        if part is not None:
            covectors[slot] = covectors[slot] + part if slot in covectors else part
