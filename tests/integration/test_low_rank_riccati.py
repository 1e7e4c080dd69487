"""The Riccati recursion at low rank, against the determinant of the whole Hessian."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt.prefactor.low_rank import low_rank_sweep
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import constrained, grid, multiplicative, random_start


def whole_log_determinant(estimate):
    return np.log1p(-np.linalg.eigvalsh(problems.dense_hessian(estimate))).sum()


@pytest.mark.parametrize(
    ("build", "z"), [(problems.field_model, 2), (random_start, 1.5), (multiplicative, 2.5), (constrained, 0.5)]
)
def test_each_kind_of_model_meets_the_tolerance(build, z):
    estimate = ldt.estimate(build(), z, determinant="riccati", eigenvalues=2, prefactor_tolerance=1e-5, starts=1)
    assert estimate.minima[0].curvature.remainder.whole_error is not None
    assert abs(estimate.log_determinant - whole_log_determinant(estimate)) / 2 <= estimate.prefactor_error + 1e-9 < 1e-5


@pytest.mark.parametrize(("build", "z"), [(problems.field_model, 2), (lambda: problems.reaction(steps=20), 1.5)])
def test_the_error_bar_holds_and_is_not_idle(build, z):
    estimate = ldt.estimate(build(), z, starts=1)
    truth = whole_log_determinant(estimate)
    with ldt.quiet(), estimate.at_instanton("test") as point:
        arguments = point, estimate.multiplier
        values, bars = np.transpose([low_rank_sweep(*arguments, 4 << seed % 2, seed)[:2] for seed in range(60)])
    assert np.mean(abs(values - truth) <= bars) >= 0.95
    assert np.median(bars / abs(values - truth)) < 10


def test_a_pole_is_passed():
    """Without the constraint, the running part alone would be unstable after t = pi / 4."""
    space = fd.VectorFunctionSpace(fd.UnitIntervalMesh(1), "DG", 0, dim=2)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    model = ldt.SPDE(
        u,
        drift=fd.Constant(0) * u[0] * v[0] * fd.dx,
        noise=ldt.ModalNoise([v[0] * fd.dx, v[1] * fd.dx]),
        observable=(u[0] - 20 * u[1] ** 2) * fd.dx,
        running=2 * u[1] ** 2 * fd.dx,
        times=grid(60),
    )
    estimate = ldt.estimate(model, 1, determinant="riccati", starts=1)
    assert estimate.log_determinant == approx(whole_log_determinant(estimate), abs=1e-9)


def test_auto_takes_the_cheaper_route_on_kdv(tmp_path):
    model = problems.kdv(64, 125)
    auto = ldt.estimate(model, problems.KDV_Z, starts=1, output=tmp_path)
    paper = ldt.estimate(model, problems.KDV_Z, starts=1, determinant="eigenvalues")
    assert auto.counts["Hessian actions"] < 0.7 * paper.counts["Hessian actions"] and auto.prefactor_error < 1e-5
    assert auto.probability(1, "tvedt") == approx(paper.probability(1, "tvedt"), rel=paper.prefactor_error)
    auto.save(tmp_path / "a.h5")
    again = ldt.estimate(model, problems.KDV_Z, starts=1, output=tmp_path)
    assert str(ldt.load(tmp_path / "a.h5")) == str(again) == str(auto) and again.counts["Hessian actions"] < 10
    assert ldt.load(tmp_path / "a.h5", model).extend(14).prefactor == approx(auto.prefactor, rel=1e-9)


def test_an_sde_takes_the_dense_recursion(sde_estimate):
    estimate = ldt.estimate(sde_estimate.model, 3, determinant="riccati", eigenvalues=1, starts=1)
    assert (estimate.determinant, estimate.prefactor_error) == (approx(1.03947, abs=2e-5), 0)


def test_refusals(sde_estimate):
    with pytest.raises(ldt.ModelError, match="`determinant` is 'lu'"):
        ldt.estimate(sde_estimate.model, 3, determinant="lu")
    least = problems.reaction(steps=200, snapshots=2).storage.size
    with pytest.raises(ldt.ModelError, match="needs room for"):
        ldt.estimate(problems.reaction(steps=200, snapshots=2, memory=2 * least), 1.5, determinant="riccati")


def test_revolve_gives_the_same_sweep_without_storing_the_steps():
    stored = ldt.estimate(problems.reaction(steps=70), 1.5, starts=1)
    model = problems.reaction(steps=70, snapshots=2, memory=problems.reaction(steps=70).storage.size / 2)
    revolved = ldt.estimate(model, 1.5, starts=1, determinant="riccati", eigenvalues=0, guess=stored)
    assert model.storage.way == "revolve"
    assert revolved.prefactor == approx(ldt.riccati(stored).prefactor, rel=revolved.prefactor_error)
    assert ldt.riccati(revolved, rank=4).prefactor == approx(ldt.riccati(stored, rank=4).prefactor, rel=1e-7)


def test_riccati_at_low_rank_has_the_dense_covariance():
    estimate = ldt.estimate(problems.field_model(steps=8), 2, starts=1)
    whole = ldt.riccati(estimate)
    cut = ldt.riccati(estimate, prefactor_tolerance=1e-4)
    assert (whole.rank, whole.prefactor_error) == (None, 0) and cut.rank >= 8 and cut.prefactor_error < 1e-4
    assert cut.prefactor == approx(whole.prefactor, rel=1e-4)
    assert cut.covariance == approx(whole.covariance, abs=0.01 * whole.covariance.max())


def test_a_large_model_starts_on_coarse_steps_and_ends_at_its_own_instanton(tmp_path):
    model = problems.kdv(96, 250)
    solution = ldt.find_instanton(model, problems.KDV_Z, output=tmp_path)
    assert solution.rate == approx(34.6906, abs=2e-4) and any(tmp_path.glob("restart/*/coarse/instanton-0.h5"))
    again = ldt.find_instanton(model, problems.KDV_Z, output=tmp_path)
    assert again.rate == approx(solution.rate, rel=1e-9) and again.counts["Hessian actions"] <= 1
