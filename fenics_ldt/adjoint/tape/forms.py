"""Operations on UFL: assembly, interpolation and solves. Each derives its forms once, in copies of its inputs."""

from collections.abc import Sequence
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from ...fem import internals
from ...fem.boundary import Boundary
from ...fem.direct import BYTES_PER_ENTRY
from ...fem.forms import Parameter, holds, holds_any, is_uniform
from ...fem.kernels import VectorKernel, Workspace
from ...fem.multigrid import MultigridSolver
from ...fem.nodal import NodalData, NodalDependence
from ...fem.solvers import MatrixSolver, Solver
from ...fem.spaces import Space
from ...fem.terms import FormQuantity
from ...fem.variables import Symbolic, Variables, directional
from ...support.options import Options
from ...support.parallel import largest, on_any_rank
from ..implicit import ImplicitPart, SolverHints
from ..steady import SteadyEquation
from ..steps.storage import SOLVER_BYTES
from .program import Operation, Partial, Record


class _Symbolic(Operation):
    """The leading inputs of its records are the values of `terminals`."""

    _source: Symbolic

    def __init__(
        self, space: Space, terminals: Sequence[Parameter], active: Sequence[bool], unknown: fd.Function | None = None
    ) -> None:
        self._workspace = Workspace(space, None, unknown, terminals)
        self._copies = list(self._workspace.copies.values())
        self._active = active
        self._indices = [index for index in range(len(terminals)) if active[index]]
        self._variables = Variables([self._copies[index] for index in self._indices], self._workspace)
        self._writers = [
            partial(internals.set_owned_values, each) if is_uniform(each) else internals.writer(each)
            for each in self._copies
        ]
        self._loaded: list[np.ndarray | None] = [None] * len(terminals)

    def _load(self, record: Record) -> list[int]:
        """Returns the inputs that are other arrays than the last time."""
        changed = [index for index, last in enumerate(self._loaded) if last is not record.inputs[index]]
        for index in changed:
            self._loaded[index] = record.inputs[index]
            self._writers[index](record.inputs[index])
        return changed

    def _set_tangent(self, changes: Partial) -> None:
        self._variables.set_tangent(np.concatenate([[], *(changes[index] for index in self._indices)]))

    def _split(self, gradient: np.ndarray) -> list[np.ndarray | None]:
        parts: list[np.ndarray | None] = [None] * len(self._active)
        for index, place in zip(self._indices, self._variables.places, strict=True):
            parts[index] = gradient[place]
        return parts

    def is_additive(self, indices: Sequence[int], varying: Sequence[int]) -> bool:
        copies = [self._copies[index] for index in indices if index < len(self._copies)]
        derivatives = [directional(self._source, copy, _like(copy)) for copy in copies]
        others = [self._copies[index] for index in varying if index < len(self._copies)]
        return not holds_any(derivatives, [*others, self._workspace.state.function])


def _like(terminal: Parameter) -> Parameter:
    return fd.Constant(np.ones(terminal.ufl_shape)) if is_uniform(terminal) else fd.Function(terminal.function_space())


