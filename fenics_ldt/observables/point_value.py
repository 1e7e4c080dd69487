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
from ..fem.forms import components, derivative, holds, is_uniform, shaped, terminals
from ..fem.kernels import VectorKernel, Workspace
from ..fem.parameters import Parameters
from ..fem.spaces import degree_of, mesh_of
from ..fem.terms import Functional, Reading
from ..fem.validation import require_plain_state
from ..fem.variables import Variables
from ..support import checks
from .base import Bound, Leaf
from .dirac import dirac


class PointValue(Leaf):
    """The observable F = expression(point), for an `SPDE` or a `RandomPDE`. It takes part in arithmetic.

    Where a field or derivative jumps at the point, its mean over the cells that meet there counts.

    Parameters
    ----------
    expression : UFL expression
        A scalar in the state u. It may be nonlinear, and may hold derivatives and random targets.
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

    def own_expressions(self) -> list[object]:
        return [self.expression]

    def require_fit(self, name: str, u: fd.Function) -> None:
        require_plain_state(name, self.expression, u)
        if self.mesh is not mesh_of(u.function_space()):
            raise ModelError(f"`{name}` lives on another mesh than `u`: build both on one mesh.")

    def bind(self, workspace: Workspace) -> Bound:
        """g(y), where each reading y_i is linear in one field."""
        self.locate()
        scalar = expand_derivatives(workspace.own(self.expression))
        for node in unique_pre_traversal(scalar):
            if isinstance(node, ufl.classes.GeometricQuantity) and not isinstance(node, ufl.SpatialCoordinate):
                raise ModelError(f"A PointValue cannot hold {type(node).__name__}: interpolate it to a Function.")
        outer, pairs = _separated(scalar)
        readings: list[tuple[fd.Constant, Reading]] = []
        for symbol, each in pairs:
            kind = _Row if holds(each, workspace.state.function) else Functional
            readings.append((symbol, kind(each * self.weight * self.measure, workspace)))
        return ufl.replace(outer, {ufl.SpatialCoordinate(self.mesh): ufl.as_vector(self.point.tolist())}), readings


def _inputs(node: Expr) -> list[Expr]:
    """The fields and their derivatives in an expression, each once."""
    inner = node
    while isinstance(inner, ufl.classes.Grad):
        inner = inner.ufl_operands[0]
    if isinstance(inner, fd.Function) and not is_uniform(inner):
        return [node]
    return list(dict.fromkeys(each for operand in node.ufl_operands for each in _inputs(operand)))


def _separated(expression: Expr) -> tuple[Expr, list[tuple[fd.Constant, Expr]]]:
    """The expression in Constants, and each new one with the component of a field that it stands for.

    UFL's `expand_indices` would do, but it breaks once a package such as Irksome has added a type to UFL.
    """
    tensors = {}
    pairs: list[tuple[fd.Constant, Expr]] = []
    for node in _inputs(expression):
        symbols = [fd.Constant(0.0) for _ in components(node)]
        pairs += zip(symbols, components(node), strict=True)
        tensors[node] = shaped(symbols, node.ufl_shape)
    outer = ufl.replace(expression, tensors)
    return outer, [pair for pair in pairs if holds(outer, pair[0])]


class _Row:
    """A `Reading` that is linear in the state, and holds nothing else."""

    is_smooth = True

    def __init__(self, form: ufl.Form, workspace: Workspace) -> None:
        self._row = workspace.vector()
        VectorKernel(derivative(form, workspace.state.function))(self._row)

    def value(self, state: PETSc.Vec, time: float) -> float:
        return self._row.dot(state)

    def gradient(self, state: PETSc.Vec, time: float, out: PETSc.Vec) -> None:
        self._row.copy(out)

    def slopes(self, state: PETSc.Vec, time: float, variables: Variables) -> np.ndarray:
        return np.zeros(variables.size)

    def hessian_action(
        self, state: PETSc.Vec, time: float, direction: PETSc.Vec, out: PETSc.Vec, variables: Variables | None = None
    ) -> float:
        out.zeroEntries()
        return 0.0

    def doubts(self, state: PETSc.Vec, time: float) -> list[str]:
        return []
