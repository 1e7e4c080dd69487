"""Events at any time, against exact values, Fokker-Planck solutions and sampling."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import grid


def first(x):
    return x[0]


def scalar(drift, end=1.0, steps=200, observable=None, **options):
    observable = observable or ldt.MaxInTime(first)
    return ldt.SDE(
        initial=[0],
        drift=lambda x: [drift(x[0])],
        sigma=[[1]],
        observable=observable,
        times=grid(steps, end),
        **options,
    )


def oscillator(end, speed=0.0, damping=1.0, observable=None):
    damping = fd.Constant(damping)
    return ldt.SDE(
        initial=[0, speed],
        drift=lambda x: [x[1], -x[0] - damping * x[1]],
        sigma=[[0], [1]],
        observable=observable or ldt.MaxInTime(first),
        times=grid(round(50 * end), end),
    )


def brownian_by(t, drift, z, eps):
    spread = np.sqrt(eps * t)
    return stats.norm.sf((z - drift * t) / spread) + np.exp(2 * drift * z / eps) * stats.norm.sf(
        (z + drift * t) / spread
    )


@pytest.mark.parametrize(("drift", "z", "eps", "time"), [(0.5, 1.5, 0.05, 1.0), (-2, 1, 0.25, 0.5), (0, 1, 0.005, 1)])
def test_brownian_motion_with_drift(drift, z, eps, time):
    estimate = ldt.estimate(scalar(lambda _: fd.Constant(drift)), z)
    assert estimate.probability(eps) == approx(brownian_by(1, drift, z, eps), rel=5e-3)
    assert estimate.time == approx(time, abs=5e-3)
    times = np.array([0.45, 0.7, 1]) if drift < 0 else np.array([0.8, 0.9, 1])
    assert estimate.probability_by(times, eps) == approx(brownian_by(times, drift, z, eps), rel=1e-2)
    assert estimate.state() == approx([z])


@pytest.mark.parametrize(("end", "flux"), [(1, 4.8350e-6), (5, 2.9423e-4)])
def test_ornstein_uhlenbeck(end, flux):
    assert ldt.estimate(scalar(lambda x: -x, end, 100 * end), 1).probability(0.1) == approx(flux, rel=1e-2)


def test_oscillator_without_a_likeliest_time():
    estimate = ldt.estimate(oscillator(10), 1)
    assert estimate.probability(0.1) == approx(5.202e-5, rel=1e-2)
    assert "stationary" in str(estimate)


def test_oscillator_with_an_inner_time():
    estimate = ldt.estimate(oscillator(3, speed=1), 1)
    assert (estimate.time, estimate.rate) == approx((1.65704, 0.382293), rel=2e-3)
    assert estimate.probability(0.02) == approx(4.376e-10, rel=1e-2)


def test_both_signs_of_a_square():
    both = ldt.estimate(scalar(lambda _: 0, observable=ldt.MaxInTime(lambda x: x[0] ** 2)), 1)
    assert both.probability(0.04) == approx(2 * brownian_by(1, 0, 1, 0.04), rel=1e-2)


def test_a_minimum_by_negation():
    model = scalar(lambda _: 2, observable=-ldt.MaxInTime(lambda x: -x[0]))
    assert ldt.estimate(model, -1).probability(0.25) == approx(brownian_by(1, -2, 1, 0.25), rel=5e-3)


def test_a_random_start_may_be_beyond_z_already():
    model = scalar(lambda x: -x, 0.5, initial_noise=[[0.5**0.5]])
    beta = np.sqrt(2 / 0.05)
    expected = stats.norm.sf(beta) + 0.5 * beta * stats.norm.pdf(beta)
    assert ldt.estimate(model, 1).probability(0.05) == approx(expected, rel=1e-2)


@pytest.mark.parametrize(
    ("model", "eps", "frequency"),
    [
        (lambda: scalar(lambda x: -x, 2, 100, first), 0.1, 1 / 12346),
        (lambda: oscillator(4, observable=first), 0.1, np.exp(-10) / (2 * np.pi)),
        (lambda: oscillator(4), 0.1, np.exp(-10) / (2 * np.pi)),
    ],
)
def test_crossing_rate(model, eps, frequency):
    result = ldt.crossing_rate(model(), 1)
    assert (result.rate, result.frequency(eps), result.mean_time(eps)) == approx(
        (1, frequency, 1 / frequency), rel=1e-2
    )


def test_crossing_rate_of_a_field():
    result = ldt.crossing_rate(ldt.SPDE(**{**problems.heat_parts(8, 2), "times": grid(50, 2)}), -np.sqrt(2))
    assert result.mean_time(0.1) == approx(12346, rel=1e-2)


def test_crossing_rate_waits_for_a_slow_mode():
    model = ldt.SDE(
        initial=[0, 0],
        drift=lambda x: [-10 * x[0], -0.02 * x[1]],
        sigma=np.diag([1, 0.01]),
        observable=lambda x: x[0] + x[1],
        times=grid(50),
    )
    assert ldt.crossing_rate(model, 1, starts=1).rate == approx(0.5 / (0.05 + 0.0025), rel=1e-3)


def test_crossing_rate_beyond_a_saddle_names_transition():
    well = ldt.SDE(initial=[-1], drift=lambda x: [x[0] - x[0] ** 3], sigma=[[1]], observable=first, times=grid(50, 2))
    with pytest.raises(ldt.Error, match="transition"):
        ldt.crossing_rate(well, 0.5)


@pytest.fixture(scope="module")
def nonlinear():
    return ldt.estimate(
        problems.model_sde(300, observable=ldt.MaxInTime(lambda x: x[0] + 2 * x[1]), times=grid(300, 3)), 3
    )


def test_sampling_takes_the_true_maximum(nonlinear):
    model = nonlinear.model
    direct = ldt.monte_carlo(model, 3, eps=1, samples=100_000)
    assert ldt.importance_sampling(nonlinear, 1, 20_000).probability == approx(direct.probability, rel=0.1)
    assert ldt.subset_simulation(model, 3, 1, 5000).probability == approx(direct.probability, rel=0.25)
    assert nonlinear.check(0.25, samples=4000)


@pytest.mark.parametrize("sample", [ldt.monte_carlo, ldt.subset_simulation])
def test_samples_warn_of_the_crossings_between_long_steps(sample):
    with pytest.warns(ldt.AccuracyWarning, match="between `times`"):
        sampled = sample(scalar(lambda x: -x, 5, 25), 1, 0.2, 20_000)
    assert sampled.probability < ldt.estimate(scalar(lambda x: -x, 5), 1).probability(0.2) / 1.5


def test_threshold_and_files(nonlinear, tmp_path):
    level = ldt.threshold(nonlinear.model, nonlinear.probability(0.25), 0.25)
    assert level.z == approx(3, rel=1e-3)
    nonlinear.save(tmp_path / "any.h5")
    for loaded in (ldt.load(tmp_path / "any.h5"), ldt.load(tmp_path / "any.h5", nonlinear.model)):
        assert loaded.probability_by([2, 3], 0.25) == approx(nonlinear.probability_by([2, 3], 0.25))
    assert loaded.variance(1) == approx(nonlinear.variance(1))
    assert loaded.extend(30).probability(0.25) == approx(nonlinear.probability(0.25), rel=1e-3)


def test_more_eigenvalues_reach_the_probability():
    """The other component's square adds eigenvalues near 0.6, for which two traces do not do."""
    model = ldt.SDE(
        initial=[0, 0],
        drift=lambda x: [-x[0], -x[1]],
        sigma=np.eye(2),
        observable=ldt.MaxInTime(lambda x: x[0] + 0.14 * x[1] ** 2),
        times=np.linspace(0, 3, 121),
    )
    with pytest.warns(ldt.AccuracyWarning, match="prefactor is uncertain"):
        few = ldt.estimate(model, 3, eigenvalues=0, starts=1)
    many = ldt.estimate(model, 3, eigenvalues=20, starts=1)
    assert few.probability(0.25) < 0.8 * many.probability(0.25)
    assert few.extend(20).probability(0.25) == approx(many.probability(0.25), rel=5e-3)


