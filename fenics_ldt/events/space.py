"""The event "anywhere", at one time: instantons at as many sites as it takes to model all that matter."""

from contextlib import suppress
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, DegenerateInstantonError, ModelError, SolveFailure, warn_accuracy
from ..laplace.event import Event
from ..laplace.minimum import Instanton, Minimum
from ..laplace.spreads import TYPICAL_INDEX, HomogeneousField
from ..seam.abilities import Crossings
from ..seam.model import Point
from ..support.progress import Phase
from .finder import Finder
from .patches import LeftOut, is_same_solution_branch, patches
from .screen import Screen
from .surrogate import HALO, Surrogate, SurrogateInSpace
from .union import Union, sample_of_sites

_MOST_ANCHORS = 20
_MOST_VISITS = 80
_MOST_MOVES = 3
_MOST_CLIMBS = 6
# Times the least rate: for a known rate, and for the screen's guess.
_RELEVANT = 1.5
_PERHAPS_RELEVANT = 2.1
# The cosines down to which a surrogate is trusted, at best and at worst.
_WIDE_CORE = 0.6
_NARROW_CORE = 0.95
# Of a surrogate's rates, at the rim of its core.
_TOLERANCE = 0.02
_MINOR_TOLERANCE = 0.04
_SAME_PEAK = 0.75  # Of the way to z.
_HOMOGENEOUS = 0.015


