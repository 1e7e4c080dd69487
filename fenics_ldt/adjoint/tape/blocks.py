"""What each of Firedrake's blocks means: its inputs, and the operation that it shares with its repeats."""

from collections.abc import Callable, Hashable, Sequence
from itertools import count
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import petsctools
import pyadjoint
import ufl
from mpi4py import MPI
from ufl.algorithms import extract_type
from ufl.algorithms.signature import compute_expression_signature
from ufl.core.base_form_operator import BaseFormOperator
from ufl.core.expr import Expr

from ...fem import internals
from ...fem.forms import Parameter, as_expression, is_uniform, terminals
from ...fem.spaces import Space, lagrange
from ...support.options import Options
from ..implicit import SolverHints
from .arithmetic import Arithmetic, Assignment, Merge, Part
from .foreign import as_array
from .forms import Assembly, Interpolation, Solve
from .program import Operation

_SOLVES = ("SolveVarFormBlock", "NonlinearVariationalSolveBlock", "ProjectBlock")
_PLAIN_ARGUMENTS = {"solver_parameters", "options_prefix", "bcs", "J", "name", "pre_apply_bcs", "use_slate_for_inverse"}
_PLAIN_ARGUMENTS |= {"nullspace", "transpose_nullspace", "near_nullspace", "appctx"}
# Derivatives need tighter solves than a script asks for, and have their own Newton method.
_OWN_OPTIONS = ("snes_", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_initial_guess", "ksp_monitor", "ksp_converged")
_PREFIXES = count()


class Meaning(NamedTuple):
    inputs: list[Any]
    """Block variables, the user's objects as they are at this place on the tape, or fixed arrays."""
    key: Hashable
    """Equal for blocks that can share an operation."""
    build: Callable[[list[bool]], Operation]
    """From whether each input is differentiated."""
    guesses: int = 0
    """So many of the last inputs only start an iteration."""


def meaning(block: pyadjoint.Block, comm: MPI.Comm) -> Meaning | None:
    """None if only pyadjoint knows it."""
    kind, variables = internals.block_kind(block), block.get_dependencies()
    target = internals.taped_object(block.get_outputs()[0]) if block.get_outputs() else None
    if kind == "AdjFloatExprBlock":
        derivative = internals.float_operator(block)
        return Meaning(variables, derivative, lambda active: Arithmetic(derivative, active))
    if kind in ("SubfunctionBlock", "FunctionMergeBlock"):
        return _part(block, kind)
    if kind == "ConstantAssignBlock" and block.assigned_list:
        places = [slice(index, index + 1) for index in block.dependency_to_index]
        return Meaning([*variables, as_array(block.value)], id(block), lambda active: Merge(places, active))
    if kind in ("ConstantAssignBlock", "CofunctionAssignBlock", "FunctionAssignBlock"):
        return _assignment(getattr(block, "expr", None), variables, target, comm)
    if kind == "AssembleBlock":
        return _assembly(block.form, target)
    return _solve(block) if kind in _SOLVES else None


def _part(block: pyadjoint.Block, kind: str) -> Meaning | None:
    variables = block.get_dependencies()
    whole = internals.taped_object(variables[-1])
    if not (len(whole.function_space()) == 1 or _is_plain(whole.function_space())):
        return None
    ends = np.cumsum([0, *(part.data_ro.size for part in whole.dat)]).tolist()
    place, key = slice(*ends[block.sub_idx : block.sub_idx + 2]), (kind, whole.function_space(), block.sub_idx)
    return Meaning(variables, key, lambda active: Merge([place], active) if len(active) > 1 else Part(place))


def _is_plain(space: Space) -> bool:
    """Whether its Functions are vectors of owned entries, as the kernels take them."""
    return not any(part.ufl_element().family() == "Real" or part.boundary_set for part in space)


def _can_copy(inputs: Sequence[Parameter]) -> bool:
    return all(
        is_uniform(each) or (isinstance(each, fd.Function) and _is_plain(each.function_space())) for each in inputs
    )


def _in_order(*sources: object) -> list[Parameter]:
    return sorted(terminals(*sources), key=lambda each: (isinstance(each, fd.Constant), each.count()))


def _signature(source: ufl.Form | Expr, inputs: Sequence[Parameter]) -> Hashable:
    """With the places of its terminals among the inputs, which tell a Function that stands twice from two."""
    own = _in_order(source)
    places = tuple(next((index for index, other in enumerate(inputs) if other is each), -1) for each in own)
    domains = tuple(ufl.domain.extract_domains(source))
    numbers = {each: index for group in (own, domains) for index, each in enumerate(group)}
    if isinstance(source, ufl.Form):
        return source.signature(), places, tuple(map(id, domains))
    try:
        return compute_expression_signature(source, numbers), places, tuple(map(id, domains))
    except KeyError:  # It has a labelled variable.
        return id(source)


def _spaces(inputs: Sequence[Parameter]) -> Hashable:
    return tuple(each.ufl_shape if is_uniform(each) else each.function_space() for each in inputs)


def _assignment(expression: Expr | None, variables: list[Any], target: Any, comm: MPI.Comm) -> Meaning | None:
    if expression is None:
        source = internals.taped_object(variables[0])
        if isinstance(source, fd.Cofunction) and source.function_space() == target.function_space():
            return Meaning(variables, "copy", lambda _: Part(slice(None)))
        if isinstance(source, float | np.ndarray):
            source = fd.Constant(np.zeros(np.shape(source)))
        expression, inputs = source, [source]
    else:
        variables = inputs = _in_order(expression)
    if not isinstance(expression, Expr) or not isinstance(target, fd.Function | fd.Constant):
        return None
    fields = [each.function_space() for each in inputs if not is_uniform(each)]
    if fields and (is_uniform(target) or not all(_is_alike(each, target.function_space()) for each in fields)):
        return None
    is_mixed = not is_uniform(target) and len(target.function_space()) > 1
    if is_mixed and not (_is_plain(target.function_space()) and all(not x.ufl_shape for x in inputs if is_uniform(x))):
        return None
    key = "assign", _signature(expression, inputs), _spaces([target, *inputs])
    return Meaning(variables, key, lambda active: Assignment(expression, inputs, active, target, comm))


def _is_alike(first: Space, second: Space) -> bool:
    return first.mesh() == second.mesh() and first.ufl_element() == second.ufl_element() and _is_plain(first)


def _is_simple(source: object) -> bool:
    """Whether it is plain UFL on one mesh."""
    if isinstance(source, ufl.Form) and (source.empty() or len(source.ufl_domains()) > 1):
        return False
    return isinstance(source, ufl.Form | Expr) and not extract_type(source, BaseFormOperator)


def _assembly(form: ufl.BaseForm, target: Any) -> Meaning | None:
    if isinstance(form, ufl.Interpolate):
        source, options = form.argument_slots()[-1], vars(form.options)
        is_plain = all(options.get(name) is None for name in ("subset", "access", "default_missing_val"))
        if not (is_plain and isinstance(target, fd.Function) and not options.get("allow_missing_dofs")):
            return None
    else:
        source = form
    if not (_is_simple(source) and _can_copy(inputs := _in_order(source))):
        return None
    if isinstance(target, float):
        space = lagrange(form.ufl_domains()[0], "DG", 0)
    else:
        space = target.function_space() if source is not form else form.arguments()[0].function_space()
    kind = Assembly if source is form else Interpolation
    key = kind, _signature(source, inputs), _spaces(inputs), space
    return Meaning(inputs, key, lambda active: kind(source, space, inputs, active)) if _is_plain(space) else None


def _terms(side: Any, sign: float) -> list[tuple[float, Any]]:
    if isinstance(side, ufl.FormSum):
        weights = [np.nan if terminals(weight) else float(weight) for weight in side.weights()]
        return [
            term
            for weight, part in zip(weights, side.components(), strict=True)
            for term in _terms(part, sign * weight)
        ]
    return (
        []
        if isinstance(side, int | ufl.ZeroBaseForm) or (isinstance(side, ufl.Form) and side.empty())
        else [(sign, side)]
    )


def _solve(block: pyadjoint.Block) -> Meaning | None:
    arguments, space = {name: x for name, x in block.forward_kwargs.items() if x is not None}, block.function_space
    parameters = petsctools.flatten_parameters(arguments.get("solver_parameters", {}))
    is_bounded = str(parameters.get("snes_type")).startswith("vi")
    has_plain_bcs = all(type(bc) is fd.DirichletBC for bc in block.bcs)
    if (
        block.forward_args
        or arguments.keys() - _PLAIN_ARGUMENTS
        or is_bounded
        or not has_plain_bcs
        or not _is_plain(space)
    ):
        return None
    unknown = fd.Function(space) if block.linear else block.func
    terms = _terms(fd.action(block.lhs, unknown) if block.linear else block.lhs, 1.0) + _terms(block.rhs, -1.0)
    forms, loads = ([term for term in terms if isinstance(term[1], kind)] for kind in (ufl.Form, fd.Cofunction))
    if len(forms) + len(loads) < len(terms) or not forms or not np.isfinite([weight for weight, _ in terms]).all():
        return None
    residual = forms[0][1] if forms[0][0] == 1 else forms[0][0] * forms[0][1]
    for weight, form in forms[1:]:
        residual += weight * form
    values = [as_expression(internals.boundary_value(bc)) for bc in block.bcs]
    inputs = [each for each in _in_order(residual, values) if each is not unknown]
    if not (all(map(_is_simple, [residual, *values])) and _can_copy(inputs)) or any(
        x is unknown for x in terminals(values)
    ):
        return None
    parameters = {name: value for name, value in parameters.items() if not name.startswith(_OWN_OPTIONS)}
    hints = SolverHints(*map(arguments.get, ("nullspace", "near_nullspace", "appctx")))
    weights = [-weight for weight, _ in loads]
    conditions = [
        (bc.function_space(), str(bc.sub_domain), _signature(value, inputs))
        for bc, value in zip(block.bcs, values, strict=True)
    ]
    key = "solve", _signature(residual, inputs), _spaces([unknown, *inputs]), *conditions, *weights, str(parameters)

    def build(active: list[bool]) -> Solve:
        options = Options(parameters, f"ldt_tape{next(_PREFIXES)}_")
        return Solve(residual, unknown, block.bcs, weights, inputs, active, options, hints)

    guess = np.zeros(len(as_array(unknown))) if block.linear else block.func
    return Meaning([*inputs, *(load for _, load in loads), guess], (*key, id(hints.nullspace)), build, guesses=1)