@pytest.mark.parametrize("snapshots", [None, 5])
def test_a_field_that_is_one_mode(snapshots):
    parts = problems.heat_parts(8, 2)
    parts["observable"] = ldt.MaxInTime(parts["observable"])
    estimate = ldt.estimate(ldt.SPDE(**parts, snapshots=snapshots), np.sqrt(2), starts=1)
    assert estimate.probability(0.1) == approx(4.8350e-6, rel=1e-2)


def test_a_taped_step_equals_the_spde():
    taped, native = (ldt.estimate(each, 2, starts=1) for each in problems.taped_burgers(8, 20, wrap=ldt.MaxInTime))
    assert taped.probability(0.2) == approx(native.probability(0.2), rel=2e-2)


def test_a_restart_gives_the_same(tmp_path):
    model = oscillator(3, speed=1)
    first_run, second_run = (ldt.estimate(model, 1, output=tmp_path) for _ in range(2))
    assert second_run.probability(0.02) == approx(first_run.probability(0.02), rel=1e-9)
    assert second_run.counts["Hessian actions"] < first_run.counts["Hessian actions"]


def test_a_point_under_white_noise_is_refused():
    u, v, _ = problems.interval(12)
    model = ldt.SPDE(
        u,
        drift=-(u.dx(0) * v.dx(0) + u * v) * fd.dx,
        noise=ldt.WhiteNoise(u.function_space()),
        observable=ldt.MaxInTime(ldt.PointValue(u, [0.5])),
        times=grid(30),
    )
    with pytest.raises(ldt.ModelError, match="WhiteNoise"):
        ldt.estimate(model, 3, starts=1)


def test_what_only_sampling_serves():
    joint = problems.brownian(ldt.MaxInTime(ldt.MinOf(first, lambda x: x[1])))
    with pytest.raises(ldt.ModelError, match="subset_simulation"):
        ldt.estimate(joint, 1)
    assert ldt.monte_carlo(joint, 1).probability > stats.norm.sf(1) ** 2 * 1.5
    with pytest.raises(ldt.ModelError, match="no time"):
        ldt.LimitState(ldt.MaxInTime(first), [stats.norm()])


@pytest.mark.parametrize(("cycles", "observable"), [(3, lambda x: abs(x[0])), (10, first)])
def test_a_periodic_load(cycles, observable):
    t = fd.Constant(0.0)
    model = ldt.SDE(
        initial=[0, 0],
        drift=lambda x: [x[1], -4 * x[0] - x[0] ** 3 - 1.5 * x[1] + 3 * fd.sin(2 * t)],
        sigma=[[0], [1]],
        time=t,
        observable=ldt.MaxInTime(observable),
        times=grid(100 * cycles, np.pi * cycles),
    )
    estimate = ldt.estimate(model, 1.4)
    sampled = ldt.importance_sampling(estimate, 0.15, 40_000)
    assert estimate.probability(0.15) == approx(sampled.probability, rel=0.1)
