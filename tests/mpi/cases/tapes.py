"""Taped models and taped steps."""

import firedrake as fd
import pyadjoint
from firedrake.adjoint import Control, ReducedFunctional

import fenics_ldt as ldt
from tests.support import problems
from tests.support.ranks import case
from tests.support.summaries import derivative_norms, numbers


@case(ranks=4, slow=[8])
def taped_model(_):
    field, _, x = problems.interval(8)
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        scalar = fd.Function(fd.FunctionSpace(field.function_space().mesh(), "R", 0))
        functional = ReducedFunctional(
            fd.assemble((x * field + 1) ** 2 * fd.dx + scalar * x * fd.dx), [Control(field), Control(scalar)]
        )
        pyadjoint.pause_annotation()
    return numbers(ldt.estimate(ldt.TapedModel(functional), 4, starts=1))


@case(ranks=4, slow=[8])
def taped_step(_):
    """Firedrake makes no periodic mesh with fewer cells than ranks."""
    return derivative_norms(problems.taped_burgers(16, 2, snapshots=1)[0])
