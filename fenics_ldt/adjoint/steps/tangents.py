"""The tangent sweep's states."""

from collections.abc import Callable

from ...linalg.block import Columns
from ..sweeps import Tables
from .linear import LinearStepper
from .stepper import Step


class Tangents:
    """Changes of the state along `direction`: by step and stage, or else for the present step alone."""

    def __init__(self, stepper: LinearStepper, steps: int) -> None:
        self.stepper = stepper
        self._columns = stepper.equation.workspace.columns
        self.direction: Tables = []
        self._by_step = self._all = [stepper.new_tangents() for _ in range(steps)]
        self.final = self._columns(stepper.width)
        self.second_adjoint = self._columns(stepper.width)
        self.snapshots: list[Columns] = []
        self.watch: Callable[[int, Columns], None] | None = None
        """Called with the tangent at the end of each step, with that time's index."""

    def stop_at(self, index: int) -> None:
        self._by_step = self._all[:index]

    def of_step(self, index: int) -> list[Columns]:
        return self._by_step[index % len(self._by_step)]

    def start(self, direction: Tables) -> Columns:
        self.direction = direction
        tangent = self._by_step[0][0]
        equation = self.stepper.equation
        tangent.zeroEntries()
        if equation.initial_noise:
            tangent.setArray(equation.initial_noise.field(direction[1][0]))
            equation.boundary.zero(tangent)
        return tangent

    def advance(self, index: int, step: Step) -> Columns:
        end = self._by_step[index + 1][0] if index + 1 < len(self._by_step) else self.final
        self.stepper.set_load(step, self.direction[0][index])
        self.stepper.tangent(step, self.of_step(index), end)
        if self.watch:
            self.watch(index + 1, end)
        return end

    def carry_over(self) -> None:
        """Make the end of the last step the start of the next, where they share their storage."""
        if len(self._by_step) == 1:
            self.final.copy(self._by_step[0][0])
