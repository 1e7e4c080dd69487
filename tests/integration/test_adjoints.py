"""Derivatives against Taylor tests and against a plain pyadjoint tape."""

from itertools import pairwise

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.adjoint import Control, ReducedFunctional, taylor_test

import fenics_ldt as ldt
from fenics_ldt.fem import internals
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import grid


def random_like(control, seed, size=1.0):
    function = fd.Function(control.function_space())
    function.dat.data[:] = size * np.random.default_rng(seed).standard_normal(function.dat.data.shape)
    return function


@pytest.mark.parametrize(
    "build",
    [problems.reaction, lambda: problems.reaction(imex=True, snapshots=3), lambda: problems.model_sde(40)],
    ids=["midpoint", "imex with revolve", "sde"],
)
def test_taylor_orders_away_from_the_taped_point(build):
    functional = build().reduced_functional()
    point = random_like(functional.controls[0], 1, 0.5)
    direction = random_like(functional.controls[0], 3)
    assert taylor_test(functional, point, direction) > 1.9
    functional(point)
    slope = direction._ad_dot(functional.derivative())
    assert functional.tlm(direction) == approx(slope)
    bend = direction._ad_dot(functional.hessian(direction))
    assert taylor_test(functional, point, direction, dJdm=slope, Hm=bend) > 2.9


def per_step_tape(parts, times):
    """The implicit midpoint rule, with one taped solve per step and one control per noise entry."""
    u = parts["u"]
    t = parts["time"]
    space = u.function_space()
    real = fd.FunctionSpace(space.mesh(), "R", 0)
    _, y = fd.SpatialCoordinate(space.mesh())
    old = u.copy(deepcopy=True)
    controls = []
    fd.DirichletBC(space, 0, 1).apply(old)
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            for start, end in pairwise(times):
                new = fd.Function(space)
                noise = [fd.Function(real) for _ in parts["noise"].forms]
                controls += map(Control, noise)
                drift = fd.replace(parts["drift"], {u: (old + new) / 2, t: fd.Constant((start + end) / 2)})
                load = sum(
                    fd.Form([each.reconstruct(xi * each.integrand()) for each in form.integrals()])
                    for xi, form in zip(noise, parts["noise"].forms, strict=True)
                )
                step = fd.Constant(end - start)
                residual = (new - old) * fd.TestFunction(space) * fd.dx - step * drift - fd.sqrt(step) * load
                bc = fd.DirichletBC(space, 0.2 * fd.Constant(end) * y, 1)
                fd.solve(residual == 0, new, bcs=bc, solver_parameters={"snes_rtol": 1e-13, "snes_stol": 0})
                old = new
            value = fd.assemble(fd.replace(parts["observable"], {u: old}))
        finally:
            pyadjoint.pause_annotation()
    return ReducedFunctional(value, controls, tape=tape), real


def test_block_agrees_with_a_per_step_tape():
    parts = problems.reaction_parts(fd.UnitSquareMesh(4, 4))
    times = grid(3) ** 1.2
    tape, real = per_step_tape(parts, times)
    point, direction = np.random.default_rng(0).standard_normal((2, 9))

    def reals(values):
        return [fd.Function(real, val=value) for value in values]

    def numbers(cofunctions):
        return np.array([each.dat.data_ro[0] for each in cofunctions])

    expected = tape(reals(point)), numbers(tape.derivative()), numbers(tape.hessian(reals(direction)))
    for storage in ({}, {"snapshots": 1}):
        functional = ldt.SPDE(**parts, times=times, **storage).reduced_functional()
        space = functional.controls[0].function_space()
        rows = np.argsort(
            np.argsort(fd.Function(space.sub(0).collapse()).interpolate(fd.SpatialCoordinate(space.mesh())[0]).dat.data)
        )
        noise, change = (fd.Function(space, val=each.reshape(3, 3)[rows]) for each in (point, direction))
        assert functional(noise) == approx(expected[0], rel=1e-10)
        assert functional.derivative().dat.data_ro == approx(expected[1].reshape(3, 3)[rows], rel=1e-9)
        assert functional.hessian(change).dat.data_ro == approx(expected[2].reshape(3, 3)[rows], rel=1e-9)


@pytest.mark.parametrize("imex", [False, True])
def test_all_ways_of_storing_give_the_same_estimate(imex):
    kept = problems.reaction(imex=imex)
    models = {"matrices": kept, "revolve": problems.reaction(imex=imex, snapshots=3)}
    models["states"] = problems.reaction(imex=imex, memory=kept.storage.size * 0.7)
    estimates = {way: ldt.estimate(model, 1.5) for way, model in models.items()}
    for way, estimate in estimates.items():
        assert models[way].storage.way == way
        assert (estimate.rate, estimate.prefactor) == approx(
            (estimates["matrices"].rate, estimates["matrices"].prefactor), rel=1e-9
        )
        assert estimate.state(0.4).dat.data_ro == approx(estimates["matrices"].state(0.4).dat.data_ro, abs=1e-9)


def test_a_small_budget_chooses_revolve_and_lagged_factors_stay_exact():
    small = problems.reaction(48, 30, memory=4.5e6)
    large = problems.reaction(48, 30)
    assert (small.storage.way, large.storage.way) == ("revolve", "matrices")
    assert small.storage.size <= 4.5e6
    results = []
    for model in (small, large):
        model.value(model.layout.vector(model.layout.normal(1)))
        results.append(model.hessian_action(model.layout.vector(model.layout.normal(2))).array_r.copy())
    assert results[0] == approx(results[1], abs=1e-10 * np.abs(results[1]).max())


def test_the_public_route_gives_the_same_estimate(reaction_estimate, monkeypatch):
    monkeypatch.setattr(internals, "DIRECT_CALLS", False)
    assert ldt.find_instanton(problems.reaction(), 1.5).rate == approx(reaction_estimate.rate, rel=1e-10)
    assert ldt.estimate(problems.model_sde(), 3).rate == approx(4.61038, rel=1e-5)


def test_non_polynomial_terms_have_exact_derivatives():
    u, v, x = problems.interval(3)
    u.interpolate(3 * x)
    model = ldt.SPDE(
        u,
        drift=(fd.sin(3 * u) * v - fd.exp(u / 4) * u.dx(0) * v.dx(0) / 50) * fd.dx,
        noise=ldt.ModalNoise([fd.cos(u) * v * fd.dx, fd.cos(5 * x) * v * fd.dx]),
        observable=ldt.PointValue(fd.exp(u) * u.dx(0) + x, 0.3),
        running=fd.cos(2 * u) * fd.dx,
        times=grid(8),
    )
    assert ldt.verify(model)


def test_verify_notices_inexact_solves():
    parameters = {"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 0.05}
    with pytest.warns(ldt.AccuracyWarning, match="derivatives are not right"):
        assert not ldt.verify(problems.reaction(solver_parameters=parameters))


def test_norms_are_right_while_a_sweep_s_arrays_are_still_held(monkeypatch):
    """A first compilation can leave the sweep's frames in a reference cycle."""
    model = problems.model_sde(5)
    held = []
    for name in ("_backward", "_second_order"):
        sweep = getattr(model, name)
        monkeypatch.setattr(model, name, lambda *arrays, sweep=sweep: (held.append(arrays), sweep(*arrays)))
    model.value(model.layout.vector(1.0))
    for vector in (model.gradient(), model.hessian_action(model.layout.vector(1.0))):
        assert vector.norm() == approx(np.linalg.norm(vector.array_r)) != 0
    assert len(held) == 2