class HotSpots:
    """An anchor is an instanton with its spectrum and its `Surrogate`. `index` is that of the time."""

    def __init__(self, finder: Finder, screen: Screen, index: int | None = None, is_minor: bool = False) -> None:
        self._finder = finder
        self._places = screen.places
        self._is_minor = is_minor
        self._pin = screen.pin_at(index)
        self._origins = finder.branches.profiles(finder.branches.branch(self._pin).at_zero())[0]
        row = index or 0
        self._gaps = finder.sign * (finder.z - self._origins)
        self._guesses = screen.rates[row] * (self._gaps / screen.gaps[row]) ** 2
        self._samples = screen.samples
        self._anchors: list[Surrogate] = []
        self._visited: list[tuple[PETSc.Vec, np.ndarray]] = []
        """Instantons, with the share of the way to z that they cover at each site."""
        self._dismissed = np.zeros(len(self._gaps), dtype=bool)
        self._core = _NARROW_CORE
        self._net = _PERHAPS_RELEVANT
        """Times the least rate: the guesses up to which a site may matter."""
        self._nonlinearity: float | None = None
        """A surrogate's relative error in the rate, over the cube of the sine between the two instantons."""
        self._failures: list[Exception] = []
        self._near: np.ndarray | None = None

    def _event(self, site: int | None) -> Event:
        return self._finder.event(self._pin._replace(site=site), float(self._places.at(self._origins, site)))

    def _at(self, noise: PETSc.Vec) -> Point:
        return self._finder.branches.branch(self._pin).at(noise)

    def _reach(self, point: Point) -> np.ndarray:
        values = self._finder.branches.profiles(point)[0]
        return np.nan_to_num(self._finder.sign * (values - self._origins) / self._gaps)

    def _instanton(self, site: int | None, starts: list[PETSc.Vec]) -> Instanton:
        event = self._event(site)
        known = max(self._visited, key=lambda pair: self._places.at(pair[1], site), default=None)
        reach = self._places.at(known[1], site) if known and not starts else 0.0
        instanton = self._finder.instanton(event, [known[0]] if known and reach > HALO else starts)
        if known and HALO < reach < _SAME_PEAK and instanton.noise.norm() ** 2 > _RELEVANT * known[0].norm() ** 2:
            # A start from another peak may have led to a second solution, and not to the likeliest.
            with suppress(ConvergenceError):
                instanton = min(instanton, self._finder.instanton(event, []), key=lambda each: each.rate)
        self._visited.append((instanton.noise, self._reach(instanton.point())))
        return instanton

    def _least(self) -> float:
        return min((each.minimum.instanton.rate for each in self._anchors), default=np.inf)

    def _nearness(self) -> np.ndarray:
        return np.max([np.zeros(len(self._gaps)), *(each.cosines for each in self._anchors)], axis=0)

    def _is_modelled(self, instanton: Instanton, site: int | None = None) -> bool:
        """Whether an anchor is trusted at the site, and lies on the same solution branch as this instanton."""
        assert instanton.pin is not None
        return any(
            self._places.at(each.cosines, instanton.pin.site if site is None else site) > self._core
            and is_same_solution_branch(each, instanton)
            for each in self._anchors
        )

    def _climb(self, instanton: Instanton) -> Instanton:
        """If an instanton exceeds z elsewhere, that place has a lower rate."""
        for _ in range(_MOST_CLIMBS):
            site, reach = self._places.best(self._visited[-1][1])
            if reach < 1.001 or self._is_modelled(instanton, site):
                break
            instanton = self._instanton(site, [instanton.noise])
        return instanton

    def _anchor(self, instanton: Instanton, moves: int = _MOST_MOVES) -> None:
        assert instanton.pin is not None
        is_best = instanton.rate < self._least()
        found = self._finder.minima(self._event(instanton.pin.site), instanton.noise, self._is_minor or not is_best)
        for minimum in found:
            if minimum.spread:
                raise ModelError("`symmetry` does not serve a MaxInSpace with a family at each place: use sampling.")
            surrogate = SurrogateInSpace(self._finder, self._places, minimum)
            rate = minimum.instanton.rate
            is_new = (surrogate.cosines > self._core) & (surrogate.cosines > self._nearness())
            site, lowest = self._places.best(np.where(is_new, -surrogate.rates, -np.inf))
            if moves and -lowest < min(rate * (1 - (5e-3 if self._is_minor else 2e-4)), self._least() * (1 - 2e-4)):
                better = self._instanton(site, [minimum.instanton.noise])
                if better.rate < rate * (1 - 1e-4):
                    self._anchor(better, moves - 1)
                    continue
            self._anchors.append(surrogate)

    def _calibrate(self, error: float, cosine: float) -> None:
        """A surrogate is exact to second order in the angle, so its core ends where the third order shows."""
        if cosine <= _NARROW_CORE:
            self._nonlinearity = max(self._nonlinearity or 1e-9, error / (1 - cosine**2) ** 1.5)
            sine = min(((_MINOR_TOLERANCE if self._is_minor else _TOLERANCE) / self._nonlinearity) ** (1 / 3), 1.0)
            self._core = float(np.clip((1 - sine**2) ** 0.5, _WIDE_CORE, _NARROW_CORE))

    def _visit(self, site: int | None, starts: list[PETSc.Vec]) -> None:
        try:
            expected = self._places.at(self._modelled_rates(), site)
            instanton = self._instanton(site, starts)
            if expected < np.inf and not starts:
                self._calibrate(abs(expected / instanton.rate - 1), float(self._places.at(self._nearness(), site)))
            is_near = self._visited[-1][1] > _SAME_PEAK
            instanton = self._climb(instanton)
            if instanton.rate > _RELEVANT * self._least():
                self._dismissed |= is_near | (self._visited[-1][1] > _SAME_PEAK)
            elif not self._is_modelled(instanton):
                self._anchor(instanton)
        except (ConvergenceError, DegenerateInstantonError, ModelError) as failure:
            if not self._anchors and (len(self._failures) > 2 or not isinstance(failure, ConvergenceError)):
                raise
            self._failures.append(failure)
            sites = self._places.sites
            assert sites is not None
            distances = np.linalg.norm(sites.positions - self._places.at(sites.positions, site), axis=1)
            self._dismissed |= distances < sites.diameter / 10
        self._dismissed |= self._places.keys == np.uint64(site or 0)

    def _modelled_rates(self) -> np.ndarray:
        """Each from the anchor that is nearest."""
        rates = np.full(len(self._gaps), np.inf)
        nearness = self._nearness()
        for anchor in self._anchors:
            rates = np.where(anchor.cosines >= nearness, np.minimum(rates, anchor.rates), rates)
        return rates

    def _scaled_guesses(self) -> np.ndarray:
        """The screen's, lowered if it overrates the best anchor's."""
        best = min(self._anchors, key=lambda each: each.minimum.instanton.rate).minimum.instanton
        assert best.pin is not None
        return self._guesses * min(best.rate / float(self._places.at(self._guesses, best.pin.site)), 1.0)

    def _open_rates(self) -> np.ndarray:
        """Those of the sites that may matter, and that no anchor is trusted for."""
        if not self._anchors:
            return np.where(self._dismissed, np.inf, self._guesses)
        least = self._least()
        guesses = self._scaled_guesses()
        rates = self._modelled_rates()
        nearness = self._nearness()
        errors = 2 * (1.0 if self._nonlinearity is None else self._nonlinearity) * (1 - nearness**2).clip(1e-9) ** 1.5
        is_possible = guesses < self._net * least
        is_relevant = (rates < _RELEVANT * least) | is_possible & (rates < _RELEVANT * least * (1 + errors))
        is_relevant = np.where(nearness > 0.5, is_relevant, is_possible)
        is_open = is_relevant & ~self._dismissed & (nearness <= self._core)
        return np.where(is_open, np.where(nearness > 0.5, np.minimum(rates, guesses), guesses), np.inf)

    def _cover(self, phase: Phase) -> None:
        while len(self._anchors) < _MOST_ANCHORS and len(self._visited) + len(self._failures) < _MOST_VISITS:
            scale = self._least() if self._anchors else 1.0
            # A site beyond the rim of what is modelled covers more.
            site, score = self._places.best(-self._open_rates() / scale - 2 * self._nearness().clip(0.3))
            if score == -np.inf:
                return
            self._visit(site, [])
            phase.update(
                len(self._anchors) / _MOST_ANCHORS, f"{len(self._visited)} sites, {len(self._anchors)} modelled"
            )

    def _reaches_z(self, site: int) -> bool:
        """Whether the noise along this site's own gradient does, within the distance that matters."""
        event = self._event(site)
        with suppress(SolveFailure):
            direction = event.at(self._finder.model.layout.vector(0.0)).gradient()
            radius = (2 * _RELEVANT * self._least()) ** 0.5
            return bool(direction.normalize()) and event.response(radius * direction) > event.margin
        return False

    def _widen_net(self) -> bool:
        """Tests the likeliest site that the screen has ruled out, and two random ones. True if it was wrong."""
        places = self._places
        guesses = self._scaled_guesses()
        is_counted = np.isfinite(self._open_rates()) | (self._modelled_rates() < _RELEVANT * self._least())
        is_out = np.isfinite(guesses) & ~(is_counted | self._dismissed | (self._nearness() > self._core))
        likeliest, score = places.best_key(np.where(is_out, -guesses, -np.inf))
        random = places.gathered(places.keys, places.at_random(is_out, 2))[0].tolist()
        for site in dict.fromkeys([likeliest, *random]) if score > -np.inf else ():
            if self._reaches_z(site):
                self._net = max(self._net, 2 * float(places.at(guesses, site)) / self._least())
                self._nonlinearity = np.inf if places.at(self._nearness(), site) > 0.5 else self._nonlinearity
                return bool(places.at(np.isfinite(self._open_rates()), site))
        return False

    def _left_out(self) -> LeftOut | None:
        """If the anchors have run out, the sites that none is trusted for, with the instantons of some at random."""
        places = self._places
        if not places.largest(np.isfinite(self._open_rates()).astype(float)):
            return None
        # Among so many, the best guess is far too low by chance, so the net is cast twice as wide.
        is_open = (self._scaled_guesses() < 2 * self._net * self._least()) & (self._nearness() <= self._core)
        is_open |= np.isfinite(self._open_rates())
        rates = []
        for site in places.gathered(places.keys, places.at_random(is_open, _MOST_ANCHORS))[0].tolist():
            try:
                rates.append(self._instanton(site, []).rate)
            except (ConvergenceError, ModelError) as failure:
                self._failures.append(failure)
        return LeftOut(is_open, len(places.gathered(places.keys, is_open)[0]), np.array(rates)) if rates else None

    def _start_from(self, noise: PETSc.Vec) -> None:
        with suppress(SolveFailure):
            site, reach = self._places.best(self._reach(self._at(noise)))
            if reach > 0.5:
                self._visit(site, [noise])

    def run(self, guesses: list[PETSc.Vec], rounds: int | None = None) -> list[Minimum]:
        """With `rounds`, it also looks for other instantons at the best site, as `Search.beyond` does."""
        with Phase("hot spots") as phase:
            if homogeneous := self._homogeneous_fields(guesses, rounds):
                return homogeneous
            for guess in guesses:
                self._start_from(guess)
            self._cover(phase)
            if not self._anchors:
                raise self._failures[0] if self._failures else ModelError("The `noise` cannot move the `observable`.")
            for anchor in list(self._anchors):
                self._start_from(-1.0 * anchor.minimum.instanton.noise)
            best = min(self._anchors, key=lambda each: each.minimum.instanton.rate).minimum
            for other in self._others([best], rounds):
                if other is not best:
                    self._start_from(other.instanton.noise)
            self._cover(phase)
            while self._widen_net():
                self._cover(phase)
            left_out = self._left_out()
        for failure in self._failures[:1]:
            warn_accuracy(f"The search failed at a place that may matter, so a hot spot may be missing. {failure}")
        is_doubtful = self._dismissed & (self._nearness() <= self._core)
        for anchor in self._anchors:
            anchor.rates = np.where(is_doubtful, np.maximum(anchor.rates, _RELEVANT * self._least()), anchor.rates)
        return patches(self._places, self._anchors, left_out)

    def _others(self, minima: list[Minimum], rounds: int | None) -> list[Minimum]:
        pin = minima[0].instanton.pin
        assert pin is not None
        return minima if rounds is None else self._finder.search(self._event(pin.site)).beyond(minima, rounds)

    def _homogeneous_fields(self, guesses: list[PETSc.Vec], rounds: int | None) -> list[Minimum]:
        """Empty unless the rate is the same where the screen has it least and largest, and at three random sites."""
        places = self._places
        sites = self._places.sites
        assert sites is not None
        (likeliest, low) = places.best(-self._guesses)
        (rarest, high) = places.best(self._guesses)
        if not sites.dimension or high > -low * np.exp(10 * (2 / self._samples) ** 0.5):
            return []
        if places.largest(self._gaps) > (1 + _HOMOGENEOUS) * -places.largest(-self._gaps):
            return []
        random = places.gathered(places.keys, places.at_random(np.isfinite(self._guesses), 3))[0]
        tests: list[Instanton] = []
        for site in [rarest, likeliest, *random.tolist()]:
            try:
                tests.append(self._instanton(site, []))
            except ConvergenceError:
                return []
            if abs(tests[-1].rate / tests[0].rate - 1) > _HOMOGENEOUS:
                return []
        assert tests[-1].pin is not None
        site = tests[-1].pin.site
        point = places.at(sites.positions, tests[-1].pin.site)
        near = sites.around(point, 3**sites.dimension - 1)
        minima = self._finder.minima(self._event(site), tests[-1].noise, self._is_minor)
        mirror = -1.0 * minima[0].instanton.noise
        if rounds is None and self._places.at(self._reach(self._at(mirror)), site) > 0.5:
            minima += self._finder.minima(self._event(site), mirror, self._is_minor)[:1]
            minima = minima[: 1 if minima[-1].instanton.noise.dot(mirror) < 0 else None]
        results = []
        for minimum in self._others(minima, rounds):
            surrogate = SurrogateInSpace(self._finder, places, minimum, near)
            table = places.gathered(np.column_stack([surrogate.normals[:, 0], sites.positions - point]), near)[1]
            turns = _turning_rates(np.arccos(table[:, 0].clip(-1, 1)), table[:, 1:], sites.dimension)
            if minimum.spread or not turns.min() * sites.volume ** (1 / sites.dimension) > 2:
                return []  # In some direction, one surrogate spans the domain.
            offsets = np.array([each.rate - tests[-1].rate for each in tests[2:]])
            spacing = (sites.volume / sites.count) ** (1 / sites.dimension)
            process = self._finder.model.ability(Crossings)
            is_rough = process is not None and process.has_white_field
            homogeneous = HomogeneousField(
                turns * minimum.instanton.noise.norm(), sites.volume, spacing, offsets, point, is_rough
            )
            results.append(replace(minimum, spread=homogeneous))
            self._near = near
            self._anchors = [*self._anchors, surrogate]
        return results

    def speed_variance(self, speed: PETSc.Vec, profile: np.ndarray) -> float:
        """S of the maximum over space, less that at the best anchor's site, for a peak that may travel.

        `speed` is the conditioned gradient of the speed there, and `profile` is the instanton's speed at each site.
        """
        anchor = min(self._anchors, key=lambda each: each.minimum.instanton.rate)
        along = np.asarray(speed.mDot(anchor.modes)) if anchor.modes else np.empty(0)
        if self._near is not None and self._places.sites:
            fields = self._places.gathered(anchor.normals[:, 1 : 1 + len(along)], self._near)[1]
            return -float(np.square(np.linalg.svd(fields)[2][: self._places.sites.dimension] @ along).sum())
        rates = np.where(anchor.cosines > _WIDE_CORE, anchor.rates, np.inf)
        table = self._places.gathered(
            np.column_stack([rates, profile, anchor.normals]), sample_of_sites(self._places, rates)
        )[1]
        eps = 2 * anchor.minimum.instanton.rate / TYPICAL_INDEX**2
        union = Union(table[:, 0], table[:, 2:], np.ones(len(table), dtype=bool), eps)
        sites, logs = union.first()
        speeds = table[sites, 1] / eps**0.5 + union.xi[:, : len(along)] @ along
        return float(np.cov(speeds, aweights=np.exp(logs - logs.max())) - along @ along)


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
