"""Shares the sites out among the instantons that model them, and tabulates each one's part of the probability."""

from collections.abc import Sequence
from dataclasses import replace
from math import acos
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax

from ..laplace.minimum import Instanton, Minimum
from ..laplace.spreads import INDICES, SPOT_RADIUS, Patch
from ..support.neighbours import kd_tree
from .places import Places
from .surrogate import Surrogate
from .union import Union, sample_of_sites


class LeftOut(NamedTuple):
    """The sites that may matter and that no surrogate is trusted for."""

    is_member: np.ndarray
    size: int
    rates: np.ndarray
    """Of a random sample of them."""

    def log_sum(self, eps: float) -> tuple[float, float]:
        """Of their probabilities, with its relative standard error."""
        logs = log_ndtr(-np.sqrt(2 * self.rates / eps))
        count = len(logs)
        variance = ((count * softmax(logs) - 1) ** 2).sum() / (count * max(count - 1, 1)) * (1 - count / self.size)
        return float(logsumexp(logs) + np.log(self.size / count)), float(np.sqrt(variance))


def is_same_solution_branch(surrogate: Surrogate, instanton: Instanton) -> bool:
    """Whether the other instanton is what the surrogate's own becomes at that site, and no second one there."""
    own = surrogate.minimum.instanton
    assert instanton.pin is not None
    cosine = own.noise.dot(instanton.noise) / (own.noise.norm() * instanton.noise.norm())
    expected = float(surrogate.places.at(surrogate.cosines, instanton.pin.site))
    return cosine > -0.2 and acos(min(cosine, 1.0)) < 2 * acos(min(expected, 1.0)) + 0.2


def _peaks(positions: np.ndarray, rates: np.ndarray, dimension: int, radius: float) -> np.ndarray:
    """The positions at which the rate is less than anywhere near. Of sites that coincide, the likeliest counts."""
    order = np.argsort(np.round(rates / rates.min(), 7), kind="stable")
    twins = kd_tree(positions[order]).query_pairs(1e-7 * radius, output_type="ndarray")
    positions = np.delete(positions[order], twins.max(axis=1), axis=0)
    ranks = np.arange(len(positions))
    tree = kd_tree(positions)
    # A lattice has 2 d^2 neighbours across its faces and edges.
    _, neighbours = tree.query(positions, [*range(1, min(1 + 2 * dimension**2, len(ranks)) + 1)])
    candidates = np.flatnonzero(neighbours.min(axis=1) >= ranks)
    return positions[[each for each in candidates if min(tree.query_ball_point(positions[each], radius)) == each]]


def _owned(surrogates: Sequence[Surrogate], number: int) -> np.ndarray:
    own = surrogates[number]
    is_own = np.isfinite(own.rates)
    for index, other in enumerate(surrogates):
        pairs = [(own, other), (other, own)] * (index != number)
        if any(is_same_solution_branch(first, second.minimum.instanton) for first, second in pairs):
            is_own &= own.cosines > other.cosines + (1e-9 if index < number else -1e-9)
    return is_own


def _patch(table: np.ndarray, labels: np.ndarray, points: np.ndarray, rate: float, diameter: float) -> Patch:
    """`table` has each site's rate, whether it is an own one, and its normal. `labels` has its nearest point."""
    rates = table[:, 0]
    is_own = table[:, 1] > 0
    least = float(rates[is_own].min())
    factors = []
    shares = []
    for eps in 2 * rate / INDICES**2:
        sites, logs = Union(rates, table[:, 2:], is_own, eps).first()
        logs = np.maximum(logs - log_ndtr(-np.sqrt(2 * least / eps)), -30)
        factors.append(logsumexp(logs))
        shares.append(np.bincount(labels[sites], softmax(logs), len(points)))
    return Patch(least - rate, np.array(factors), points, np.array(shares), np.zeros(len(INDICES)), diameter)


def _with_left_out(minima: list[Minimum], counted: list[np.ndarray], left_out: LeftOut) -> list[Minimum]:
    """Those sites are taken to clump as the `counted` ones do, whose rates are given for each minimum.

    The error is that of the sample of their rates, and of the mean of the minima's clumping.
    """
    results = []
    for minimum in minima:
        shares = []
        errors = []
        for eps in 2 * minimum.instanton.rate / INDICES**2:
            sums = np.array([logsumexp(log_ndtr(-np.sqrt(2 * rates / eps))) for rates in counted])
            parts = [each.spread.log_probability(each, eps, "breitung") for each in minima if each.spread]
            weights = softmax(sums)
            scatter = softmax(parts) - weights
            log_sum, error = left_out.log_sum(eps)
            shares.append(log_sum - np.logaddexp(log_sum, logsumexp(sums)))
            errors.append(np.exp(shares[-1]) * np.sqrt(error**2 + scatter @ scatter))
        patch = minimum.spread
        assert isinstance(patch, Patch)
        factors = patch.log_factors - np.log(np.maximum(-np.expm1(shares), 1e-12))
        patch = replace(patch, log_factors=factors, unvisited=np.exp(shares), errors=np.array(errors))
        results.append(replace(minimum, spread=patch))
    return results


def patches(places: Places, surrogates: Sequence[Surrogate], left_out: LeftOut | None) -> list[Minimum]:
    """By rising rate."""
    sites = places.sites
    assert sites is not None
    least = min(each.minimum.instanton.rate for each in surrogates)
    width = sites.positions.shape[1]
    found = []
    counted = []
    for number, surrogate in enumerate(surrogates):
        # A rate below the least instanton's was looked for, and is an error of the linearisation. With four times the
        # least, a site is negligible even at 1.5 deviations.
        rates = np.where(surrogate.rates < 4 * least, surrogate.rates.clip(least * (1 - 1e-3)), np.inf)
        is_own = _owned(surrogates, number) & np.isfinite(rates) & ~(left_out.is_member if left_out else np.False_)
        table = np.column_stack([sites.positions, rates, is_own, surrogate.normals])
        table = places.gathered(table, sample_of_sites(places, rates))[1]
        if table[:, width + 1].any():
            found.append((surrogate.minimum, table))
            counted += [places.gathered(rates, is_own)[1]] if left_out else []
    owned = np.vstack([table[table[:, width + 1] > 0, : width + 1] for _, table in found])
    spots = kd_tree(_peaks(owned[:, :width], owned[:, width], sites.dimension, SPOT_RADIUS * sites.diameter))
    minima = []
    for minimum, table in found:
        labels = spots.query(table[:, :width])[1]
        patch = _patch(table[:, width:], labels, spots.data, minimum.instanton.rate, sites.diameter)
        minima.append(replace(minimum, spread=patch))
    minima = _with_left_out(minima, counted, left_out) if left_out else minima
    return sorted(minima, key=lambda each: each.instanton.rate)
