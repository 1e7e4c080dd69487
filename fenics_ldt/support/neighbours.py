"""Searches for near points."""

import numpy as np
from scipy.spatial import KDTree


def kd_tree(points: np.ndarray) -> KDTree:
    """A tree that splits at midpoints, since SciPy's split at medians can crash the process.

    Where the median of a coordinate is its least value, SciPy splits at the next larger number. After zero, that is
    subnormal. A kernel that GCC before 13 has built with -ffast-math makes the process take such numbers for zero,
    so the split parts nothing, and the recursion has no end. Any mesh with a face in a plane x = 0 can bring that on.
    """
    return KDTree(points, balanced_tree=False)
