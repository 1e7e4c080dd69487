"""The default search, the check's own search, tails, and what is said when no instanton is found."""

import re
import warnings

import firedrake as fd
import numpy as np
import pytest
from scipy.stats import norm

import fenics_ldt as ldt
from fenics_ldt.seam.defaults import is_small
from tests.support import problems, reliability
from tests.support.approx import approx
from tests.support.problems import brownian, grid


def hot_spots(count, steps=2):
    """The cells end as independent normal numbers, and F >= 1 about when any of them exceeds 4."""
    space = fd.FunctionSpace(fd.IntervalMesh(count, float(count)), "DG", 0)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    u.dat.data[:] = means = 0.02 * np.arange(count)
    drift = fd.Constant(0) * u * v * fd.dx
    observable = fd.exp(8 * (u - 4)) * fd.dx
    model = ldt.SPDE(u, drift=drift, noise=ldt.WhiteNoise(space), observable=observable, times=grid(steps))
    return model, 1 - norm.cdf(4 - means).prod()


@pytest.mark.parametrize(("count", "seed"), [(4, 0), (4, 1), (9, 0)])
def test_the_default_search_finds_every_hot_spot(count, seed):
    model, truth = hot_spots(count)
    estimate = ldt.estimate(model, 1, seed=seed)
    assert len(estimate.instantons) == count
    assert estimate.probability(1, "breitung") == approx(truth, rel=0.01)


def test_check_finds_what_a_single_start_missed_and_hands_it_over():
    model, truth = hot_spots(4)
    fast = ldt.estimate(model, 1, starts=1)
    with pytest.warns(ldt.AccuracyWarning, match="3 more instanton"):
        check = fast.check(1)
    assert check.troubles == ["mesh", "search"] and len(fast.instantons) == 1
    assert check.estimate.probability(1, "breitung") == approx(truth, rel=0.01)
    with pytest.warns(ldt.AccuracyWarning):  # White noise in each cell has no continuous limit.
        assert check.estimate.check(1).troubles == ["mesh"]


def test_check_finds_a_steep_mode_in_many_dimensions():
    model = brownian(lambda x: fd.max_value(x[0], 6 + 4 * (x[1] - 3)), steps=500)
    fast = ldt.estimate(model, 6, starts=1)
    with pytest.warns(ldt.AccuracyWarning, match="search"):
        assert fast.check(1).estimate.probability(1, "form") == approx(norm.sf(3) + norm.sf(6))
    assert (fast.rate, ldt.estimate(model, 6).rate) == approx((18, 4.5))


def test_reflections_serve_a_model_that_is_not_small():
    model = brownian(lambda x: (x[0] * x[1] * x[2]) ** 2, size=3, steps=34_000)
    assert not is_small(model)
    assert [each.rate for each in ldt.estimate(model, 3**6, eigenvalues=2).instantons] == approx([13.5] * 8)


@pytest.mark.parametrize("tolerance", [1e-2, 5e-2])
def test_an_instanton_that_is_found_roughly_still_counts_once(tolerance):
    model = brownian(lambda x: x[0] + x[1] / 10 + x[1] ** 2 / 12, steps=2)
    assert len(ldt.estimate(model, 4, starts=12, tolerance=tolerance).instantons) == 1


def test_a_start_that_fails_on_a_convex_event_is_no_cause_for_a_warning():
    model = brownian(lambda x: (x[0] + x[1]) / 2**0.5 - 0.1 * (x[0] - x[1]) ** 2, steps=1)
    assert [each.rate for each in ldt.estimate(model, 2.5, starts=20).instantons] == approx([3.125])


