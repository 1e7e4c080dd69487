"""Each demo at its coarse setting, against something independent."""

import json
import runpy
import sys

import pyadjoint
import pytest
from pytest import approx

from .processes import ROOT


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.syspath_prepend(ROOT / "demos")
        monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *arguments])
        with pyadjoint.set_working_tape():
            runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
        assert any(tmp_path.glob("*.pvd")) or (tmp_path / "figure.png").exists()
        return json.loads((tmp_path / "summary.json").read_text())

    return run


@pytest.mark.parametrize("name", ["model_sde", "darcy", "overheating", "cylinder", "earthquake", "irksome_heat"])
def test_against_importance_sampling(run, name):
    summary = run(name, "--coarse")
    assert summary["error"] < 0.3 * summary["sampled"]
    assert summary["probability"] == approx(summary["sampled"], abs=3 * summary["error"])
    if name == "cylinder":
        assert summary["drag"] == approx(5.58, rel=0.03)


def test_darcy_gives_the_numbers_of_its_tape(run):
    assert run("darcy", "--coarse") == approx(run("darcy", "--coarse", "--taped"), rel=1e-5)


def test_bracket(run):
    summaries = run("bracket", "--coarse")
    assert list(summaries) == ["deflection", "stress", "frequency"]
    for summary in summaries.values():
        assert summary["error"] < 0.3 * summary["sampled"]
        assert summary["probability"] == approx(summary["sampled"], abs=3 * summary["error"])


def test_sizing(run):
    summary = run("sizing", "--coarse")
    assert summary["sampled"] == approx(1e-6, rel=0.2) and summary["mass"] < 0.8 * summary["even"]


def test_switching(run):
    summary = run("switching", "--coarse")
    assert (summary["rate"], summary["prefactor"]) == approx((0.5, summary["exact"]), rel=0.01)


def test_kdv(run):
    summary = run("kdv", "--coarse")
    assert (summary["rate"], summary["prefactor"]) == approx((34.696, 1.0793e-2), rel=5e-3)


def test_navier_stokes(run):
    assert run("navier_stokes", "--coarse")["rate at z = -5"] == approx(109.13, rel=0.2)


@pytest.mark.slow
def test_navier_stokes_resolved(run):
    assert list(run("navier_stokes").values()) == approx([109.13, 380.96, 1900.7], rel=0.02)