class Assembly(_Symbolic):
    """Of a 0-form, for which `space` is any on its mesh, or of a 1-form on `space`."""

    def __init__(self, form: ufl.Form, space: Space, terminals: Sequence[Parameter], active: Sequence[bool]) -> None:
        super().__init__(space, terminals, active)
        self._source = self._workspace.own(form)
        self._dependence = self._variables.dependence(self._source)
        self._no_state = self._workspace.vector()
        self._functional = None if form.arguments() else FormQuantity(self._source, self._workspace)
        self._kernel = VectorKernel(self._source)

    def value(self, record: Record) -> np.ndarray:
        self._load(record)
        if self._functional:
            return np.array([self._functional.value(self._no_state, 0.0)])
        return self._kernel.array().copy()

    def _gradient(self, record: Record) -> np.ndarray:
        """Of a 0-form."""
        if record.multipliers is None:
            self._load(record)
            record.multipliers = self._dependence.parameter_gradient()
        return record.multipliers

    def tangent(self, record: Record, changes: Partial) -> np.ndarray:
        self._set_tangent(changes)
        if self._functional:
            return np.array([self._variables.dot(self._gradient(record), self._variables.direction)])
        self._load(record)
        kernel = self._dependence.tangent
        return np.zeros_like(record.output) if kernel.form is None else kernel.array().copy()

    def _pull_back(self, record: Record, covector: np.ndarray) -> np.ndarray:
        if self._functional:
            return covector[0] * self._gradient(record)
        self._load(record)
        self._workspace.adjoint.set_array(covector)
        return self._dependence.parameter_gradient()

    def adjoint(self, record: Record, covector: np.ndarray, keep: bool = False) -> Partial:
        return self._split(self._pull_back(record, covector))

    def second_order(
        self, record: Record, changes: Partial, change: np.ndarray, covector: np.ndarray, second: np.ndarray
    ) -> Partial:
        rows = self._pull_back(record, second)
        self._load(record)
        self._set_tangent(changes)
        if self._functional:
            return self._split(rows + covector[0] * self._dependence.curvature())
        self._workspace.adjoint.set_array(covector)
        return self._split(rows + self._dependence.curvature())


class Interpolation(_Symbolic):
    def __init__(self, expression: Expr, space: Space, terminals: Sequence[Parameter], active: Sequence[bool]) -> None:
        super().__init__(space, terminals, active)
        self._source = self._workspace.own(expression)
        self._data = NodalData(self._source, space)
        self._dependence = NodalDependence(self._data, self._variables)

    def value(self, record: Record) -> np.ndarray:
        self._load(record)
        return self._data.values()

    def tangent(self, record: Record, changes: Partial) -> np.ndarray:
        self._load(record)
        self._set_tangent(changes)
        return self._dependence.tangent()

    def adjoint(self, record: Record, covector: np.ndarray, keep: bool = False) -> Partial:
        self._load(record)
        return self._split(self._dependence.parameter_gradient(covector))

    def second_order(
        self, record: Record, changes: Partial, change: np.ndarray, covector: np.ndarray, second: np.ndarray
    ) -> Partial:
        self._load(record)
        self._set_tangent(changes)
        return self._split(self._dependence.parameter_gradient(second) + self._dependence.curvature(covector))