@pytest.mark.parametrize("name", reliability.PROBLEMS)
def test_a_reliability_problem_is_within_a_third_or_objected_to(name):
    with warnings.catch_warnings(action="ignore"):
        try:
            estimate = ldt.estimate(reliability.model(name), 0, tail="lower")
        except ldt.ConvergenceError as error:
            assert "unreachable" not in str(error) and "subset_simulation" in str(error)
            assert name == "RP25"
            return
        ratio = estimate.probability(1) / reliability.probability(name)
        trusted = estimate.check(1).ok
    assert trusted == (name in ("RP22", "RP75", "RP111", "four branches"))
    if trusted:
        assert ratio == approx(1, rel=1 / 3)


def test_a_chaotic_model_is_not_called_unreachable():
    """Lorenz's x is beyond 15 for about a twentieth of the time."""
    model = ldt.SDE(
        initial=[1, 1, 20],
        drift=lambda x: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
        sigma=np.eye(3),
        observable=lambda x: x[0],
        times=grid(1500, 15),
    )
    with warnings.catch_warnings(action="ignore"), pytest.raises(ldt.ConvergenceError) as caught:
        ldt.estimate(model, 15, max_iterations=2)
    assert "unreachable" not in str(caught.value) and "do reach z" in str(caught.value)


def test_a_narrow_event_is_not_called_unreachable():
    model = brownian(lambda x: x[0] - 1e6 * abs(x[1] - 0.1 * x[0] - 0.01), steps=1)
    with pytest.raises(ldt.ConvergenceError, match="proves nothing"):
        ldt.estimate(model, 3)


def test_an_observable_that_is_flat_around_zero():
    model = brownian(lambda x: fd.max_value(x[0] - 2, 0) * fd.max_value(x[1] - 2, 0), steps=1)
    assert ldt.estimate(model, 1).rate == approx(9)


def test_either_tail_can_be_asked_for(tmp_path):
    model = brownian(lambda x: x[0], size=1, steps=2)
    for tail, truth in (("upper", norm.sf(2.5)), ("lower", norm.cdf(2.5))):
        ldt.estimate(model, 2.5, tail=tail).save(tmp_path / "a.h5")
        estimate = ldt.load(tmp_path / "a.h5", model)
        assert (estimate.tail, estimate.probability(1, "form")) == (tail, approx(truth))
        assert ("<= 2.5" in str(estimate)) == (tail == "lower")
        for sampled in (
            ldt.importance_sampling(estimate, confidence=0.999),
            ldt.monte_carlo(model, 2.5, tail=tail, confidence=0.999, output=tmp_path),
            ldt.subset_simulation(model, 2.5, tail=tail, confidence=0.999, output=tmp_path),
        ):
            assert sampled.interval[0] < truth < sampled.interval[1] < sampled.interval[0] + 0.01
    assert ldt.sweep(model, [-2, 2], tail="upper").probabilities(1, "form") == approx(norm.sf([-2, 2]))
    assert ldt.monte_carlo(model, 0, tail="upper").probability == approx(0.5, rel=0.04)
    with pytest.raises(ldt.ModelError, match="`tail` is 'both'"):
        ldt.estimate(model, 2, tail="both")


@pytest.mark.parametrize("tail", [None, "lower"])
@pytest.mark.parametrize("method", ["laplace", "form", "breitung"])
def test_a_probability_is_never_above_one(tail, method):
    estimate = ldt.estimate(reliability.model("RP63"), 0, tail=tail)
    with pytest.warns(ldt.AccuracyWarning, match="subset_simulation"):
        assert 0 < estimate.probability(1, method) <= 1


def test_the_printed_estimate_says_what_it_leaves_out(sde_estimate):
    assert re.search(r"error bar +covers only the eigenvalues.*\nnot checked +the mesh", str(sde_estimate))


def test_the_log_counts_no_further_than_its_goal(caplog):
    ldt.estimate(problems.model_sde(15), 3)
    ldt.estimate(problems.field_model(), 2, eigenvalues=19)
    counts = [tuple(map(int, pair)) for pair in re.findall(r"(\d+) of (\d+)", caplog.text)]
    assert (29, 29) in counts and all(done <= goal for done, goal in counts)
