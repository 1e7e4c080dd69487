"""The error bar of the prefactor, and multiplicative noise."""

import firedrake as fd
import numpy as np
import pytest
from scipy.stats import norm

import fenics_ldt as ldt
from fenics_ldt.files.journal import Journal
from fenics_ldt.laplace.minimum import Curvature
from fenics_ldt.prefactor.eigenvalues import scaled_hessian
from fenics_ldt.prefactor.traces import probed_remainder
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import grid


def predator_prey(steps, **options):
    def sigma(x):
        meetings = 5 * x[0] * x[1]
        return [[fd.sqrt(meetings + x[0] + 0.1), 0], [0, fd.sqrt(meetings + x[1] + 0.1)]]

    prey = 1 / (5 * np.sqrt(2))
    return ldt.SDE(
        initial=[prey, prey + 0.2],
        drift=lambda x: [-5 * x[0] * x[1] + x[0] + 0.1, 5 * x[0] * x[1] - x[1] + 0.1],
        sigma=sigma,
        observable=lambda x: x[0],
        times=grid(steps, 10),
        **options,
    )


@pytest.mark.parametrize(
    ("build", "z"),
    [
        (lambda: problems.model_sde(100), -1.5),
        (lambda: predator_prey(150), 0.5),
        (lambda: problems.reaction(steps=30), 1.5),
    ],
    ids=["model SDE", "predator and prey", "reaction"],
)
def test_probed_error_bar_covers_the_truth(build, z):
    estimate = ldt.estimate(build(), z)
    values = np.linalg.eigvalsh(problems.dense_hessian(estimate))
    truth = np.log1p(-values).sum()
    covered = 0
    bars = []
    assert abs(estimate.log_determinant - truth) / 2 <= estimate.prefactor_error + 1e-12
    with estimate.at_instanton("test") as point:
        spectrum = scaled_hessian(point, estimate.multiplier, 0)
        spectrum.grow(6)
        for spectrum.seed in range(60):
            remainder = probed_remainder(spectrum, 8, Journal(None, spectrum.layout), "")
            error = abs(Curvature(spectrum.values, [], remainder).log_determinant() - truth) / 2
            covered += error <= remainder.prefactor_error
            bars.append((error, remainder.prefactor_error))
    assert covered >= 54
    assert np.mean(bars, axis=0)[1] < 10 * np.mean(bars, axis=0)[0]


@pytest.mark.parametrize("route", ["auto", "eigenvalues"])
def test_tolerance_on_the_prefactor_is_met_for_a_large_state(route):
    model = problems.reaction(12, 60)
    estimate = ldt.estimate(model, 1.5, prefactor_tolerance=2e-4, determinant=route, starts=1)
    truth = ldt.riccati(estimate).prefactor
    assert 0 < estimate.prefactor_error <= 2e-4
    assert estimate.prefactor == approx(truth, rel=2e-4)
    with pytest.warns(ldt.AccuracyWarning, match="max_actions"):
        ldt.estimate(model, 1.5, prefactor_tolerance=1e-7, max_actions=20, determinant=route, starts=1)


def test_geometric_brownian_motion():
    model = ldt.SDE(
        initial=1, drift=lambda x: [0], sigma=lambda x: [[x[0]]], observable=lambda x: x[0], times=grid(1000)
    )
    estimate = ldt.estimate(model, 5)
    assert (estimate.rate, estimate.prefactor) == approx((np.log(5) ** 2 / 2, 5**-0.5 / np.log(5)), rel=3e-3)
    result = ldt.importance_sampling(estimate, 0.25, samples=40_000, confidence=0.99)
    assert result.probability == approx(norm.sf((np.log(5) + 0.125) / 0.5), rel=0.04)


def test_predator_and_prey_with_euler_steps():
    """The values of an independent Euler-Maruyama code, for the model of arXiv:2502.20114."""
    estimates = [ldt.estimate(predator_prey(steps, scheme="euler"), 0.5) for steps in (1000, 2000)]
    assert [each.rate for each in estimates] == approx([0.061357, 0.061777], rel=2e-5)
    assert [each.prefactor for each in estimates] == approx([2.2878, 2.2817], rel=1e-4)
    assert len(estimates[1].eigenvalues) <= len(estimates[0].eigenvalues)


def test_predator_and_prey_converges_to_the_same_limit():
    estimate = ldt.estimate(predator_prey(2000), 0.5)
    assert (estimate.rate, estimate.prefactor) == approx((2 * 0.061777 - 0.061357, 2 * 2.2817 - 2.2878), rel=5e-3)


@pytest.mark.parametrize("imex", [False, True])
def test_multiplicative_spde_against_importance_sampling(imex):
    u, v, x = problems.interval(8)
    u.assign(1)
    diffusion = -0.1 * u.dx(0) * v.dx(0) * fd.dx
    reaction = -0.2 * u**2 * v * fd.dx
    model = ldt.SPDE(
        u,
        drift=reaction if imex else reaction + diffusion,
        stiff=diffusion if imex else None,
        noise=ldt.ModalNoise([u * v * fd.dx, u * fd.cos(np.pi * x) * v * fd.dx]),
        observable=ldt.PointValue(u, 0.2),
        times=grid(20),
    )
    assert ldt.verify(model)
    estimate = ldt.estimate(model, 2.5)
    assert ldt.riccati(estimate).prefactor == approx(estimate.prefactor, rel=1e-4)
    sampled = ldt.importance_sampling(estimate, 0.05, samples=1000)
    assert sampled.probability == approx(estimate.probability(0.05, "breitung"), rel=3 * sampled.relative_error)
