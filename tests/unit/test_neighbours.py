"""Searches for near points, in a process that has loaded a kernel."""

import firedrake as fd
import numpy as np
from scipy.spatial.distance import cdist

from fenics_ldt.support.neighbours import kd_tree


def test_points_that_mostly_lie_in_a_coordinate_plane():
    fd.assemble(1 * fd.dx(domain=fd.UnitIntervalMesh(1)))  # From here on, subnormal numbers may be flushed to zero.
    rng = np.random.default_rng(0)
    points = 0.1 * rng.random((200, 3))
    points[:150, 0] = 0
    points[150:, 0] += 1
    targets = rng.random((50, 3))
    assert np.array_equal(kd_tree(points).query(targets)[1], cdist(targets, points).argmin(axis=1))
