"""Tapes on which pyadjoint is wrong or fails: each gets the right answer or a refusal."""

import logging

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import AdjFloat
from pyadjoint.overloaded_function import overload_function

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.tapes import taped

pytestmark = pytest.mark.usefixtures("tape")


def cell():
    return fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0))


def rate(functional, z, **options):
    return ldt.find_instanton(ldt.TapedModel(functional, **options), z).rate


def test_a_constant_that_is_reassigned_in_a_loop():
    load = cell().assign(1.0)
    t = fd.Constant(0.0)
    total = 0.0
    for step in range(1, 5):
        t.assign(step / 4)
        total += 0.25 * fd.assemble(t * load * fd.dx)
    functional = ReducedFunctional(total, Control(load))
    assert rate(functional, 2, covariance=0.04) == approx(60.5)
    with pytest.raises(ldt.ModelError, match="assigned again later"):
        ldt.TapedModel(ReducedFunctional(total, Control(load), eval_cb_post=lambda *_: None))


@pytest.mark.parametrize(
    ("annotate", "message"), [(True, "before its first assignment"), (False, "not on the tape.*block")]
)
def test_a_constant_whose_values_are_lost(annotate, message):
    load = cell().assign(1.0)
    t = fd.Constant(1.0)
    total = 0.0
    for _ in range(3):
        total += fd.assemble(t * load * fd.dx)
        t.assign(float(t) + 1, annotate=annotate)
    with pytest.raises(ldt.ModelError, match=message):
        ldt.TapedModel(ReducedFunctional(total, Control(load)))


def test_a_constant_that_changes_after_the_taping():
    load = cell()
    gain = fd.Constant(0.0).assign(2.0)
    functional = ReducedFunctional(fd.assemble(gain * load * fd.dx), Control(load))
    model = ldt.TapedModel(functional)
    first = ldt.estimate(model, 8)
    gain.assign(4.0, annotate=False)
    assert (first.rate, ldt.estimate(model, 8).rate, rate(functional, 8)) == approx((8, 2, 2))
    assert first.controls[0].dat.data_ro == approx(4)


@pytest.mark.parametrize("is_squared", [False, True])
def test_a_dirichlet_control_under_a_solver_object(is_squared):
    u, v, _ = problems.interval(4)
    left, flux = (fd.Function(fd.FunctionSpace(u.function_space().mesh(), "R", 0), val=1.0) for _ in range(2))
    residual = u.dx(0) * v.dx(0) * fd.dx - (flux if is_squared else flux**2) * v * fd.ds(2)
    bcs = fd.DirichletBC(u.function_space(), left**2 if is_squared else left, 1)
    fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(residual, u, bcs=bcs)).solve()
    functional = ReducedFunctional(fd.assemble(u * fd.ds(2)), [Control(left), Control(flux)])
    assert rate(functional, 5, covariance=0.04) == approx(11.7431458)


def test_an_adjfloat_that_enters_a_function():
    a = AdjFloat(1.0)
    b = AdjFloat(1.0)
    assert rate(ReducedFunctional(fd.assemble(cell().assign(a) * fd.dx) + b, [Control(a), Control(b)]), 8) == approx(9)
    lost = ReducedFunctional(fd.assemble(cell().interpolate(a) * fd.dx) + b, [Control(a), Control(b)])
    with pytest.raises(ldt.ModelError, match=r"Control 0 does not reach.*block"):
        ldt.TapedModel(lost)


def test_a_checkpointed_tape_with_a_coefficient_that_is_used_later(tape):
    space = cell().function_space()
    tape.enable_checkpointing(Revolve(4, 2))
    a = fd.Function(space).assign(1.0)
    b = fd.Function(space).assign(1.0)
    k = fd.Function(space)
    u = fd.Function(space)
    controls = [Control(a), Control(b)]
    for step in tape.timestepper(iter(range(4))):
        if step == 0:
            k.project(b * b)
        u.project(a if step == 0 else u * k + u if step == 2 else 1.5 * u)
    functional = ReducedFunctional(fd.assemble(u * fd.dx), controls)
    assert rate(functional, 12, covariance=0.04, hessian="exact") == approx(7.5839964)


