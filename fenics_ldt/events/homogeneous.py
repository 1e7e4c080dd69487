"""A field that is alike everywhere, for which one instanton and the rate at which it turns with its site do."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from ..errors import ConvergenceError
from ..laplace.minimum import Instanton, Minimum
from ..laplace.spreads import HomogeneousField
from ..seam.abilities import Crossings
from .surrogate import SurrogateInSpace
from .visits import Visits

_HOMOGENEOUS = 0.015  # By which the sites' rates may differ, as a mesh makes them do.


def _turning_rates(angles: np.ndarray, offsets: np.ndarray, dimension: int) -> np.ndarray:
    """How fast the instanton turns with its site, along the principal axes: angle^2 = offset . metric offset."""
    along = offsets @ np.linalg.svd(offsets)[2][:dimension].T
    pairs = list(combinations_with_replacement(range(dimension), 2))
    squares = (along**2).sum(axis=1)
    terms = np.column_stack([along[:, i] * along[:, j] for i, j in pairs])
    entries = np.linalg.lstsq(terms / squares[:, None], angles**2 / squares, rcond=1e-6)[0]
    metric = np.zeros((dimension, dimension))
    metric[tuple(np.transpose(pairs))] = entries
    return np.sqrt(np.linalg.eigvalsh((metric + metric.T) / 2).clip(0))


def homogeneous_fields(visits: Visits, rounds: int | None) -> list[tuple[Minimum, SurrogateInSpace]]:
    """Empty unless the rate is the same where the screen has it least and largest, and at three random sites."""
    places = visits.places
    sites = places.sites
    assert sites is not None
    likeliest, low = places.best(-visits.guesses)
    rarest, high = places.best(visits.guesses)
    if not sites.dimension or high > -low * np.exp(10 * (2 / visits.samples) ** 0.5):
        return []
    if places.largest(visits.gaps) > (1 + _HOMOGENEOUS) * -places.largest(-visits.gaps):
        return []
    random = places.gathered(places.keys, places.at_random(np.isfinite(visits.guesses), 3))[0]
    tests: list[Instanton] = []
    for site in [rarest, likeliest, *random.tolist()]:
        try:
            tests.append(visits.instanton(site, []))
        except ConvergenceError:
            return []
        if abs(tests[-1].rate / tests[0].rate - 1) > _HOMOGENEOUS:
            return []
    assert tests[-1].pin is not None
    site = tests[-1].pin.site
    point = places.at(sites.positions, tests[-1].pin.site)
    near = sites.around(point, 3**sites.dimension - 1)
    minima = visits.finder.minima(visits.event(site), tests[-1].noise, visits.is_minor)
    mirror = -1.0 * minima[0].instanton.noise
    if rounds is None and places.at(visits.reach(mirror), site) > 0.5:
        minima += visits.finder.minima(visits.event(site), mirror, visits.is_minor)[:1]
        minima = minima[: 1 if minima[-1].instanton.noise.dot(mirror) < 0 else None]
    results = []
    for minimum in visits.others(minima, rounds):
        surrogate = SurrogateInSpace(visits.finder, places, minimum, near)
        table = places.gathered(np.column_stack([surrogate.normals[:, 0], sites.positions - point]), near)[1]
        turns = _turning_rates(np.arccos(table[:, 0].clip(-1, 1)), table[:, 1:], sites.dimension)
        if minimum.spread or not turns.min() * sites.volume ** (1 / sites.dimension) > 2:
            return []  # In some direction, one surrogate spans the domain.
        offsets = np.array([each.rate - tests[-1].rate for each in tests[2:]])
        spacing = (sites.volume / sites.count) ** (1 / sites.dimension)
        process = visits.finder.model.ability(Crossings)
        is_rough = process is not None and process.has_white_field
        homogeneous = HomogeneousField(
            turns * minimum.instanton.noise.norm(), sites.volume, spacing, offsets, point, is_rough
        )
        results.append((replace(minimum, spread=homogeneous), surrogate))
    return results