class Solve(_Symbolic):
    """residual(unknown) = sum_k weights_k load_k. The inputs are the terminals, the assembled loads, and the guess."""

    options: Options

    def __init__(
        self,
        residual: ufl.Form,
        unknown: fd.Function,
        bcs: Sequence[fd.DirichletBC],
        weights: Sequence[float],
        terminals: Sequence[Parameter],
        active: Sequence[bool],
        options: Options,
        hints: SolverHints,
    ) -> None:
        super().__init__(unknown.function_space(), terminals, active, unknown)
        workspace = self._workspace
        self.options = options
        self._source = workspace.own(residual)
        boundary = Boundary(bcs, workspace)
        self._loads = list(enumerate(weights, start=len(terminals)))
        self._implicit = ImplicitPart(None, self._source, workspace, boundary, options, hints, len(workspace.space) > 1)
        self.balance = self._implicit.balance
        self._equation = SteadyEquation(self._implicit, boundary, self._variables)
        values = [internals.boundary_value(bc) for bc in boundary.bcs]
        self._in_boundary = {index for index, copy in enumerate(self._copies) if holds(values, copy)}
        self._implicit.is_constant &= not holds_any(self._implicit.bilinear, self._variables.members)
        in_matrix = [index for index, copy in enumerate(self._copies) if holds(self._implicit.bilinear, copy)]
        self._in_constant_matrix: dict[int, np.ndarray | None] = dict.fromkeys(in_matrix * self._implicit.is_constant)
        self._version = 0
        self._implicit.version = lambda: self._version
        self._state, self._rhs, self._out, self._other, self._adjoint = (workspace.vector() for _ in range(5))
        self.carries_guess = False
        """Whether the last solution is the next guess, as in a time step that is called again and again."""
        self.prepare(False)

    def prepare(self, keeps_factors: bool) -> None:
        self._keeps_factors = keeps_factors and self._implicit.can_keep
        self._last: np.ndarray | None = None
        self._shared: tuple[Record, Solver] | None = None
        self._implicit.forget()

    def _load(self, record: Record) -> list[int]:
        changed = super()._load(record)
        self._workspace.draws += not self._in_boundary.isdisjoint(changed)
        for index in (each for each in changed if each in self._in_constant_matrix):
            known = self._in_constant_matrix[index]
            self._in_constant_matrix[index] = record.inputs[index]
            self._version += on_any_rank(self._workspace.comm, not np.array_equal(known, record.inputs[index]))  # type: ignore[arg-type]
        return changed

    def _set_load(self, arrays: Partial) -> PETSc.Vec:
        self._rhs.zeroEntries()
        for index, weight in self._loads:
            if arrays[index] is not None:
                self._rhs.setArray(self._rhs.array_r + weight * arrays[index])
        return self._rhs

    def value(self, record: Record) -> np.ndarray:
        self._load(record)
        guess = record.inputs[-1]
        is_linear = self._implicit.is_linear
        nearby = next((each for each in (record.earlier, self._last) if each is not None), guess)
        self._other.setArray(guess)
        self._state.setArray(np.zeros_like(guess) if is_linear else nearby)
        self._shared = self._last = None
        lagged = record.solver if record.earlier is not None else None
        self._equation.solve(self._state, self._other, self._set_load(record.inputs), lagged)
        solution = self._state.array_r.copy()
        self._last = solution if self.carries_guess else None
        if is_linear and not (self._keeps_factors or self._implicit.is_constant):
            self._shared = record, self._implicit.last_shared()
        return solution

    def _move(self, record: Record) -> Solver:
        self._load(record)
        self._state.setArray(record.output)
        if self._implicit.is_constant:
            return self._equation.shared(self._state)
        if self._keeps_factors:
            if not record.is_linearised:
                record.solver = self._equation.factorised(self._state, record.solver)
                record.is_linearised = True
            return record.solver
        if self._shared is None or self._shared[0] is not record:
            self._shared = record, self._equation.shared(self._state)
        return self._shared[1]

    def factor_bytes(self) -> float:
        if self._implicit.is_constant or not isinstance(
            solver := self._implicit.last_shared(), MatrixSolver | MultigridSolver
        ):
            return 0.0
        entries = solver.factor_entries() + solver.assembled.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
        return BYTES_PER_ENTRY * largest(self._workspace.comm, entries) + SOLVER_BYTES

    def tangent(self, record: Record, changes: Partial) -> np.ndarray:
        solver = self._move(record)
        self._set_tangent(changes)
        self._equation.tangent(self._state, solver, self._set_load(changes), self._out)
        return self._out.array_r.copy()

    def _with_loads(self, gradient: np.ndarray) -> Partial:
        parts = self._split(gradient)
        for index, weight in self._loads:
            parts[index] = weight * self._out.array_r if self._active[index] else None
        return parts

    def adjoint(self, record: Record, covector: np.ndarray, keep: bool = False) -> Partial:
        solver = self._move(record)
        self._rhs.setArray(covector)
        gradient, reactions = self._equation.pull_back(self._state, solver, self._rhs, self._out)
        if keep:
            record.multipliers = self._out.array_r.copy(), reactions
        return self._with_loads(gradient)

    def second_order(
        self, record: Record, changes: Partial, change: np.ndarray, covector: np.ndarray, second: np.ndarray
    ) -> Partial:
        solver = self._move(record)
        (adjoint, reactions) = record.multipliers
        self._set_tangent(changes)
        for vector, values in ((self._adjoint, adjoint), (self._other, change), (self._rhs, second)):
            vector.setArray(values)
        arguments = (self._adjoint, reactions), self._other, self._rhs, self._out
        return self._with_loads(self._equation.second_order(self._state, solver, *arguments))
