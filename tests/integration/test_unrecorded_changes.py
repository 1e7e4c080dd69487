"""Changes that pyadjoint does not record, and that change nothing at the taped point."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.adjoint import Control, ReducedFunctional

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.problems import grid

pytestmark = pytest.mark.usefixtures("tape")
FREE = 16 / 3
HELD = 6.4
"""The rates of F = u0 / 4 + u1 / 2 + u2 / 4 = 2, as it is and with u2 = 0."""


class Rod:
    def __init__(self):
        self.space = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
        self.field = fd.Function(self.space, name="field")
        self.u = fd.Function(self.space, name="u")
        self.v = fd.TestFunction(self.space)
        self.bc = fd.DirichletBC(self.space, 0, 2)
        self.control = Control(self.field)

    def copy(self):
        return self.u.assign(self.field)

    def solve(self, load, **options):
        fd.solve(fd.TrialFunction(self.space) * self.v * fd.dx == load, self.u, **options)

    def model(self, script, **callbacks):
        value = script(self)
        value = value if isinstance(value, float) else fd.assemble(self.u * fd.dx)
        return ldt.TapedModel(ReducedFunctional(value, self.control, **callbacks))


def applied_to_a_solution(rod):
    rod.solve(rod.field * rod.v * fd.dx)
    rod.bc.apply(rod.u)


def applied_to_a_mixed_function(rod):
    mixed = fd.Function(rod.space * rod.space, name="mixed")
    mixed.sub(1).assign(rod.field)
    fd.DirichletBC(mixed.function_space().sub(1), 0, 2).apply(mixed)
    rod.u.assign(mixed.sub(1))


def applied_with_a_value_that_varies(rod):
    fd.DirichletBC(rod.space, rod.field, 2).apply(rod.u)
    return fd.assemble(rod.u * fd.dx) + fd.assemble(rod.field * fd.dx)


def applied_where_the_functional_is_flat(rod):
    fd.DirichletBC(rod.space, 1, 2).apply(rod.copy())
    return fd.assemble(rod.u * rod.field * fd.dx)


def written(rod):
    rod.copy().dat.data[:] *= 2


def unannotated(rod, **options):
    rod.copy()
    with pyadjoint.stop_annotating(**options):
        rod.bc.apply(rod.u)
    return fd.assemble(rod.u * fd.dx) + fd.assemble(rod.field * fd.dx)


def on_a_subset(rod):
    rod.copy().assign(2 * rod.field, subset=rod.bc.node_set)


def only_on_a_subset(rod):
    rod.subset = fd.op2.Subset(rod.space.node_set, [0, 1])
    rod.u.assign(rod.field, subset=rod.subset)


LOST = {
    "apply": (lambda rod: rod.bc.apply(rod.copy()), "DirichletBC was applied to 'u'"),
    "apply to the control": (lambda rod: (rod.bc.apply(rod.field), rod.copy()), "applied to 'field'"),
    "apply to a solution": (applied_to_a_solution, "applied to 'u'"),
    "apply to a mixed function": (applied_to_a_mixed_function, "applied to 'mixed'"),
    "apply a control": (applied_with_a_value_that_varies, "applied to 'u'"),
    "apply, flat": (applied_where_the_functional_is_flat, "applied to 'u'"),
    "zero": (lambda rod: rod.bc.zero(rod.copy()), "'u' was written more often"),
    "zero an interpolant": (lambda rod: rod.bc.zero(rod.u.interpolate(rod.field)), "'u' was written more often"),
    "dat": (written, "'u' was written more often"),
    "stop_annotating": (unannotated, "'u' was written more often"),
    "modifies": (lambda rod: unannotated(rod, modifies=rod.u), "freezes all of it"),
    "assemble": (lambda rod: rod.solve(fd.assemble(rod.field * rod.v * fd.dx, bcs=rod.bc)), "written more often"),
    "subset": (on_a_subset, "'u' is assigned again before anything reads it"),
    "only a subset": (only_on_a_subset, "'u' may have been assigned on a `subset`"),
}


@pytest.mark.parametrize(("script", "message"), LOST.values(), ids=LOST)
def test_a_lost_change_is_warned_of(script, message):
    with pytest.warns(ldt.AccuracyWarning, match=message):
        Rod().model(script)


def test_also_where_pyadjoint_replays_the_tape():
    with pytest.warns(ldt.AccuracyWarning, match="applied to 'u'"):
        Rod().model(LOST["apply"][0], eval_cb_post=lambda *_: None)


def test_at_uneven_values_the_taped_value_shows_it():
    rod = Rod()
    rod.field.dat.data[:] = [1, 2, 3]
    with pytest.raises(ldt.ModelError, match="not on the tape"):
        rod.model(LOST["zero"][0])


def masked(rod):
    with pyadjoint.stop_annotating():
        mask = fd.Function(rod.space)
        fd.DirichletBC(rod.space, 1, 2).apply(mask)
    rod.u.interpolate((1 - mask) * rod.field)


def applied_to_a_guess(rod):
    rod.bc.apply(rod.u)
    masked_field = fd.Function(rod.space)
    masked(rod)
    masked_field.assign(rod.u)
    rod.solve(masked_field * rod.v * fd.dx, bcs=rod.bc)
    rod.bc.apply(rod.u)


def applied_to_fixed_data(rod):
    data = fd.Function(rod.space)
    rod.bc.apply(data)
    rod.u.assign(rod.field + data)


def applied_afterwards(rod):
    value = fd.assemble(rod.copy() * fd.dx)
    fd.DirichletBC(rod.space, 1, 2).apply(rod.u)
    rod.u.dat.data_ro.max()
    return value


def assembled_for_a_solve_with_the_condition(rod):
    masked(rod)
    rod.solve(fd.assemble(rod.u * rod.v * fd.dx, bcs=rod.bc), bcs=rod.bc)


def looped(rod):
    load = fd.Cofunction(rod.space.dual())
    old = fd.Function(rod.space).interpolate(rod.field)
    for _ in range(3):
        fd.assemble(old * rod.v * fd.dx, tensor=load)
        rod.solve(load)
        old.assign(rod.u)
        old += rod.u
        old /= 2


@pytest.mark.parametrize(
    ("script", "rate"),
    [
        (masked, HELD),
        (applied_to_a_guess, HELD),
        (applied_to_fixed_data, FREE),
        (applied_afterwards, FREE),
        (assembled_for_a_solve_with_the_condition, HELD),
        (looped, FREE),
    ],
)
def test_no_false_alarm(script, rate):
    assert ldt.find_instanton(Rod().model(script), 2).rate == approx(rate)


def stepped(change, drift=0.0):
    rod = Rod()
    with pyadjoint.stop_annotating():
        inside = fd.Function(rod.space).assign(drift)
        rod.bc.zero(inside)

    def step():
        rod.u.assign(rod.u + inside + rod.field / 4)
        change(rod)

    noise = ldt.ModalNoise(rod.v * fd.dx)
    return ldt.TapedSPDE(rod.u, step=step, force=rod.field, noise=noise, observable=rod.u * fd.dx, times=grid(4))


@pytest.mark.parametrize(
    "change",
    [
        lambda rod: rod.bc.apply(rod.u),
        lambda rod: rod.bc.zero(rod.u),
        lambda rod: rod.u.assign(2 * rod.u, subset=rod.bc.node_set),
        lambda rod: np.negative(rod.u.dat.data_ro, out=rod.u.dat.data),
    ],
    ids=["apply", "zero", "subset", "dat"],
)
def test_a_step_is_refused_with_the_cause(change):
    with pytest.raises(ldt.ModelError, match="changes 'u' off the tape"):
        stepped(change)


def test_a_change_that_is_small_beside_the_step_is_warned_of():
    with pytest.warns(ldt.AccuracyWarning, match="leaves out a small part.*'u' off the tape"):
        stepped(lambda rod: rod.bc.apply(rod.u), drift=1e5)


def test_a_step_may_apply_a_condition_that_already_holds():
    def change(rod):
        masked_state = fd.Function(rod.space).assign(rod.u)
        rod.solve(masked_state * rod.v * fd.dx, bcs=rod.bc)
        rod.bc.apply(rod.u)

    assert ldt.verify(stepped(change))
