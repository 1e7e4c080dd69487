"""The pointwise variance of a random field, by probing the diagonal of its covariance."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RBFInterpolator

from ...fem.nodes import bounding_box, entry_keys, grid_places, node_positions
from ...fem.spaces import Space
from ...support import hashing
from ...support.parallel import joined

_SMALL_MESH = 2000  # Up to so many nodes, each can have a product with the covariance of its own.
_OFF_ZERO = 1e-150  # It changes no distance, but keeps SciPy's own tree from the crash that `kd_tree` describes.
# Landmarks along each axis within one `reach`, by dimension. More follow the variance better, but each colour costs a
# product: 64, 576 and 1,000 in all.
_COLOURS_PER_AXIS = {1: 64, 2: 24, 3: 10}
_MOST_BELOW_MEDIAN = 10  # An interpolated variance is at least the median over this, and so positive.


def _landmarks(places: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For each point of the integer grid, the index of the nearest node that rounds to it."""
    order = np.lexsort((keys, ((places - places.round()) ** 2).sum(axis=1)))
    return order[np.unique(places.round()[order].astype(int), axis=0, return_index=True)[1]]


def pointwise_variance(space: Space, covariance: Callable[[np.ndarray], np.ndarray], reach: float) -> np.ndarray:
    """The variance at each node, for a field whose correlation has died out at the distance `reach`.

    It is exact on small meshes. On others, a grid picks landmark nodes. Landmarks `reach` apart share
    a product with the covariance, with random signs as in Bekas, Kokiopoulou and Saad (2007). The nodes between them
    are interpolated.
    """
    comm = space.comm
    width = space.block_size
    low, high = bounding_box(space.mesh())
    fractions = grid_places(space.mesh(), node_positions(space))
    keys = entry_keys(space)[::width]
    is_small = comm.allreduce(len(keys)) <= _SMALL_MESH
    if is_small:
        mine = np.arange(len(keys))
        colours = keys
    else:
        period = _COLOURS_PER_AXIS[len(low)]
        places = fractions * (period * np.maximum((high - low) // reach, 1) - 1)
        candidates = _landmarks(places, keys)
        everyone = joined(comm, keys[candidates])
        mine = candidates[np.isin(keys[candidates], everyone[_landmarks(joined(comm, places[candidates]), everyone)])]
        colours = np.ravel_multi_index(tuple(places[mine].round().astype(int).T % period), (period,) * len(low))
    signs = np.sign(hashing.normal(keys[mine]))
    variances = np.empty(len(mine))
    for colour in np.unique(joined(comm, colours)):
        probe = np.zeros((len(keys), width))
        these = colours == colour
        probe[mine[these], 0] = signs[these]
        variances[these] = signs[these] * covariance(probe.ravel())[::width][mine[these]]
    if is_small:
        return variances
    order = np.argsort(joined(comm, keys[mine]))
    points = joined(comm, fractions[mine])[order] * (high - low)
    values = joined(comm, variances)[order]
    if not len(keys):
        return np.empty(0)
    interpolate = RBFInterpolator(points + _OFF_ZERO, values, neighbors=4 * 2 ** len(low), kernel="linear", degree=0)
    # Where correlation reaches further than assumed, a probe can err; the bound keeps it harmless.
    return np.maximum(interpolate(fractions * (high - low)), np.median(values) / _MOST_BELOW_MEDIAN)
