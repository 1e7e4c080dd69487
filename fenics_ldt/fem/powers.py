"""Fractional powers of the unknown, as in |v|^0.3 or |grad u|^(p - 2), whose slope is infinite where the base vanishes.

Newton's method overshoots such a cusp. Kacanov's method takes the slope of the secant through it, and does not.
"""

from collections.abc import Callable
from functools import cache

import firedrake as fd
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.map_integrands import map_integrands
from ufl.classes import Division, Power, ScalarValue, Sqrt, Tanh
from ufl.core.expr import Expr
from ufl.corealg.dag_traverser import DAGTraverser
from ufl.corealg.traversal import unique_pre_traversal

from .forms import Scalar
from .kernels import Field, Workspace

_ALMOST_ZERO = 1e-150  # Its powers from -2 to 2 are floats.


def _holds(expression: Expr, unknown: Expr) -> bool:
    return any(node is unknown for node in unique_pre_traversal(expression))


def _has_exponent(node: Expr, test: Callable[[float], bool]) -> bool:
    """Whether it is a power by a plain number that passes the test."""
    exponent = node.ufl_operands[-1]
    return isinstance(node, Power) and isinstance(exponent, ScalarValue) and test(float(exponent))


def _is_cusp(node: Expr, unknown: Expr) -> bool:
    if not isinstance(node, Power | Sqrt):
        return False
    return not _has_exponent(node, lambda p: p >= 1 or p.is_integer()) and _holds(node.ufl_operands[0], unknown)


def has_cusps(source: ufl.Form | Expr, unknown: Expr) -> bool:
    """Whether it holds a power of the unknown whose exponent is, or may become, a fraction below 1."""
    return any(_is_cusp(node, unknown) for node in extract_type(source, (Power, Sqrt)))


def may_be_steep(source: ufl.Form | Expr, unknown: Expr) -> bool:
    """Whether it holds a fractional power or a tanh of the unknown, whose curvature may be confined to a sliver."""
    nodes = extract_type(source, (Power, Sqrt, Tanh))
    return any(_holds(node.ufl_operands[0], unknown) and not _has_exponent(node, float.is_integer) for node in nodes)


class _Linearised(DAGTraverser):
    def __init__(self, unknown: Expr, frozen: Expr, secant: Scalar) -> None:
        super().__init__()
        self._unknown = unknown
        self._secant = secant
        self._freeze: Callable[[Expr], Expr] = cache(lambda each: ufl.replace(each, {unknown: frozen}))

    def process(self, node: Expr) -> Expr:
        if _is_cusp(node, self._unknown):
            exponent = 0.5 if isinstance(node, Sqrt) else self._freeze(self(node.ufl_operands[1]))
            return self._power(self(node.ufl_operands[0]), exponent)
        if isinstance(node, Division) and has_cusps(node.ufl_operands[1], self._unknown):
            above, below = map(self, node.ufl_operands)
            return above / (below - self._secant * (below - self._freeze(below)))
        return self.reuse_if_untouched(node)

    def _power(self, base: Expr, exponent: Scalar) -> Expr:
        frozen = self._freeze(base)
        nonzero = ufl.conditional(ufl.eq(frozen, 0), _ALMOST_ZERO, frozen)
        rounded = ufl.conditional(ufl.gt(exponent, 0), ufl.max_value(exponent, 1), 0)
        steepness = exponent + self._secant * (rounded - exponent)
        return nonzero**exponent + steepness * nonzero ** (exponent - 1) * (base - frozen)


def with_linear_powers(source: ufl.Form | Expr, unknown: Expr, frozen: Expr, secant: Scalar) -> ufl.Form | Expr:
    """`source` with each such power a^p replaced by a line through its value at unknown = frozen::

        a^p  ->  a0^p + q a0^(p - 1) (a - a0).

    With `secant` = 0 it is the tangent, q = p. With 1 it is Kacanov's: q = 1 for 0 < p < 1, and q = 0 for p < 0 or in
    a denominator. A base of exactly 0 counts as almost 0, so that v |v|^(-0.7) has its limit there.
    """
    return map_integrands(_Linearised(unknown, frozen, secant), expand_derivatives(source))


class LinearPowers:
    """Turns forms in the workspace's state into those `with_linear_powers`, about a state of its own."""

    def __init__(self, workspace: Workspace) -> None:
        self._state = workspace.state.function
        self._frozen = Field(workspace.space)
        self._secant = fd.Constant(0.0)

    def __call__(self, form: ufl.Form) -> ufl.Form:
        return with_linear_powers(form, self._state, self._frozen.function, self._secant)

    def move(self, state: PETSc.Vec, is_secant: bool = False) -> None:
        self._frozen.set(state)
        self._secant.dat.data[0] = is_secant
