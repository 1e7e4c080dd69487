"""What is left after some levels, for sequences whose limit is zero."""

import numpy as np
import pytest

from fenics_ldt.refinement.remainder import ORDERS, remainder
from fenics_ldt.refinement.rungs import Change
from tests.support.approx import approx


def left(error, levels):
    spacings = 0.5 ** np.arange(levels)
    changes = [Change(each, 0.0) for each in np.diff(error(spacings))]
    return remainder(changes, spacings.tolist(), ORDERS["cells"]), -error(spacings[-1])


@pytest.mark.parametrize("order", [0.5, 1, 4 / 3, 2, 4])
def test_one_power_is_extrapolated_exactly(order):
    found, truth = left(lambda h: h**order, 3)
    assert found.value == approx(truth, rel=1e-9)


@pytest.mark.parametrize("levels", [2, 3, 4, 5])
@pytest.mark.parametrize("share", [0.03, 0.3, 3])
def test_the_bound_covers_a_singularity_under_a_smooth_error(share, levels):
    found, truth = left(lambda h: h**2 + share * h, levels)
    assert abs(truth - found.value - found.lean) <= found.error


@pytest.mark.parametrize("levels", [2, 3, 4, 5, 6, 7])
def test_two_errors_that_cancel_leave_little_beyond_the_bound(levels):
    found, truth = left(lambda h: h**2 - 0.1 * h, levels)
    assert abs(truth - found.value - found.lean) <= found.error + 0.005


@pytest.mark.parametrize("error", [np.log, lambda h: h**-0.1])
def test_a_divergence_is_told(error):
    assert not left(error, 3)[0].is_settling
