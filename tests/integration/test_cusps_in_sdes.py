"""Implicit steps of an SDE whose drift has a cusp or a steep part, and what is said when solves fail."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support.approx import approx

POWER = fd.Constant(0.3)
STRENGTH = fd.Constant(1.0)
STEP = 0.01


def damper(v):
    return STRENGTH * fd.sign(v) * abs(v) ** POWER


def oscillator(force, steps=100, speed=0, observable=lambda x: x[0], **options):
    return ldt.SDE(
        initial=[0, speed],
        drift=lambda x: [x[1], -100 * x[0] - x[1] - force(x[1])],
        sigma=[[0], [0.177]],
        observable=observable,
        times=STEP * np.arange(steps + 1),
        **options,
    )


def by_bisection(force, noise, theta):
    """The oscillator's positions, by step and path."""
    x = v = np.zeros(noise.shape[1])
    positions = []
    implicit = theta * STEP
    for kicks in noise:
        ahead = x + (STEP - implicit) * v
        pushed = v - (STEP - implicit) * (100 * x + v + force(v)) + 0.177 * STEP**0.5 * kicks - implicit * 100 * ahead
        low = np.full(len(x), -150.0)  # Of log |v|, as a damper may hold v far below the other terms' rounding.
        high = np.log(np.abs(pushed))
        for _ in range(50):
            speed = np.exp(middle := (low + high) / 2)
            is_over = (1 + implicit + 100 * implicit**2) * speed + implicit * force(speed) > np.abs(pushed)
            low = np.where(is_over, low, middle)
            high = np.where(is_over, middle, high)
        v = np.sign(pushed) * speed
        x = ahead + implicit * v
        positions.append(x)
    return np.array(positions)


def states(model, noise):
    with model.session():
        return model.sweeps.paths([noise], keep=True)[1]


@pytest.fixture(autouse=True)
def _plain_damper():
    POWER.assign(0.3)
    STRENGTH.assign(0.8 / 3)


@pytest.mark.parametrize(("scheme", "theta"), [("trapezoidal", 0.5), ("backward_euler", 1.0)])
@pytest.mark.parametrize(("power", "strength"), [(0.1, 0.3), (0.3, 0.3), (0.3, 20), (0.5, 5), (0.9, 100)])
def test_paths_from_rest(scheme, theta, power, strength):
    POWER.assign(power)
    STRENGTH.assign(strength)
    noise = np.random.default_rng(0).standard_normal((100, 1, 20))
    exact = by_bisection(lambda v: strength * np.sign(v) * np.abs(v) ** power, noise[:, 0], theta)
    assert states(oscillator(damper, scheme=scheme), noise)[1:, 0] == approx(exact, abs=1e-5 * np.abs(exact).max())


@pytest.mark.parametrize("scheme", ["trapezoidal", "euler"])
def test_a_power_that_reads_zero_times_infinity_at_rest(scheme):
    noise = np.random.default_rng(0).standard_normal((100, 1, 20))
    other = oscillator(lambda v: STRENGTH * v * abs(v) ** (POWER - 1), scheme=scheme)
    assert states(other, noise) == approx(states(oscillator(damper, scheme=scheme), noise), abs=1e-8)


def test_steep_friction():
    noise = np.random.default_rng(0).standard_normal((100, 1, 20))
    exact = by_bisection(lambda v: 3 * np.tanh(1e7 * v), noise[:, 0], 1.0)
    model = oscillator(lambda v: 3 * fd.tanh(1e7 * v), scheme="backward_euler")
    assert states(model, noise)[1:, 0] == approx(exact, abs=1e-9)
    model.value(model.layout.vector(10 * noise[:, 0, 0]))
    assert np.isfinite(model.gradient().norm())


def test_the_probability_with_a_damper():
    noise = np.random.default_rng(1).standard_normal((300, 2000))
    peaks = np.abs(by_bisection(lambda v: 0.8 / 3 * np.sign(v) * np.abs(v) ** 0.3, noise, 0.5)).max(axis=0)
    model = oscillator(damper, 300, observable=ldt.MaxInTime(lambda x: abs(x[0])))
    assert ldt.monte_carlo(model, 0.02, samples=10_000).probability == approx((peaks >= 0.02).mean(), rel=0.13)


