"""Results ignore units, and the user's objects stay as they were."""

import logging

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.petsc import PETSc
from hypothesis import given, settings
from hypothesis import strategies as st

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import grid

SCALINGS = [np.roll([factor, 1, 1], place).tolist() for factor in (1e-6, 1e6) for place in range(3)]


@pytest.fixture(scope="module")
def scaled_models():
    """Both kinds of model, with the state, the observable and time in units that Constants set."""
    state, observable, time = units = [fd.Constant(1.0) for _ in range(3)]
    sde = problems.model_sde(
        drift=lambda x: [(-x[0] - x[0] * x[1] / state) / time, (-4 * x[1] + x[0] ** 2 / state) / time],
        sigma=lambda x: np.diag([1, 0.5]) * state / fd.sqrt(time),
        observable=lambda x: (x[0] + 2 * x[1]) * observable / state,
    )
    u, v, x = problems.interval(8)
    spde = ldt.SPDE(
        u,
        drift=(-0.1 * u.dx(0) * v.dx(0) + (state - u**3 / state**2) * v) / time * fd.dx,
        noise=ldt.ModalNoise([each * state / fd.sqrt(time) * v * fd.dx for each in (x, x**2)]),
        observable=ldt.PointValue(observable * u / state, 0.8),
        bcs=fd.DirichletBC(u.function_space(), 0, 1),
        times=grid(30),
    )
    return units, [(model, ldt.estimate(model, 3)) for model in (sde, spde)]


@pytest.mark.parametrize("scaling", SCALINGS, ids=str)
def test_units_do_not_matter(scaled_models, scaling):
    units, models = scaled_models
    for constant, value in zip(units, scaling, strict=True):
        constant.assign(value)
    for model, expected in models:
        estimate = ldt.estimate(model.with_times(model.times * scaling[2]), 3 * scaling[1])
        assert (estimate.rate, estimate.prefactor) == approx((expected.rate, expected.prefactor), rel=1e-8)
        assert ldt.riccati(estimate).prefactor == approx(expected.prefactor, rel=1e-4)


def test_user_s_objects_survive_success_and_failure():
    parts = problems.reaction_parts(fd.UnitSquareMesh(6, 6))
    parts["time"].assign(42)
    initial = parts["u"].dat.data_ro.copy()
    options = PETSc.Options().getAll()
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        try:
            parts["observable"] = ldt.PointValue(parts["u"], [0.5, 0.5])
            model = ldt.SPDE(**parts, times=grid(5), solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
            estimate = ldt.estimate(model, 1.5)
            estimate.variance(0.5), estimate.covariance(1).apply(parts["u"]), model.reduced_functional()
            with pytest.raises(ldt.ConvergenceError):
                ldt.estimate(model, 9, max_iterations=1)
            assert pyadjoint.annotate_tape() and pyadjoint.get_working_tape() is tape and not tape.get_blocks()
        finally:
            pyadjoint.pause_annotation()
    assert np.array_equal(parts["u"].dat.data_ro, initial)
    assert float(parts["time"]) == 42
    assert PETSc.Options().getAll() == options


def test_changed_constants_take_effect_and_old_estimates_keep_theirs():
    parts = problems.heat_parts(16, 2)
    rate = fd.Constant(1.0)
    amplitude = fd.Constant(1.0)
    parts.update(stiff=rate * parts["drift"], drift=0, noise=ldt.ModalNoise(amplitude * parts["noise"].forms[0]))
    model = ldt.SPDE(**parts)
    other = ldt.SPDE(**problems.heat_parts(16, 2))
    first = ldt.estimate(model, 3)
    halfway = first.state(0.5).dat.data_ro.copy()
    rate.assign(2), amplitude.assign(3)
    assert ldt.estimate(model, 3).rate == approx(1 / (1 - np.exp(-4)), rel=1e-3)
    assert ldt.estimate(other, 3).rate == approx(first.rate, rel=1e-4)
    assert first.state(0.5).dat.data_ro == approx(halfway)
    assert float(rate) == 2
    parts["u"].interpolate(fd.sin(np.pi * fd.SpatialCoordinate(model.space.mesh())[0]))
    assert model.noise_free_value() == approx(np.exp(-2), rel=1e-3)


def test_progress_is_logged_drawn_or_silent(sde_estimate, caplog, capsys):
    with caplog.at_level(logging.INFO, "fenics_ldt"):
        with ldt.quiet():
            ldt.estimate(sde_estimate.model, 3)
        assert not caplog.records
        ldt.estimate(sde_estimate.model, 3)
        assert "instanton: iteration" in caplog.text and "residual" in caplog.text
    ldt.set_progress("bar")
    try:
        ldt.estimate(sde_estimate.model, 3)
    finally:
        ldt.set_progress("auto")
    assert "|####################|" in capsys.readouterr().err


@pytest.fixture(scope="module")
def random_family():
    """One compiled model whose Constants the examples set."""
    u, v, x = problems.interval(4)
    c = fd.Constant(np.zeros(5))
    parts = {
        "drift": (-0.1 * u.dx(0) * v.dx(0) + (c[0] * u + c[1] * u * u.dx(0) + c[2] * u**2 - u**3) * v) * fd.dx,
        "noise": ldt.ModalNoise([(1 + c[3] * u / 4) * v * fd.dx, x * v * fd.dx]),
        "observable": (u + c[4] * u**2 / 10) * fd.dx,
        "times": grid(2),
    }
    return c, ldt.SPDE(u, **parts), ldt.SPDE(u, **parts, snapshots=2)


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    coefficients=st.lists(st.floats(-1, 1, allow_subnormal=False), min_size=5, max_size=5),
    sizes=st.lists(st.floats(0.02, 0.1, allow_subnormal=False), min_size=1, max_size=10),
    z=st.sampled_from([-0.6, 0.4, 0.8]),
)
def test_random_models(random_family, coefficients, sizes, z):
    constants, *models = random_family
    constants.assign(coefficients)
    stored, revolved = (ldt.estimate(model.with_times(np.cumsum([0, *sizes])), z, starts=1) for model in models)
    hessian = problems.dense_hessian(stored)
    assert hessian == approx(hessian.T, abs=1e-10)
    assert (revolved.rate, revolved.prefactor) == approx((stored.rate, stored.prefactor), rel=1e-8)
    assert ldt.riccati(revolved).prefactor == approx(stored.prefactor, rel=1e-7)
