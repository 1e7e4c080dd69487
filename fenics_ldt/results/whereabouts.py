"""When, where and by which branch an event happens."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..errors import Error, held_warnings
from ..fem.internals import owned_values
from ..fem.nodes import node_positions
from ..laplace import formulas
from ..laplace.event import Event
from ..laplace.flux import Flux
from ..laplace.minimum import Minimum
from ..laplace.spreads import SPOT_RADIUS, TYPICAL_INDEX, HomogeneousField, Orbit, Patch
from ..seam.abilities import Indicators
from ..support.parallel import largest, pooled

_SMALLEST_SHARE = 1e-3  # Of P. A smaller share is within the quadrature's error.


class Place(NamedTuple):
    """A hot spot of a `MaxInSpace`."""

    point: np.ndarray
    """The coordinates of its likeliest site."""
    share: float
    """Of the probability."""


def _spots(minima: list[Minimum], eps: float) -> list[tuple[np.ndarray, float, float]]:
    """Points with their shares, and the distance within which two are the same."""
    spots = []
    for minimum, share in zip(minima, formulas.shares(minima, eps), strict=True):
        spread = minimum.spread
        if isinstance(spread, Patch):
            spots += [
                (point, share * part, SPOT_RADIUS * spread.diameter) for point, part in spread.places(minimum, eps)
            ]
        elif isinstance(spread, HomogeneousField):
            spots.append((spread.point, share, np.inf))
        elif isinstance(spread, Flux):
            for time_slice, weight in zip(spread.slices, spread.shares(eps), strict=True):
                spots += [
                    (point, share * weight * part, radius) for point, part, radius in _spots(time_slice.minima, eps)
                ]
    return spots


def places(minima: list[Minimum], eps: float) -> list[Place]:
    merged: list[Place] = []
    for point, share, radius in sorted(_spots(minima, eps), key=lambda each: -round(each[1], 9)):
        near = [index for index, each in enumerate(merged) if np.linalg.norm(each.point - point) <= radius]
        if near:
            merged[near[0]] = Place(merged[near[0]].point, merged[near[0]].share + float(share))
        else:
            merged.append(Place(point, float(share)))
    least = _SMALLEST_SHARE * sum(each.share for each in merged)
    return sorted((each for each in merged if each.share >= least), key=lambda each: -round(each.share, 9))


def place_of_error(event: Event, minima: list[Minimum], eps: float) -> np.ndarray | None:
    """Where most of the mesh's error comes from: the cell with the largest indicator, or else the hot spot."""
    model = event.model
    if indicators := model.ability(Indicators):
        with suppress(Error), held_warnings():
            by_cell = indicators.indicators(minima[0].instanton.noise, event.sign)
            sizes = np.abs(owned_values(by_cell))
            is_largest = sizes >= (1 - 1e-6) * largest(model.comm, float(sizes.max(initial=0.0)))
            return np.array(min(pooled(model.comm, node_positions(by_cell.function_space())[is_largest].tolist())))
    return next((each.point for each in places(minima, eps)), None)


def branches(minima: list[Minimum], eps: float) -> dict[tuple[int, ...], float]:
    result: dict[tuple[int, ...], float] = {}
    for minimum, share in zip(minima, formulas.shares(minima, eps), strict=True):
        key = tuple(piece for piece, _ in minimum.instanton.pin.weights) if minimum.instanton.pin else (0,)
        result[key] = result.get(key, 0.0) + float(share)
    return dict(sorted(result.items(), key=lambda pair: -pair[1]))


def log_history(minima: list[Minimum], times: np.ndarray, eps: float, method: str) -> np.ndarray:
    """log P(the event has happened by each time). A branch that is read at the final time happens then."""
    end = max(each.spread.times[-1] for each in minima if isinstance(each.spread, Flux))
    wholes = [formulas.log_probability(each, eps, method) for each in minima]
    parts = [
        each.spread.log_history(times, eps, method)
        if isinstance(each.spread, Flux)
        else np.where(times >= end, whole, -np.inf)
        for each, whole in zip(minima, wholes, strict=True)
    ]
    overlap = formulas.total_log_probability(minima, eps, method) - np.logaddexp.reduce(wholes)
    return np.logaddexp.reduce(parts, axis=0) + overlap


def in_rows(minima: list[Minimum]) -> dict[str, str]:
    """For printing. Shares are at the eps for which the event is five standard deviations out."""
    best = minima[0]
    eps = 2 * minima[0].instanton.rate / TYPICAL_INDEX**2
    rows = {}
    spreads = [best.spread]
    if isinstance(best.spread, Flux):
        time = best.spread.likeliest_time()
        last = best.spread.times[-1]
        kind = "none, as the process is stationary" if best.spread.is_stationary() else f"{time:.6g}"
        rows["likeliest t"] = kind + (", the last" if time == last and not best.spread.is_stationary() else "")
        spreads.append(best.spread.best_slice().minima[0].spread)
    if any(isinstance(each, HomogeneousField) for each in spreads):
        rows["places"] = "all alike, as the field is homogeneous"
    elif found := [each for each in places(minima, eps) if each.share >= _SMALLEST_SHARE]:
        points = [f"({', '.join(f'{x:.4g}' for x in each.point.round(12) + 0.0)})" for each in found[:4]]
        rows["places"] = ", ".join(points + ["..."] * (len(found) > 4))
    for spread in spreads:
        if isinstance(spread, Patch) and (share := spread.extrapolated(best, eps)) > _SMALLEST_SHARE:
            rows["extrapolated"] = f"{share:.0%} of P, from a sample of the sites that were not modelled"
        if isinstance(spread, Orbit):
            rows["family"] = f"of dimension {spread.dimension} and volume {spread.volumes.sum():.5g}"
    if list(found_branches := branches(minima, eps)) != [(0,)]:
        rows["branches"] = ", ".join(" and ".join(map(str, key)) for key in found_branches)
    if best.spread:
        rows["I and C"] = "are of one instanton alone; the probability allows for the rest"
    return rows