@pytest.mark.parametrize("power", [0.1, 0.5])
def test_dampers_between_storeys_keep_the_momentum(power):
    """Three free masses, of which dampers hold some together. The forces between them cancel."""
    POWER.assign(power)
    STRENGTH.assign(10)
    masses = np.array([1, 30, 0.2])

    def drift(v):
        first = damper(v[1] - v[0])
        second = damper(v[2] - v[1])
        return [first / masses[0], (second - first) / masses[1], -second / masses[2]]

    model = ldt.SDE(
        initial=[0, 0, 0],
        drift=drift,
        sigma=[[1], [0], [0]],
        observable=lambda v: v[0],
        times=STEP * np.arange(51),
        scheme="backward_euler",
    )
    noise = np.random.default_rng(0).standard_normal((50, 1, 30))
    speeds = states(model, noise)
    assert masses @ speeds[-1] == approx(STEP**0.5 * noise.sum(axis=0)[0], abs=1e-7)
    slip = speeds[1:, 1] - speeds[1:, 0]
    forces = (np.diff(speeds[:, 0], axis=0) - STEP**0.5 * noise[:, 0]) / STEP
    assert np.sign(forces) * np.abs(forces / 10) ** (1 / power) == approx(slip, abs=1e-7)


@pytest.mark.parametrize("depth", [abs, lambda x: fd.max_value(x, 0)])
def test_tanks_that_run_dry(depth):
    def drift(x):
        return [0.1 - 30 * fd.sqrt(depth(x[0])), 30 * fd.sqrt(depth(x[0])) - 30 * fd.sqrt(depth(x[1]))]

    times = STEP * np.arange(51)
    model = ldt.SDE(initial=[0, 0], drift=drift, sigma=np.eye(2), observable=sum, times=times, scheme="backward_euler")
    noise = np.random.default_rng(0).standard_normal((50, 2, 30))
    x = states(model, noise)
    flows = 30 * np.sqrt(np.abs(x[1:]) if depth is abs else x[1:].clip(0))
    rates = np.stack([0.1 - flows[:, 0], flows[:, 0] - flows[:, 1]], axis=1)
    assert np.diff(x, axis=0) == approx(STEP * rates + STEP**0.5 * noise, abs=1e-6)


@pytest.mark.parametrize("rate", [lambda x: x**2, lambda x: x**3 + fd.sqrt(abs(x)), lambda x: -100 / x])
def test_a_step_without_a_solution_fails(rate):
    model = ldt.SDE(initial=[3], drift=lambda x: [rate(x[0])], sigma=[[1]], observable=lambda x: x[0], times=[0, 1])
    with pytest.raises(ldt.ConvergenceError, match="even without noise"):
        model.noise_free_value()


QUESTIONS = {
    "estimate": lambda model: ldt.estimate(model, 0.05),
    "threshold": lambda model: ldt.threshold(model, 1e-5),
    "crossing_rate": lambda model: ldt.crossing_rate(model, 0.05),
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("observable", [lambda x: x[0], ldt.MaxInTime(lambda x: x[0])])
@pytest.mark.parametrize(
    ("force", "message"),
    [(damper, "gradient is not finite.*round it off.*subset_simulation"), (fd.sign, "solves fail.*tanh")],
)
def test_errors_name_the_cause(question, observable, force, message):
    with pytest.raises(ldt.ConvergenceError, match=message):
        QUESTIONS[question](oscillator(force, 300, observable=observable))


def test_a_sweep_names_the_cause():
    with pytest.warns(ldt.AccuracyWarning, match="gradient is not finite"):
        assert list(ldt.sweep(oscillator(damper), [0.05]).failures) == [0.05]


def test_an_instanton_through_a_cusp_warns():
    """From a moving start the derivatives are finite, but P is a tenth of what samples give."""
    with pytest.warns(ldt.AccuracyWarning, match="cusp.*too low"):
        ldt.estimate(oscillator(damper, 300, speed=0.01), 0.05)


def test_samplers_say_why_samples_fail():
    model = ldt.LimitState(lambda x: fd.sqrt(x[0]), [stats.norm(1, 1)])
    for sampler in (ldt.monte_carlo, ldt.subset_simulation):
        with pytest.warns(ldt.AccuracyWarning, match="observable is not finite.*bound their laws"):
            assert sampler(model, 1.5, samples=1000).failures
