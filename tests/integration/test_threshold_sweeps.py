"""Estimates for several thresholds at once."""

import csv

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import brownian


def test_sweep_in_any_order_and_both_tails(sde_estimate, tmp_path):
    zs = [3.01, -1.5, 2.99, 0, 3]
    with pytest.warns(ldt.AccuracyWarning, match="no estimate for z = 0"):
        results = ldt.sweep(sde_estimate.model, zs)
    assert results[3] is None and isinstance(results.failures[0], ldt.ModelError)
    assert [results[1].rate, results[4].rate] == approx([3.15340, 4.61038], rel=1e-5)
    assert (results[0].rate - results[2].rate) / 0.02 == approx(results[4].multiplier, rel=1e-5)
    assert results[4].counts["forward solves"] < sde_estimate.counts["forward solves"]
    results.to_csv(tmp_path / "sweep.csv", eps=0.5)
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert float(rows[4]["probability(eps=0.5)"]) == approx(9.017e-6, rel=2e-4)
    assert rows[3]["rate"] == "" and "noise-free" in rows[3]["failure"]


def test_an_unreachable_threshold_does_not_lose_the_others():
    with pytest.warns(ldt.AccuracyWarning, match="unreachable"):
        results = ldt.sweep(brownian(lambda x: fd.tanh(x[0]), size=1), (1.5, 0.9))
    assert np.isnan(results.rates[0])
    assert results.rates[1] == approx(np.arctanh(0.9) ** 2 / 2)


def test_kdv_sweep_crosses_the_non_convex_range():
    zs = np.array([8.39125, 1, 2, 2.02, 3, 5])
    results = ldt.sweep(problems.kdv(64, 125), zs, eigenvalues=12, starts=1)
    assert results[0].rate == approx(34.696, rel=5e-3)
    assert results.multipliers[4] < results.multipliers[2]
    assert (results[3].rate - results[2].rate) / 0.02 == approx(results.multipliers[2:4].mean(), rel=1e-4)
