"""An expression at a point, as a function of quantities that are each linear in one field."""

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import ModelError
from ..fem.forms import components, derivative, holds, is_uniform, shaped
from ..fem.kernels import VectorKernel, Workspace
from ..fem.terms import FormQuantity, Quantity
from ..fem.variables import Variables


def _inputs(node: Expr) -> list[Expr]:
    """The fields and their derivatives in an expression, each once."""
    inner = node
    while isinstance(inner, ufl.classes.Grad):
        inner = inner.ufl_operands[0]
    if isinstance(inner, fd.Function) and not is_uniform(inner):
        return [node]
    return list(dict.fromkeys(each for operand in node.ufl_operands for each in _inputs(operand)))


def separated(kind: str, expression: Expr) -> tuple[Expr, list[tuple[fd.Constant, Expr]]]:
    """The expression in Constants, and each new one with the component of a field that it stands for.

    UFL's `expand_indices` would do, but it breaks once a package such as Irksome has added a type to UFL.
    """
    expression = expand_derivatives(expression)
    tensors = {}
    for node in unique_pre_traversal(expression):
        if isinstance(node, ufl.classes.GeometricQuantity) and not isinstance(node, ufl.SpatialCoordinate):
            is_normal = isinstance(node, ufl.FacetNormal)  # Firedrake cannot interpolate that.
            remedy = "write the normal in the coordinates, or project it" if is_normal else "interpolate it"
            raise ModelError(f"A {kind} cannot hold {type(node).__name__}: {remedy} to a Function.")
    pairs: list[tuple[fd.Constant, Expr]] = []
    for node in _inputs(expression):
        symbols = [fd.Constant(0.0) for _ in components(node)]
        pairs += zip(symbols, components(node), strict=True)
        tensors[node] = shaped(symbols, node.ufl_shape)
    outer = ufl.replace(expression, tensors)
    return outer, [pair for pair in pairs if holds(outer, pair[0])]


class Row:
    """A `Quantity` that is linear in the state, and holds nothing else."""

    is_smooth = True

    def __init__(self, form: ufl.Form, workspace: Workspace) -> None:
        self._row = workspace.vector()
        self._kernel = VectorKernel(derivative(form, workspace.state.function))
        self.renew()

    def renew(self) -> None:
        self._kernel(self._row)

    def value(self, state: PETSc.Vec, time: float) -> float:
        return self._row.dot(state)

    def gradient(self, state: PETSc.Vec, time: float, out: PETSc.Vec) -> None:
        self._row.copy(out)

    def parameter_gradient(self, state: PETSc.Vec, time: float, variables: Variables) -> np.ndarray:
        return np.zeros(variables.size)

    def hessian_action(
        self, state: PETSc.Vec, time: float, direction: PETSc.Vec, out: PETSc.Vec, variables: Variables | None = None
    ) -> float:
        out.zeroEntries()
        return 0.0

    def doubts(self, state: PETSc.Vec, time: float) -> list[str]:
        return []


def linear_quantity(form: ufl.Form, workspace: Workspace) -> Quantity:
    return (Row if holds(form, workspace.state.function) else FormQuantity)(form, workspace)
