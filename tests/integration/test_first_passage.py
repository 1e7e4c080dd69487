"""`estimate` where a count of crossings or a weak screen would be wrong, and its warnings where the formula is."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support import known, problems
from tests.support.approx import approx
from tests.support.known import NORMAL
from tests.support.problems import grid
from tests.support.processes import ROOT


def oscillator(force, end, steps, damping, initial=(0, 0), **options):
    return ldt.SDE(
        initial=initial,
        drift=lambda x: [x[1], force(x) - damping * x[1]],
        observable=ldt.MaxInTime(lambda x: abs(x[0])),
        times=grid(steps, end),
        **options,
    )


@pytest.mark.parametrize(
    ("problem", "tolerance"),
    [(known.light_damping, 0.08), (known.sudden_load, 0.01), (known.two_bars, 0.01), (known.chain, 0.03)],
)
def test_against_exact_values(problem, tolerance):
    model, z, truth = problem()
    assert ldt.estimate(model, z).probability(method="breitung") == approx(truth, rel=tolerance)


def test_a_sudden_load_fails_in_its_first_swing():
    model, z, truth = known.sudden_load()
    estimate = ldt.estimate(model, z)
    early, late = estimate.probability_by([2, 4])
    assert early < 1e-3 * truth and late == approx(truth, rel=0.01)
    assert estimate.time == approx(np.pi, abs=0.03)


def test_what_is_extrapolated_is_shown():
    assert "extrapolated 67%" in str(ldt.estimate(*known.chain()[:2]))


def test_a_free_swing_is_highest_at_the_start():
    model = oscillator(lambda x: -x[0], 30, 300, 0.01, (1, 0), initial_noise=[[0.1], [0]])
    assert ldt.estimate(model, 1.45).probability() == approx(NORMAL.sf(4.5), rel=0.01)


def test_noise_that_is_nearly_white():
    matrix = [[-1, 1], [0, -40]]
    model = ldt.SDE(
        initial=[0, 0],
        drift=lambda x: [x[1] - x[0], -40 * x[1]],
        sigma=[[0], [40]],
        observable=ldt.MaxInTime(lambda x: x[0]),
        times=grid(600, 3),
    )
    assert ldt.estimate(model, 3).probability() == approx(
        known.exceedance(known.responses(matrix, [0, 40], 600, 3), 3), rel=0.08
    )


def test_a_capacity_that_is_drawn_once():
    capacity = fd.Constant(0.0)
    model = ldt.SDE(
        initial=[0, 0],
        drift=lambda x: [x[1], -x[0] - x[1]],
        sigma=[[0], [1]],
        random={capacity: stats.norm(0, 1.5)},
        observable=ldt.MaxInTime(lambda x: x[0] - capacity),
        times=grid(400, 80),
    )
    rows = np.column_stack([known.responses([[0, 1], [-1, -1]], [0, 1], 400, 80), np.full(400, 1.5)])
    assert ldt.estimate(model, 8).probability() == approx(known.exceedance(rows, 8), rel=0.1)


@pytest.mark.parametrize(("hardening", "z"), [(0.02, 4.3), (-0.01, 5.2)])
def test_a_nonlinear_swing(hardening, z):
    model = oscillator(lambda x: -x[0] - hardening * x[0] ** 3, 30, 300, 0.1, sigma=[[0], [0.2**0.5]])
    assert ldt.estimate(model, z).probability() == approx(
        ldt.probability(model, z, tolerance=0.05).probability, rel=0.15
    )


def heated_rod(source, steps):
    """Its temperature is proportional to one normal number, if the source is."""
    u, v, x = problems.interval(20)
    t = fd.Constant(0.0)
    power = fd.Constant(1.0)
    drift = (source(x, t, power) * v - 0.01 * u.dx(0) * v.dx(0) - 20 * u * v) * fd.dx(degree=4)
    observable = ldt.MaxInTime(ldt.MaxInSpace(u))
    return ldt.SPDE(
        u, drift=drift, time=t, random={power: stats.norm(1, 0.1)}, observable=observable, times=grid(steps)
    )


def test_a_moving_source():
    model = heated_rod(lambda x, t, power: power * fd.exp(-(((x - 0.2 - 0.6 * t) / 0.1) ** 2)), 60)
    assert ldt.estimate(model, 1.45 * model.noise_free_value()).probability() == approx(NORMAL.sf(4.5), rel=0.03)


def test_a_surge_of_a_few_steps():
    def source(x, t, power):
        return fd.sin(np.pi * x) * (
            power * 100 * fd.exp(-(((t - 0.4035) / 0.003) ** 2)) + 100 * fd.max_value(t - 0.5, 0) ** 4
        )

    model = heated_rod(source, 300)
    z = 1.45 * model.noise_free_value()
    assert ldt.estimate(model, z).probability() == approx(NORMAL.sf(4.5), rel=0.1)


def test_the_mean_time_counts_a_bunch_once():
    """The rate of first passage is the growth of its probability, once the process is stationary."""
    model = oscillator(lambda x: -x[0], 20, 100, 0.05, sigma=[[0], [0.1**0.5]])
    rows = known.responses([[0, 1], [-1, -0.05]], [0, 0.1**0.5], 1500, 300)
    early, late = (known.exceedance(np.vstack([part, -part]), 4, 8000) for part in (rows[:750, :750], rows))
    crossings = ldt.crossing_rate(model, 4)
    assert crossings.frequency() == approx(np.exp(-8) / np.pi, rel=0.07)  # The step is a fifth of a radian.
    assert crossings.mean_time() == approx(150 / np.log((1 - early) / (1 - late)), rel=0.12)
    assert crossings.mean_time() > 1.5 / crossings.frequency()


@pytest.mark.parametrize(("problem", "cause"), [(known.sum_of_exponentials, "formulas"), (known.band, "thin")])
def test_a_poor_formula_warns(problem, cause, tmp_path):
    model, z, truth = problem()
    estimate = ldt.estimate(model, z)
    estimate.save(tmp_path / "poor.h5")
    for each in (estimate, ldt.load(tmp_path / "poor.h5")):
        with pytest.warns(ldt.AccuracyWarning, match=f"{cause}.*ldt.probability"):
            assert each.probability() > 1.5 * truth
        assert "doubtful" in str(each)


def test_a_printed_estimate_shows_its_probability():
    estimate = ldt.estimate(*known.four_branches()[:2])
    assert f"probability  {estimate.probability():.4g} " in str(estimate) and "doubtful" not in str(estimate)


def test_files(tmp_path):
    estimate = ldt.estimate(*known.light_damping()[:2])
    estimate.save(tmp_path / "passage.h5")
    loaded = ldt.load(tmp_path / "passage.h5")
    assert loaded.probability_by([20, 40], 0.7) == approx(estimate.probability_by([20, 40], 0.7))


def test_a_file_of_release_0_2_keeps_its_count_of_crossings():
    with pytest.warns(ldt.AccuracyWarning, match="bunch"):
        assert ldt.load(ROOT / "tests" / "data" / "crossings_v2.h5").probability() == approx(
            2.1759909524581643e-4, rel=1e-9
        )
