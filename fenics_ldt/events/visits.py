"""Instantons at single sites, all at one time."""

from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError
from ..laplace.event import Event
from ..laplace.minimum import Instanton, Minimum
from .finder import Finder
from .screen import Screen
from .surrogate import HALO

RELEVANT = 1.5  # Times the least rate. A site with more adds under 2 % at four deviations.
SAME_PEAK = 0.75  # Of the way to z. Where an instanton covers as much, it stands for that site too.


class Visits:
    """`index` is that of the time. Arrays are by this rank's sites. A minor time needs only rough prefactors."""

    def __init__(self, finder: Finder, screen: Screen, index: int | None, is_minor: bool) -> None:
        self.finder = finder
        self.places = screen.places
        self.is_minor = is_minor
        self.samples = screen.samples
        self._pin = screen.pin_at(index)
        self._origins = screen.origins[index or 0]
        self.gaps = screen.gaps[index or 0]
        self.guesses = screen.rates[index or 0]
        self.found: list[tuple[PETSc.Vec, np.ndarray]] = []
        """Instantons, each with its `reach`."""

    def event(self, site: int | None) -> Event:
        return self.finder.event(self._pin._replace(site=site), float(self.places.at(self._origins, site)))

    def reach(self, noise: PETSc.Vec) -> np.ndarray:
        """The share of the way to z that it covers."""
        branches = self.finder.branches
        values = branches.profiles(branches.branch(self._pin).at(noise))[0]
        return np.nan_to_num(self.finder.sign * (values - self._origins) / self.gaps)

    def instanton(self, site: int | None, starts: list[PETSc.Vec]) -> Instanton:
        """Without `starts`, from the nearest that is known."""
        event = self.event(site)
        known = max(self.found, key=lambda pair: self.places.at(pair[1], site), default=None)
        reach = self.places.at(known[1], site) if known and not starts else 0.0
        instanton = self.finder.instanton(event, [known[0]] if known and reach > HALO else starts)
        if known and HALO < reach < SAME_PEAK and instanton.noise.norm() ** 2 > RELEVANT * known[0].norm() ** 2:
            # A start from another peak may have led to a second solution, and not to the likeliest.
            with suppress(ConvergenceError):
                instanton = min(instanton, self.finder.instanton(event, []), key=lambda each: each.rate)
        self.found.append((instanton.noise, self.reach(instanton.noise)))
        return instanton

    def others(self, minima: list[Minimum], rounds: int | None) -> list[Minimum]:
        """These, and any further ones at their site that so many `rounds` of samples lead to."""
        pin = minima[0].instanton.pin
        assert pin is not None
        return minima if rounds is None else self.finder.search(self.event(pin.site)).beyond(minima, rounds)