def test_the_mean_is_not_the_last_point():
    functional = taped(lambda a: a**3, 1)
    functional([AdjFloat(1.3)])
    with pytest.warns(ldt.AccuracyWarning, match="called at another value"):
        assert rate(functional, 1.5**3, covariance=0.01) == approx(12.5)
    assert rate(functional, 1.5**3, covariance=0.01, mean=1.3) == approx(2)


@pytest.mark.parametrize("callbacks", [{}, {"eval_cb_post": lambda *_: None}], ids=["compiled", "pyadjoint"])
def test_a_sample_outside_a_function_s_domain_fails(callbacks):
    depth = AdjFloat(2.0)
    model = ldt.TapedModel(ReducedFunctional(depth**1.5, Control(depth), **callbacks))
    with pytest.warns(ldt.AccuracyWarning, match="fail"):
        sampled = ldt.monte_carlo(model, z=8, samples=2000)
    assert sampled.failures > 0 and sampled.probability == approx(0.02275, rel=0.4)


def test_a_nonlinear_point_evaluation():
    u, v, _ = problems.interval(4)
    mesh = u.function_space().mesh()
    g = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    gauge = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [[0.3]]), "DG", 0)
    fd.solve(fd.exp(g) * u.dx(0) * v.dx(0) * fd.dx - v * fd.ds(2) == 0, u, bcs=fd.DirichletBC(u.function_space(), 0, 1))
    value = fd.assemble(fd.assemble(fd.interpolate(fd.exp(g) * u.dx(0) ** 3, gauge)) * fd.dx)
    assert rate(ReducedFunctional(value, Control(g)), 4, covariance=0.04, hessian="exact") == approx(
        np.log(2) ** 2 / 0.08
    )


def test_functions_that_change_off_the_tape():
    g, v, _ = problems.interval(6)
    trial = fd.TrialFunction(g.function_space())
    ends = fd.DirichletBC(g.function_space(), 0, "on_boundary")
    problem = fd.LinearEigenproblem(fd.exp(g) * trial.dx(0) * v.dx(0) * fd.dx, trial * v * fd.dx, bcs=ends)
    solver = fd.LinearEigensolver(problem, 1)
    solver.solve()
    with pytest.warns(ldt.AccuracyWarning, match="does not tape eigensolvers"):
        ldt.TapedModel(ReducedFunctional(fd.assemble(fd.exp(g) * solver.eigenfunction(0)[0] ** 2 * fd.dx), Control(g)))
    load = cell()
    total = 0.0
    record = fd.Function(load.function_space(), name="record")
    for step in range(3):
        record.dat.data[:] = 1 + step
        total += fd.assemble(record * load * fd.dx)
    with pytest.warns(ldt.AccuracyWarning, match="'record' was changed off the tape"):
        ldt.TapedModel(ReducedFunctional(total, Control(load)))


class Cube(pyadjoint.Block):
    slope = 3

    def __init__(self, x):
        super().__init__()
        self.add_dependency(x)

    def recompute_component(self, inputs, *_):
        return float(inputs[0]) ** 3

    def evaluate_adj_component(self, inputs, adj_inputs, *_):
        return self.slope * inputs[0] ** 2 * adj_inputs[0]


class WrongCube(Cube):
    slope = 2


def test_blocks_of_the_user_s_own():
    functional = taped(lambda a, b: overload_function(lambda x: float(x) ** 3, Cube)(a + b), 1, 1)
    assert rate(functional, 125) == approx(9 / 4)
    with pytest.raises(ldt.ModelError, match="no Hessian"):
        ldt.TapedModel(functional, hessian="exact")
    with pytest.raises(ldt.ModelError, match=r"WrongCube.* has a wrong adjoint"):
        ldt.TapedModel(taped(overload_function(lambda x: float(x) ** 3, WrongCube), 1))


