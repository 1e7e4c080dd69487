"""Each demo at its coarse setting, against something independent."""

import numpy as np
import pytest

from tests.support.approx import approx


def assert_agrees_with_sampling(summary):
    """Within three standard errors. Below, they are taken on a logarithmic scale, or a tenth of P could pass."""
    spread = summary["error"] / summary["sampled"]
    assert spread < 0.3
    assert np.exp(-3 * spread) < summary["probability"] / summary["sampled"] < 1 + 3 * spread


@pytest.mark.parametrize("name", ["model_sde", "darcy", "overheating", "cylinder", "earthquake", "irksome_heat"])
def test_against_importance_sampling(run_demo, name):
    summary = run_demo(name, "--coarse")
    assert_agrees_with_sampling(summary)
    if name == "cylinder":
        assert summary["drag"] == approx(5.58, rel=0.03)


def test_darcy_gives_the_numbers_of_its_tape(run_demo):
    assert run_demo("darcy", "--coarse") == approx(run_demo("darcy", "--coarse", "--taped"), rel=1e-5)


def test_bracket(run_demo):
    summaries = run_demo("bracket", "--coarse")
    assert list(summaries) == ["deflection", "stress", "frequency"]
    for summary in summaries.values():
        assert_agrees_with_sampling(summary)


def test_sizing(run_demo):
    summary = run_demo("sizing", "--coarse")
    assert summary["sampled"] == approx(1e-6, rel=0.2) and summary["mass"] < 0.8 * summary["even"]


def test_switching(run_demo):
    summary = run_demo("switching", "--coarse")
    assert (summary["rate"], summary["prefactor"]) == approx((0.5, summary["exact"]), rel=0.01)


def test_kdv(run_demo):
    summary = run_demo("kdv", "--coarse")
    assert (summary["rate"], summary["prefactor"]) == approx((34.696, 1.0793e-2), rel=5e-3)


def test_navier_stokes(run_demo):
    """The coarse mesh is 13 % off. tests/slow holds the resolved demo to 2 %."""
    assert run_demo("navier_stokes", "--coarse")["rate at z = -5"] == approx(109.13, rel=0.15)
