"""Checks of the arguments that the models on a mesh share."""

from collections.abc import Mapping

import firedrake as fd

from ..adjoint.implicit import SolverHints
from ..errors import ModelError
from ..fem.forms import Parameter, holds, holds_any, is_uniform, name_of
from ..fem.spaces import mesh_of
from ..fem.validation import holds_view
from ..inputs.laws import Laws
from ..observables.base import Functional, Observable
from ..observables.extremes import require_smooth_running
from ..support import checks


def require_hints(hints: SolverHints) -> None:
    for name, basis in (("nullspace", hints.nullspace), ("near_nullspace", hints.near_nullspace)):
        kinds = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None
        checks.instance(name, basis, kinds, "a VectorSpaceBasis or a MixedVectorSpaceBasis")


def require_observables(observables: Mapping[str, Observable | None], u: fd.Function, laws: Laws) -> None:
    require_smooth_running(observables.get("running"))
    given = {name: each for name, each in observables.items() if each is not None}
    for name, observable in given.items():
        for leaf in (each for each in observable.walk() if isinstance(each, Functional)):
            leaf.require_fit(name, u)
    if not holds_any([each.expressions() for each in given.values()], [u, *laws.targets]):
        raise ModelError("`observable` does not hold `u`, so the noise cannot move it: pass, say, u * dx.")


def require_targets(laws: Laws, expressions: object, u: fd.Function, time: Parameter | None) -> None:
    laws.require_used(expressions)
    mesh = mesh_of(u.function_space())
    if holds_any(laws.expressions(), [u, time]) or holds(laws.targets, time) or holds(laws.targets, mesh.coordinates):
        raise ModelError(
            "`random` has `time` or the mesh's coordinates as a target, or a law that holds `time` or `u`."
        )
    for target in (each for each in laws.targets if not is_uniform(each)):
        if target.function_space().mesh() is not mesh:
            raise ModelError(f"`random` has '{name_of(target)}', which lives on another mesh than `u`: use one mesh.")
        if target is not u and not holds_view(target, u) and holds_view(expressions, target):
            raise ModelError(
                f"The model holds a view of the random '{name_of(target)}', such as its .sub(i), or the Function that "
                "it is a part of. That would not follow it: index it in UFL instead."
            )
