"""The probability of a union of half-spaces c_j s + b_j . xi >= beta_j, and the part that its own ones bear.

s is integrated exactly. xi is drawn at quasi-random points, from a mixture around the own ones' likeliest points.
"""

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri, softmax

from ..laplace.normals import uniform_points
from .places import Places

_COMPONENTS = 96  # Of the mixture. Each then gets ten points or more.
_MOST_SITES = 2000  # Drawn at random, beside a fifth as many of the likeliest. Their maximum is nearly that of all.


def sample_of_sites(places: Places, rates: np.ndarray) -> np.ndarray:
    return places.lowest(rates, _MOST_SITES // 5) | places.at_random(np.isfinite(rates), _MOST_SITES)


class Union:
    """`normals` has a row (c_j, b_j) for each half-space.

    `in_time` there are many unions, so each takes a quarter of the points. And directions count too that no own
    half-space feels, as an earlier peak may be far from them all.
    """

    def __init__(
        self, rates: np.ndarray, normals: np.ndarray, is_own: np.ndarray, eps: float, in_time: bool = False
    ) -> None:
        betas = np.sqrt(2 * rates / eps)
        shares = softmax(np.where(is_own, log_ndtr(-betas), -np.inf))
        self._kept = kept = np.flatnonzero(betas**2 < betas[is_own].min() ** 2 + 40)
        self._is_own = is_own[kept]
        # The leading axes get the best quasi-random coordinates.
        variances, axes = np.linalg.eigh(((shares + in_time * 0.01 / len(shares)) * normals[:, 1:].T) @ normals[:, 1:])
        axes = axes[:, ::-1][:, : max(1, int((variances > 1e-7 * variances.max()).sum()))]
        axes = axes * np.where(np.cos(np.arange(len(axes))) @ axes < 0, -1, 1)
        slopes = normals[:, 1:] @ axes
        order = np.argsort(slopes[:, 0], kind="stable")
        chosen = order[np.searchsorted(np.cumsum(shares[order]), (np.arange(_COMPONENTS) + 0.382) / _COMPONENTS)]
        centres = betas[chosen, None] * slopes[chosen]
        points = uniform_points(1 + axes.shape[1])
        points = points[: len(points) // 4] if in_time else points
        self._xi = centres[(points[:, 0] * _COMPONENTS).astype(int)] + ndtri(points[:, 1:])
        self._axes = axes
        densities = logsumexp(self._xi @ centres.T - (centres**2).sum(axis=1) / 2, axis=1)
        self._log_weights = np.log(_COMPONENTS / len(points)) - densities
        self._tilts = -slopes[kept] / normals[kept, :1]
        self._levels = betas[kept] / normals[kept, 0] * (1 + 1e-9 * np.arange(len(kept)) / len(kept))  # Breaks ties.

    @property
    def xi(self) -> np.ndarray:
        """By draw."""
        return self._xi @ self._axes.T

    def _blocks(self) -> list[np.ndarray]:
        """Of draws, so that a table of draws by half-spaces stays in the cache."""
        return np.array_split(np.arange(len(self._xi)), 1 + len(self._kept) // 64)

    def _entries(self, block: np.ndarray) -> np.ndarray:
        """The s at which each draw enters each half-space."""
        return self._xi[block] @ self._tilts.T + self._levels

    def first(self) -> tuple[np.ndarray, np.ndarray]:
        """For each draw, the half-space that it enters first, and the log of its weight if that is an own one."""
        first = np.concatenate([self._entries(block).argmin(axis=1) for block in self._blocks()])
        logs = log_ndtr(-(self._xi * self._tilts[first]).sum(axis=1) - self._levels[first]) + self._log_weights
        return self._kept[first], np.where(self._is_own[first], logs, -np.inf)

    def log_first_passages(self, steps: np.ndarray) -> np.ndarray:
        """By step, log P(no earlier step's half-space holds x, and of this step's an own one is entered first).

        `steps` has each half-space's, and must not fall.
        """
        present, starts = np.unique(steps[self._kept], return_index=True)
        result = np.full(steps[-1] + 1, -np.inf)
        for block in self._blocks():
            entries = self._entries(block)
            least = np.minimum.reduceat(entries, starts, axis=1)
            own = np.minimum.reduceat(np.where(self._is_own, entries, np.inf), starts, axis=1)
            before = np.pad(np.minimum.accumulate(least, axis=1)[:, :-1], ((0, 0), (1, 0)), constant_values=np.inf)
            draw, step = np.nonzero((own == least) & (least < before))
            upper = log_ndtr(-least[draw, step])
            between = np.maximum(-np.expm1(log_ndtr(-before[draw, step]) - upper), 1e-300)
            np.logaddexp.at(result, present[step], upper + np.log(between) + self._log_weights[block[draw]])
        return result