def test_pyadjoint_stays_out_of_the_log(caplog):
    a = AdjFloat(1.0)
    unused = AdjFloat(1.0)
    functional = ReducedFunctional(a**3, [Control(a), Control(unused)], eval_cb_post=lambda *_: None)
    assert rate(functional, 27) == approx(2)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def both_replays(value, controls, **options):
    """A callback makes pyadjoint replay the tape."""
    models = [
        ldt.TapedModel(ReducedFunctional(value, controls, **callbacks), covariance=0.04, **options)
        for callbacks in ({}, {"eval_cb_post": lambda *_: None})
    ]
    assert not any(each.is_foreign for each in models[0]._replay.program.operations)
    return models


def derivatives(model):
    with model.session():
        point = model.layout.vector(model.layout.normal(1))
        return [model.value(point), *model.gradient().array_r], model.hessian_action(point).array_r


def test_every_kind_of_block_agrees_with_pyadjoint():
    field, v, x = problems.interval(5)
    space = field.function_space()
    mixed = fd.Function(space * space)
    number = fd.Function(fd.FunctionSpace(space.mesh(), "R", 0), val=0.5)
    controls = [Control(field), Control(number)]
    u = fd.Function(space)
    (first, second) = fd.split(mixed)
    (p, q) = fd.TestFunctions(mixed.function_space())
    exact = {"snes_rtol": 1e-14, "snes_stol": 1e-14, "snes_atol": 1e-14}
    for _ in range(2):
        residual = ((first + first**3 - second - u) * p + (second * (2 + field**2) - number * x) * q) * fd.dx
        fd.solve(residual == 0, mixed, solver_parameters=exact)
        u.assign(2 * mixed.sub(0) - field)
        mixed.sub(1).interpolate(u + field)
        load = mixed[1] ** 2 * v * fd.dx
        trial = fd.TrialFunction(space)
        fd.solve((trial.dx(0) * v.dx(0) + number * trial * v) * fd.dx == load, u, bcs=fd.DirichletBC(space, field, 1))
    projected = fd.project(u * u, space, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
    value = np.exp(fd.assemble((projected + u) * fd.dx)) / (1 + fd.assemble(field**2 * fd.dx))
    compiled, plain = both_replays(value, controls)
    assert ldt.verify(compiled)
    assert derivatives(compiled)[0] == approx(derivatives(plain)[0], rel=1e-9, abs=1e-12)


def test_the_hessian_agrees_with_pyadjoint_s():
    field, v, x = problems.interval(5)
    u = fd.Function(field.function_space())
    control = Control(field)
    residual = ((1 + field**2) * u.dx(0) * v.dx(0) + (u**3 - field - x) * v) * fd.dx
    exact = {"snes_rtol": 1e-14, "snes_stol": 1e-14, "snes_atol": 1e-14}
    fd.solve(residual == 0, u, bcs=fd.DirichletBC(u.function_space(), 0.5, 1), solver_parameters=exact)
    u.assign(2 * u - field)
    compiled, plain = both_replays(np.exp(fd.assemble(u**2 * fd.dx)), control, hessian="exact")
    assert np.concatenate(derivatives(compiled)) == approx(np.concatenate(derivatives(plain)), rel=1e-9, abs=1e-12)


def test_a_control_as_the_weight_of_an_assignment():
    field, _, x = problems.interval(3)
    number = fd.Function(fd.FunctionSpace(field.function_space().mesh(), "R", 0), val=0.5)
    u = fd.Function(field.function_space()).interpolate(1 + x)
    u.assign(number**2 * u + field / (2 + number**2) + number)
    assert ldt.verify(ldt.TapedModel(ReducedFunctional(fd.assemble(u**2 * fd.dx), [Control(field), Control(number)])))
