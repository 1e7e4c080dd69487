"""Bad input gets an error that names the argument."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt.seam.model import require_real_scalars
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import brownian, grid


def other_mesh_form():
    u, v, _ = problems.interval()
    return u * v * fd.dx


SPDE_CASES = {
    "`drift` has rank 0": lambda u, v: {"drift": u * fd.dx},
    "`drift` has rank 2": lambda u, v: {"drift": fd.TrialFunction(u.function_space()) * v * fd.dx},
    "`drift` must be a 1-form.*Product": lambda u, v: {"drift": u * v},
    "`drift` must be a 1-form.*every term": lambda u, v: {"drift": u * v * fd.dx + u * fd.dx},
    "`drift` lives on another mesh": lambda u, v: {"drift": other_mesh_form()},
    "`drift` has a test function of another space": lambda u, v: {
        "drift": u * fd.TestFunction(fd.FunctionSpace(u.function_space().mesh(), "CG", 2)) * fd.dx
    },
    "`drift` is nan": lambda u, v: {"drift": np.nan * u * v * fd.dx},
    "`drift` names the boundary id 9": lambda u, v: {"drift": u * v * fd.ds(9)},
    "`drift` names the region id 3": lambda u, v: {"drift": u * v * fd.dx(3)},
    "`observable` has rank 1": lambda u, v: {"observable": u * v * fd.dx},
    "`observable` does not hold `u`": lambda u, v: {"observable": fd.Function(u.function_space()) * fd.dx},
    "`stiff` is not linear": lambda u, v: {"stiff": u**2 * v * fd.dx},
    "`mass` does not hold u": lambda u, v: {"mass": v * fd.dx},
    "`mass` is nonlinear": lambda u, v: {"mass": (u + u**3) * v * fd.dx, "scheme": "midpoint"},
    "`bcs` names the boundary id 7": lambda u, v: {"bcs": fd.DirichletBC(u.function_space(), 0, 7)},
    "`point` .* is outside the mesh": lambda u, v: {"observable": ldt.PointValue(u, [1.01])},
    "`point` has 2 coordinates": lambda u, v: {"observable": ldt.PointValue(u, [0.5, 0.5])},
    "`times` must increase": lambda u, v: {"times": [0, 0.5, 0.5, 1]},
    "`times` holds NaN": lambda u, v: {"times": [0, np.inf]},
    "`noise` must be a noise": lambda u, v: {"noise": [v * fd.dx]},
    r"`noise.forms\[1\]` has rank 0": lambda u, v: {"noise": ldt.ModalNoise([v * fd.dx, u * fd.dx])},
    "`noise` lives on another mesh": lambda u, v: {"noise": ldt.WhiteNoise(problems.interval()[0].function_space())},
    "holds NaN or infinity": lambda u, v: {"drift": fd.Constant(np.inf) * u * v * fd.dx},
    "`time` must be a scalar Constant": lambda u, v: {"time": 0.0},
    "`snapshots` is 0": lambda u, v: {"snapshots": 0},
    "raise `memory`": lambda u, v: {"memory": 1000},
    "`scheme` is 'rk4'": lambda u, v: {"scheme": "rk4"},
    "vec_type cuda: this PETSc build lacks": lambda u, v: {"solver_parameters": {"vec_type": "cuda"}},
    "mat_type aijnothing: this PETSc build lacks": lambda u, v: {"solver_parameters": {"mat_type": "aijnothing"}},
}


@pytest.mark.parametrize("message", SPDE_CASES)
def test_bad_spde(message):
    parts = problems.heat_parts()
    u = parts["u"]
    with pytest.raises(ldt.ModelError, match=message):
        ldt.SPDE(**{**parts, **SPDE_CASES[message](u, fd.TestFunction(u.function_space()))})


SDE_CASES = {
    r"`sigma` has shape \(2,\)": {"sigma": [1, 0.5]},
    r"`sigma` has shape \(3, 3\)": {"sigma": np.eye(3)},
    "`sigma` is nan": {"sigma": [[1, 0], [0, np.nan]]},
    "`initial` holds NaN": {"initial": [0, np.nan]},
    "`drift` returned shape": {"drift": lambda x: [x[0]]},
    "`drift` failed .* Index x from 0": {"drift": lambda x: [x[1], x[2]]},
    "`drift` failed .* NumPy": {"drift": lambda x: [np.sin(x[0]), x[1]]},
    "`observable` returned shape": {"observable": lambda x: x},
    "`observable` must be a function": {"observable": 3},
}


@pytest.mark.parametrize("message", SDE_CASES)
def test_bad_sde(message):
    with pytest.raises(ldt.ModelError, match=message):
        problems.model_sde(**SDE_CASES[message])


REQUESTS = {
    "`z` is nan": lambda e: ldt.estimate(e.model, np.nan),
    "`z` = 0 is the noise-free value": lambda e: ldt.estimate(e.model, 0),
    "`eps` is 0": lambda e: e.probability(0),
    "`eps` is -1": lambda e: ldt.monte_carlo(e.model, 3, -1),
    "`method` is 'sorm'": lambda e: e.probability(1, "sorm"),
    "`t` is 2": lambda e: e.state(2),
    "no option `eigenvalue`": lambda e: ldt.estimate(e.model, 3, eigenvalue=4),
    "`eigenvalues` is 2.5": lambda e: ldt.estimate(e.model, 3, eigenvalues=2.5),
    "`model` must be an SPDE": lambda e: ldt.estimate(e, 3),
    "`probability` is 2": lambda e: ldt.threshold(e.model, 2),
    "Krylov basis .* needs about": lambda e: ldt.estimate(e.model.with_times(grid(10**6)), 3, eigenvalues=10**6),
    "`ensemble` must be": lambda e: ldt.sweep(e.model, [3], ensemble=2),
}


@pytest.mark.parametrize("message", REQUESTS)
def test_bad_request(sde_estimate, message):
    with pytest.raises(ldt.ModelError, match=message):
        REQUESTS[message](sde_estimate)


def test_complex_build():
    with pytest.raises(ldt.ModelError, match="complex"):
        require_real_scalars(np.complex128)


def test_noise_that_cannot_move_the_observable():
    with pytest.raises(ldt.ModelError, match="cannot move"):
        ldt.estimate(problems.model_sde(20, sigma=[[0], [1]], observable=lambda x: x[0]), 1)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_symmetry_leaves_only_rounding_errors(nonlinear):
    """Forcing with zero mean cannot change a conserved total."""
    u, v, x = problems.interval()
    u.assign(float(nonlinear))
    drift = -(1 + nonlinear * u**2) * u.dx(0) * v.dx(0) * fd.dx
    model = ldt.SPDE(u, drift=drift, noise=ldt.ModalNoise((x - 0.5) * v * fd.dx), observable=u * fd.dx, times=grid(10))
    with pytest.raises(ldt.ModelError, match="cannot move"):
        ldt.estimate(model, 2)


@pytest.mark.parametrize(
    ("observable", "z"),
    [
        (lambda x: fd.tanh(x[0]), 2),
        (lambda x: fd.sin(x[0]), 2),
        (lambda x: x[0] ** 2, -1),
        (lambda x: fd.exp(x[0]), -1),
    ],
)
def test_unreachable_threshold(observable, z):
    model = brownian(observable, size=1)
    with pytest.raises(ldt.ConvergenceError, match="unreachable") as caught:
        ldt.estimate(model, z)
    assert np.isfinite(caught.value.last_iterate.value)
    assert model.counts["forward solves"] < 500


def test_model_that_blows_up():
    with pytest.raises(ldt.ConvergenceError, match="even without noise"):
        ldt.estimate(
            ldt.SDE(initial=2, drift=lambda x: [x[0] ** 2], sigma=1, observable=lambda x: x[0], times=grid(50)), 9
        )
    u, v, _ = problems.interval(2)
    model = ldt.SPDE(u, drift=u**2 * v * fd.dx, noise=ldt.ModalNoise(v * fd.dx), observable=u * fd.dx, times=grid(10))
    with pytest.raises(ldt.ConvergenceError):
        ldt.estimate(model, 1e4)
    with pytest.raises(ldt.ConvergenceError, match="max_iterations"):
        ldt.estimate(problems.model_sde(20), 3, max_iterations=1)


def test_doubtful_probabilities_warn(sde_estimate):
    with pytest.warns(ldt.AccuracyWarning, match="not rare"):
        sde_estimate.probability(100)
    with pytest.warns(ldt.AccuracyWarning, match="log_probability"):
        assert sde_estimate.probability(1e-4) == 0
    assert sde_estimate.log_probability(1e-4) == approx(
        -46103.86 + np.log(0.32301 * np.sqrt(1e-4 / 2 / np.pi)), abs=0.01
    )


def test_everyday_types_are_accepted(sde_estimate):
    model = problems.model_sde(initial=(np.float32(0), 0), sigma=((1, 0), [0, np.float64(0.5)]), times=list(grid(500)))
    estimate = ldt.estimate(model, np.int64(3), eigenvalues=np.int32(4))
    assert estimate.probability(np.float32(0.5)) == approx(sde_estimate.probability(0.5), rel=1e-5)
    assert len(ldt.sweep(model.with_times(range(3)), range(1, 3))) == 2
