"""The comparison that all other tests rely on."""

import numpy as np

from tests.support.approx import approx


def test_zero_is_no_small_probability():
    assert approx(1e-60, rel=1e-5) != 0
    assert approx(1e-60) != 2e-60
    assert approx([1, 1e-60]) != [1, 0]
    assert approx(np.array([1, 1e-60])) != np.array([1, 0])
    assert approx({"P": 1e-60}) != {"P": 0}


def test_the_tolerance_is_relative_unless_a_floor_is_given():
    assert approx(1e-60) == 1.0000005e-60
    assert approx(1e-60, rel=0.01) == 1.005e-60
    assert approx(0, abs=1e-12) == 1e-13
    assert approx(1, abs=1e-12) != 1 + 1e-9
