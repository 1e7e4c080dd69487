"""Probabilities that correlated standard normal numbers exceed bounds, in logs and far out in the tail.

Each number is drawn in turn from its law given those before and its bound (Genz, 1992), at quasi-random points.
SciPy's routine does the same to an absolute tolerance, which is of no use here.
"""

from functools import cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from scipy.special import log_ndtr, logsumexp, ndtri_exp
from scipy.stats import qmc

_POINTS = 4096  # A power of 2, as Sobol's points need. It gives about three digits.
_JITTER = 1e-10  # There may be more numbers than dimensions.
_MOST_OVERLAPS = 24  # The most correlated of the likelier half-spaces. Leaving others out can only raise P.


@cache
def uniform_points(dimension: int) -> np.ndarray:
    return qmc.Sobol(dimension, rng=np.random.default_rng(0)).random(_POINTS).clip(1e-12, 1 - 1e-12)


def _root(correlation: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(correlation + _JITTER * np.eye(len(correlation)))


def nearest_multipliers(bounds: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The point nearest to 0 with all n_i . x >= bounds_i is the sum of these times the unit normals n_i."""
    root = _root(correlation)
    return nnls(root.T, solve_triangular(root, bounds, lower=True), maxiter=100 * len(bounds))[0]


def _in_turn(bounds: np.ndarray, root: np.ndarray, shifts: np.ndarray) -> float:
    points = uniform_points(len(bounds))
    x = np.zeros_like(points)
    logs = np.zeros(len(points))
    for i, shift in enumerate(shifts):
        tails = log_ndtr(shift - (bounds[i] - x[:, :i] @ root[i, :i]) / root[i, i])
        x[:, i] = shift - ndtri_exp(np.log(points[:, i]) + tails)
        logs += tails - shift * x[:, i] + shift**2 / 2
    return float(logsumexp(logs) - np.log(len(logs)))


def log_intersection(bounds: np.ndarray, correlation: np.ndarray) -> float:
    """log P(N_i >= bounds_i for all i). The draws are tilted towards the likeliest point (Botev, 2017)."""
    multipliers = nearest_multipliers(bounds, correlation)
    order = np.lexsort((-bounds, multipliers == 0))
    root = _root(correlation[np.ix_(order, order)])
    return _in_turn(bounds[order], root, multipliers[order] @ np.tril(root, -1))


def log_union(logs: np.ndarray, correlation: np.ndarray, may_overlap: np.ndarray) -> float:
    """Of half-spaces with these log probabilities: the sum of each one's part that lies in no likelier one."""
    order = np.argsort(-logs, kind="stable")
    bounds = -ndtri_exp(np.minimum(logs, -1e-12))
    parts = []
    for place, own in enumerate(order):
        earlier = order[:place][may_overlap[own, order[:place]]]
        if not len(earlier) or logs[own] < logs.max() - 15:
            parts.append(logs[own])
            continue
        chosen = [own, *earlier[np.argsort(-correlation[own, earlier], kind="stable")[:_MOST_OVERLAPS]]]
        signs = np.array([1.0] + [-1.0] * (len(chosen) - 1))
        root = _root(correlation[np.ix_(chosen, chosen)] * np.outer(signs, signs))
        parts.append(_in_turn(signs * bounds[chosen], root, 0 * signs))
    return float(logsumexp(parts))
