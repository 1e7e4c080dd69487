"""Crossings of lightly damped, nonlinear oscillators, against Rice's formula with Boltzmann's density."""

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad

import fenics_ldt as ldt
from fenics_ldt.instanton.newton_system import newton_step
from tests.support.approx import approx

TIMES = np.linspace(0, 10, 201)


def duffing(damping, hardening, times=TIMES, observable=lambda x: x[0], **options):
    """At the temperature eps. `damping` is the ratio to the critical one."""
    c = fd.Constant([2 * damping, hardening])
    return ldt.SDE(
        initial=[0, 0],
        drift=lambda x: [x[1], -x[0] - c[1] * x[0] ** 3 - c[0] * x[1]],
        observable=observable,
        times=times,
        **{"sigma": [[0], [2 * damping**0.5]], **options},
    )


def assert_rice(result, stiffness, hardening, z, sides=1):
    """The prefactor is compared where the Laplace method is exact, and apart from the steps' error in I."""

    def energy(x):
        return stiffness * x**2 / 2 + hardening * x**4 / 4

    eps = energy(z) / 400
    prefactor = sides * np.sqrt(eps / (2 * np.pi)) / quad(lambda x: np.exp(-energy(x) / eps), -z, z, points=[0])[0]
    assert result.rate == approx(energy(z), rel=4e-3)
    assert np.exp(result.log_frequency(eps) + result.rate / eps) == approx(prefactor, rel=0.04)


@pytest.mark.parametrize(
    ("damping", "hardening", "z"), [(0.01, 0.5, 1.5), (0.005, 0.5, 0.7), (0.05, 0.5, 3), (0.2, 0.5, 3), (0.02, -1, 0.8)]
)
def test_duffing(damping, hardening, z):
    assert_rice(ldt.crossing_rate(duffing(damping, hardening), z), 1, hardening, z)


def test_times_that_are_long_from_the_start():
    assert_rice(ldt.crossing_rate(duffing(0.05, 0.5, np.linspace(0, 250, 5001)), -2.5), 1, 0.5, 2.5)


def test_either_side():
    model = duffing(0.04, 0.5, observable=ldt.MaxOf(lambda x: x[0], lambda x: -x[0]))
    assert_rice(ldt.crossing_rate(model, 2.5), 1, 0.5, 2.5, sides=2)


def test_two_degrees_of_freedom():
    model = ldt.SDE(
        initial=[0, 0, 0, 0],
        drift=lambda x: [x[2], x[3], x[1] - 2 * x[0] - x[0] ** 3 / 2 - 0.06 * x[2], x[0] - 2 * x[1] - 0.08 * x[3]],
        sigma=[[0, 0], [0, 0], [0.12**0.5, 0], [0, 0.4]],
        observable=lambda x: x[0],
        times=TIMES,
    )
    assert_rice(ldt.crossing_rate(model, 2.5), 1.5, 0.5, 2.5)


@pytest.mark.parametrize("damping", [0.03, 0.25])
def test_beyond_the_saddle_it_says_how_to_call_transition(damping):
    with pytest.raises(ldt.ConvergenceError, match=r"ldt.transition\(model, towards\).*need not come to rest"):
        ldt.crossing_rate(duffing(damping, -1), 1.2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": lambda x: [[0], [1 + x[0] / 4]], "initial_noise": 0.1 * np.eye(2)},
        {"sigma": ldt.Coloured([[0], [1]], correlation_time=0.5)},
    ],
    ids=["banded", "with a random start", "by conjugate gradients"],
)
def test_the_newton_step_solves_its_system(options):
    model = duffing(0.1, 0.5, **options)
    instanton = ldt.estimate(model, 1, starts=1)
    with model.session():
        point = model.at(instanton.noise)
        rhs = model.layout.vector(model.layout.normal(1))
        step, change = newton_step(point, instanton.multiplier, rhs, 0.3)
        image = step - instanton.multiplier * point.hessian(step) - change * point.gradient()
        assert (image - rhs).norm() < 1e-5 * rhs.norm()
        assert point.gradient().dot(step) == approx(0.3, rel=1e-8)
