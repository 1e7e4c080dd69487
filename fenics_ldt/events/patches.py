"""Shares the sites out among the instantons that model them, and tabulates each one's part of the probability."""

from dataclasses import replace
from math import acos, log

import numpy as np
from scipy.special import log_ndtr, logsumexp

from ..laplace.minimum import Instanton, Minimum
from ..laplace.spreads import INDICES, Patch
from ..support.neighbours import kd_tree
from .screen import Places
from .surrogate import Surrogate, draw

_LIKELIEST_SITES = 400
_RANDOM_SITES = 2000
_RELEVANT = 4.0  # Times the least rate.
_NEIGHBOURS = (1, 3, 9, 19)  # By dimension.
SPOT_RADIUS = 0.06  # Of the domain's diameter.
_COINCIDENT = 1e-7  # Of that radius: far above rounding, and far below any cell.


def is_same_solution_branch(places: Places, surrogate: Surrogate, instanton: Instanton) -> bool:
    """Whether the other instanton is what the surrogate's own becomes at that site, and no second one there."""
    own = surrogate.minimum.instanton
    assert instanton.pin is not None
    cosine = own.noise.dot(instanton.noise) / (own.noise.norm() * instanton.noise.norm())
    expected = float(places.at(surrogate.cosines, instanton.pin.site))
    return cosine > -0.2 and acos(min(cosine, 1.0)) < 2 * acos(min(expected, 1.0)) + 0.2


def sample_of_sites(places: Places, rates: np.ndarray) -> np.ndarray:
    """Where they are dense, a part of them has nearly the same maximum."""
    random = np.where(np.isfinite(rates), (places.keys >> np.uint64(24)).astype(float), np.inf)
    return places.lowest(rates, _LIKELIEST_SITES) | places.lowest(random, _RANDOM_SITES)


def _peaks(positions: np.ndarray, rates: np.ndarray, dimension: int, radius: float) -> np.ndarray:
    """The positions at which the rate is less than anywhere near. Of sites that coincide, the likeliest counts."""
    order = np.argsort(np.round(rates / rates.min(), 7), kind="stable")
    twins = kd_tree(positions[order]).query_pairs(_COINCIDENT * radius, output_type="ndarray")
    positions = np.delete(positions[order], twins.max(axis=1), axis=0)
    ranks = np.arange(len(positions))
    tree = kd_tree(positions)
    _, neighbours = tree.query(positions, [*range(1, min(_NEIGHBOURS[dimension], len(ranks)) + 1)])
    candidates = np.flatnonzero(neighbours.min(axis=1) >= ranks)
    return positions[[each for each in candidates if min(tree.query_ball_point(positions[each], radius)) == each]]


def _owned(places: Places, surrogates: list[Surrogate], number: int) -> np.ndarray:
    own = surrogates[number]
    is_own = np.isfinite(own.rates)
    for index, other in enumerate(surrogates):
        pairs = [(own, other), (other, own)] * (index != number)
        if any(is_same_solution_branch(places, first, second.minimum.instanton) for first, second in pairs):
            is_own &= own.cosines > other.cosines + (1e-9 if index < number else -1e-9)
    return is_own


def patches(places: Places, surrogates: list[Surrogate], unvisited: np.ndarray) -> list[Minimum]:
    """`unvisited` has guesses of the rate at the sites that no surrogate models, and infinity at the others."""
    sites = places.sites
    assert sites is not None
    least = min(each.minimum.instanton.rate for each in surrogates)
    width = sites.positions.shape[1]
    tables = []
    modelled = np.full(len(unvisited), np.inf)
    for number, surrogate in enumerate(surrogates):
        # A rate below the least instanton's was looked for, and is an error of the linearisation.
        rates = np.where(surrogate.rates < _RELEVANT * least, surrogate.rates.clip(least * (1 - 1e-3)), np.inf)
        is_own = _owned(places, surrogates, number)
        modelled = np.minimum(modelled, np.where(is_own, rates, np.inf))
        table = np.column_stack([rates, is_own, sites.positions, surrogate.normals])
        tables.append(places.gathered(table, sample_of_sites(places, rates))[1])
    owned = np.vstack([table[table[:, 1] > 0, : 2 + width] for table in tables])
    spots = kd_tree(_peaks(owned[:, 2:], owned[:, 0], sites.dimension, SPOT_RADIUS * sites.diameter))
    minima = []
    for surrogate, table in zip(surrogates, tables, strict=True):
        rates = table[:, 0]
        is_own = table[:, 1] > 0
        rate = surrogate.minimum.instanton.rate
        if not is_own.any():
            continue
        labels = spots.query(table[:, 2 : 2 + width])[1]
        factors = []
        shares = []
        missing = []
        for eps in 2 * rate / INDICES**2:
            draws = draw(rates, table[:, 2 + width :], is_own, eps)
            log_weights = np.maximum(draws.log_weights - log_ndtr(-np.sqrt(2 * rates[is_own].min() / eps)), -30)
            masses = [np.exp((least - each.clip(least)) / eps).sum() for each in (unvisited, modelled)]
            masses = places.comm.allreduce(np.array(masses))
            missing.append(masses[0] / masses.sum())
            factors.append(logsumexp(log_weights) + log(masses.sum() / masses[1]))
            shares.append(np.bincount(labels[draws.sites], np.exp(log_weights - logsumexp(log_weights)), spots.n))
        offset = float(rates[is_own].min() - rate)
        patch = Patch(offset, np.array(factors), spots.data, np.array(shares), np.array(missing), sites.diameter)
        minima.append(replace(surrogate.minimum, spread=patch))
    return sorted(minima, key=lambda each: each.instanton.rate)
