"""Extrapolation over meshes and steps, and starts from another mesh."""

import firedrake as fd
import numpy as np
import pytest
from scipy.stats import norm

import fenics_ldt as ldt
from fenics_ldt.questions.guess import guessed_noises
from fenics_ldt.refinement.richardson import extrapolate
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import brownian, grid


@pytest.mark.parametrize("cells", [(8, 16, 32), (6, 10, 24), (8, 16)], ids=str)
def test_the_heat_equation_converges_to_its_exact_tail(cells):
    result = ldt.converge(lambda n: ldt.SPDE(**{**problems.heat_parts(n), "times": grid(n)}), 4, cells, starts=1)
    variance = 1 - np.exp(-2)
    truth = norm.sf(4 / np.sqrt(variance))
    finest = result.estimates[-1].probability(1, "form")
    missed = abs(result.probability(1, "form") / truth - 1)
    assert missed < abs(finest / truth - 1) / 10 and missed < result.error(1, "form") < 4 * abs(finest / truth - 1)
    assert abs(result.rate - 8 / variance) < result.rate_error / 10
    assert result.order == approx(2 if len(cells) == 3 else np.nan, abs=0.05, nan_ok=True)


@pytest.mark.parametrize(("scheme", "order"), [("trapezoidal", 2), ("euler", 1)])
def test_the_model_sde_converges_in_the_step(scheme, order, tmp_path):
    model = problems.model_sde(scheme=scheme)
    result = ldt.converge(lambda steps: model.with_times(grid(steps)), 3, [40, 80, 160], output=tmp_path)
    assert result.order == approx(order, abs=0.1) and "order in steps" in str(result)
    assert abs(result.probability(0.5) / 9.017e-6 - 1) < max(result.error(0.5), 1e-4)
    assert (result.rate, result.prefactor) == approx((4.61038, 0.32301), rel=1e-3)
    again = ldt.converge(lambda steps: model.with_times(grid(steps)), 3, [40, 80, 160], output=tmp_path, starts=1)
    assert again.rate == approx(result.rate) and again.estimates[-1].counts["Hessian actions"] < 5


NOISES = {
    "Matern": lambda space: ldt.MaternNoise(space, 0.3),
    "white": ldt.WhiteNoise,
    "kernel and waves": lambda space: (
        ldt.KernelNoise(space, lambda x, y: np.exp(-4 * (x[0] - y[0]) ** 2), rank=5)
        + ldt.FourierNoise(space, lambda k: 0.1, 7)
    ),
}


@pytest.mark.parametrize("name", NOISES)
def test_field_noise_carries_over_to_another_mesh(name):
    coarse, fine = (problems.noisy_bar(cells, NOISES[name]) for cells in (15, 40))
    guess, cold = (ldt.find_instanton(model, 1.5) for model in (coarse, fine))
    (carried,) = guessed_noises(guess, fine)
    assert (carried - cold.noise).norm() < 0.15 * cold.noise.norm()
    warm = ldt.find_instanton(fine, 1.5, guess=guess)
    assert warm.rate == approx(cold.rate, rel=1e-9) and warm.iterations < cold.iterations


def test_levels_that_do_not_settle_warn():
    shift = fd.Constant(0.0)
    model = brownian(lambda x: x[0] + shift, size=1)

    def build(level):
        shift.assign(level[1])
        return model.with_times(grid(level[0]))

    with pytest.warns(ldt.AccuracyWarning, match="rate does not settle"):
        result = ldt.converge(build, 4, [(2, 0), (4, 0.01), (8, 0)])
    assert result.rate == approx(8) and result.rate_error > 0.04
    with pytest.warns(ldt.AccuracyWarning, match="do not all refine"):
        ldt.converge(build, 4, [(8, 0), (4, 0)])
    assert ldt.converge(build, 4, [(2, 0), (4, 0), (8, 0)]).error() < 1e-6


def test_a_level_that_fails_loses_no_other():
    with pytest.warns(ldt.AccuracyWarning, match="level 8 failed"):
        result = ldt.converge(lambda n: brownian(lambda x: x[0] if n < 8 else fd.tanh(x[0]), 1, n), 3, [2, 4, 8])
    assert [each.rate for each in result.estimates] == approx([4.5, 4.5])


def test_levels_with_other_modes_start_afresh():
    result = ldt.converge(lambda n: brownian(lambda x: x[0], n, n), -3, [1, 2], tail="upper")
    assert result.probability(1, "form") == approx(norm.cdf(3))


def test_the_bar_covers_sums_of_two_powers():
    """Terms of opposite sign can mimic a high order."""
    generator = np.random.default_rng(0)
    resolutions = np.array([8, 16, 32])
    covered = 0
    for first, second in generator.normal(size=(400, 2)):
        limit = extrapolate(list(first / resolutions + 4 * second / resolutions**2), list(resolutions), 0)
        covered += abs(limit.value) <= limit.error or not limit.is_regular
    assert covered >= 380


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, 1, [1, 2]), "`build` must"),
        ((str, 1, [1, 2]), r"`build\(1\)`"),
        ((str, 1, [1]), "at least 2"),
        ((str, 1, 3), "`levels`"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ldt.ModelError, match=message):
        ldt.converge(*arguments)
