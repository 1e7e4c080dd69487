"""The value of an expression at a point."""

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import ModelError
from ..fem.forms import holds, is_uniform, terminals
from ..fem.internals import owned_values
from ..fem.kernels import Workspace
from ..fem.parameters import Parameters
from ..fem.spaces import degree_of, mesh_of
from ..fem.terms import Functional
from ..support import checks
from .dirac import dirac


class PointValue:
    """The observable F = expression(point), for an `SPDE`'s `observable` or `running`.

    Where a field or derivative jumps at the point, its mean over the cells that meet there counts.

    Parameters
    ----------
    expression : UFL expression
        A scalar in the state u. It may be nonlinear, and may hold derivatives.
    point : array_like
        Its coordinates. It may lie on the curved surface or boundary that the mesh approximates. If the
        mesh moves, the point stays where it is.

    Raises
    ------
    ModelError
        If the expression is no scalar or holds no field, or the point is outside the mesh.
    """

    def __init__(self, expression: Expr, point: ArrayLike) -> None:
        checks.instance("expression", expression, ufl.core.expr.Expr, "a UFL expression, without dx")
        if expression.ufl_shape or ufl.algorithms.extract_arguments(expression):
            raise ModelError("`expression` must be a scalar without test functions: pick a component, such as u[0].")
        self.expression = expression
        self.point = checks.finite_vector("point", point)
        meshes = {mesh_of(each.function_space()) for each in terminals(expression) if not is_uniform(each)}
        if len(meshes) != 1:
            raise ModelError("`expression` must hold the state u, and only fields on the mesh of u.")
        (self.mesh,) = meshes
        fields = [each for each in terminals(expression) if not is_uniform(each)]
        self._degree = max(map(degree_of, fields))
        self._located_in: Parameters | None = None
        self.locate()

    def locate(self) -> None:
        """Find the point's cells, unless the mesh is as it was the last time."""
        shape = Parameters([self.mesh.coordinates], self.mesh.comm)
        if not shape.matches(self._located_in):
            with pyadjoint.stop_annotating():
                self.weight, self.measure = dirac(self.mesh, self.point, self._degree)
            self._located_in = shape


def _inputs(node: Expr) -> list[Expr]:
    """The fields, their derivatives and the Constants in an expression, each once."""
    inner = node
    while isinstance(inner, ufl.classes.Grad):
        inner = inner.ufl_operands[0]
    if isinstance(inner, fd.Function | fd.Constant):
        return [node]
    return list(dict.fromkeys(each for operand in node.ufl_operands for each in _inputs(operand)))


def _separated(expression: Expr) -> tuple[Expr, list[tuple[Expr, Expr]]]:
    """The expression in scalar variables, and each of those with the component of an input that it stands for.

    UFL's `expand_indices` would do, but it breaks once a package such as Irksome has added a type to UFL.
    """
    tensors = {}
    pairs: list[tuple[Expr, Expr]] = []
    for node in _inputs(expression):
        variables = np.empty(node.ufl_shape, dtype=object)
        for index in np.ndindex(node.ufl_shape):
            variables[index] = ufl.variable(fd.Constant(0.0))
            pairs.append((variables[index], node[index] if index else node))
        tensors[node] = ufl.as_tensor(variables.tolist()) if node.ufl_shape else variables.item()
    outer = ufl.replace(expression, tensors)
    return outer, [pair for pair in pairs if holds(outer, pair[0].ufl_operands[0])]


class BoundPointValue:
    """g(y), where each y_i is linear in one field. Derivatives of g come from UFL, by the chain rule."""

    def __init__(self, observable: PointValue, u: fd.Function, workspace: Workspace) -> None:
        self._workspace, self._point = workspace, tuple(observable.point)
        observable.locate()
        state = workspace.state.function
        scalar = expand_derivatives(ufl.replace(observable.expression, {u: state}))
        for node in unique_pre_traversal(scalar):
            if isinstance(node, ufl.classes.GeometricQuantity) and not isinstance(node, ufl.SpatialCoordinate):
                raise ModelError(f"A PointValue cannot hold {type(node).__name__}: interpolate it to a Function.")
        self._outer, pairs = _separated(scalar)
        variables, self._inputs = [variable for variable, _ in pairs], [component for _, component in pairs]
        self._numbers = [variable.ufl_operands[0] for variable in variables]
        self._weights = [fd.Constant(0.0) for _ in self._inputs]
        self._slopes = [expand_derivatives(ufl.diff(self._outer, each)) for each in variables]
        forms = [each * observable.weight * observable.measure for each in self._inputs]
        self._linearised = (
            sum(weight * each for weight, each in zip(self._weights, self._inputs, strict=True))
            * observable.weight
            * observable.measure
        )
        self._functionals = [Functional(form, workspace) for form in forms]
        self._moving = [index for index, each in enumerate(self._inputs) if holds(each, state)]
        self._curvatures = [
            [expand_derivatives(ufl.diff(ufl.diff(self._outer, variables[i]), variables[j])) for j in self._moving]
            for i in self._moving
        ]
        self._rows = [workspace.vector() for _ in self._moving]
        for index, row in zip(self._moving, self._rows, strict=True):
            self._functionals[index].gradient(row, 0.0, row)

    def _evaluate(self, expression: Expr) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(expression.evaluate(self._point, {}, (), ufl.utils.stacks.StackDict()))
        except (ValueError, TypeError, ArithmeticError):
            return np.nan

    def _move(self, state: PETSc.Vec, time: float) -> None:
        self._workspace.set_time(time)
        rows = dict(zip(self._moving, self._rows, strict=True))
        for index, (number, each) in enumerate(zip(self._numbers, self._inputs, strict=True)):
            if index in rows:
                number.dat.data[0] = rows[index].dot(state)
            elif is_uniform(each):
                number.dat.data[0] = owned_values(each)[0]
            else:
                number.dat.data[0] = self._functionals[index].value(state, time)

    def _combine(self, weights: list[float], out: PETSc.Vec) -> None:
        out.zeroEntries()
        for weight, row in zip(weights, self._rows, strict=True):
            out.axpy(weight, row)

    def value(self, state: PETSc.Vec, time: float) -> float:
        self._move(state, time)
        return self._evaluate(self._outer)

    def gradient(self, state: PETSc.Vec, time: float, out: PETSc.Vec) -> None:
        self._move(state, time)
        self._combine([self._evaluate(self._slopes[index]) for index in self._moving], out)

    def hessian_action(self, state: PETSc.Vec, time: float, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        self._move(state, time)
        changes = [row.dot(direction) for row in self._rows]
        self._combine([float(np.dot(list(map(self._evaluate, row)), changes)) for row in self._curvatures], out)

    def form_at(self, state: PETSc.Vec, time: float) -> ufl.Form:
        self._move(state, time)
        self._workspace.state.set(state)
        for weight, slope in zip(self._weights, self._slopes, strict=True):
            weight.dat.data[0] = self._evaluate(slope)
        return self._linearised
