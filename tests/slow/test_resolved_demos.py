"""Demos at their full resolution, against published figures."""

from tests.support.approx import approx


def test_navier_stokes_resolved(run_demo):
    assert list(run_demo("navier_stokes").values()) == approx([109.13, 380.96, 1900.7], rel=0.02)
