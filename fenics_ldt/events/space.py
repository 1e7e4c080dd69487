"""The event "anywhere", at one time: instantons at as many sites as it takes to model all that matter."""

from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, DegenerateInstantonError, ModelError, SolveFailure, warn_accuracy
from ..laplace.minimum import Instanton, Minimum
from ..laplace.spreads import TYPICAL_INDEX
from ..support.progress import Phase
from .finder import Finder
from .homogeneous import homogeneous_fields
from .patches import LeftOut, is_same_solution_branch, patches
from .screen import Screen
from .surrogate import SurrogateInSpace
from .union import Union, sample_of_sites
from .visits import RELEVANT, SAME_PEAK, Visits

_MOST_ANCHORS = 20  # Each costs a spectrum. The sites that they leave are counted from as many random ones.
_MOST_MOVES = 3  # Of an anchor to a likelier site. Its surrogate is exact to second order, so they converge fast.
_HIGHER = 1.0001  # Times an instanton's own value. Moving there costs less before its spectrum than after it.
_PERHAPS_RELEVANT = 2.1  # Times the least rate, for the screen's guess: a relevant rate with two of its errors.
# The cosines down to which a surrogate is trusted, at best and at worst.
_WIDE_CORE = 0.6
_NARROW_CORE = 0.95
_TOLERANCE = (
    0.02  # Of a surrogate's rates at the rim of its core, where they add little. A minor time allows twice that.
)


class HotSpots:
    """An anchor is an instanton with its spectrum and its `Surrogate`. `index` is that of the time."""

    def __init__(self, finder: Finder, screen: Screen, index: int | None = None, is_minor: bool = False) -> None:
        self._finder = finder
        self._places = screen.places
        self._is_minor = is_minor
        self._visits = Visits(finder, screen, index, is_minor)
        self._anchors: list[SurrogateInSpace] = []
        self._dismissed = np.zeros(len(self._places.keys), dtype=bool)
        self._core = _NARROW_CORE
        self._net = _PERHAPS_RELEVANT
        """Times the least rate: the guesses up to which a site may matter."""
        self._nonlinearity: float | None = None
        """A surrogate's relative error in the rate, over the cube of the sine between the two instantons."""
        self._failures: list[Exception] = []

    def _least(self) -> float:
        return min((each.minimum.instanton.rate for each in self._anchors), default=np.inf)

    def _nearness(self) -> np.ndarray:
        return np.max([np.zeros(len(self._places.keys)), *(each.cosines for each in self._anchors)], axis=0)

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
        for _ in range(2 * _MOST_MOVES):
            assert instanton.pin is not None
            reaches = self._visits.found[-1][1]
            site, reach = self._places.best(reaches)
            if reach < _HIGHER * self._places.at(reaches, instanton.pin.site) or self._is_modelled(instanton, site):
                break
            instanton = self._visits.instanton(site, [instanton.noise])
        return instanton

    def _anchor(self, instanton: Instanton, moves: int = _MOST_MOVES) -> None:
        assert instanton.pin is not None
        is_best = instanton.rate < self._least()
        found = self._finder.minima(
            self._visits.event(instanton.pin.site), instanton.noise, self._is_minor or not is_best
        )
        for minimum in found:
            if minimum.spread:
                raise ModelError("`symmetry` does not serve a MaxInSpace with a family at each place: use sampling.")
            surrogate = SurrogateInSpace(self._finder, self._places, minimum)
            rate = minimum.instanton.rate
            is_new = (surrogate.cosines > self._core) & (surrogate.cosines > self._nearness())
            site, lowest = self._places.best(np.where(is_new, -surrogate.rates, -np.inf))
            if moves and -lowest < min(rate * (1 - (5e-3 if self._is_minor else 2e-4)), self._least() * (1 - 2e-4)):
                better = self._visits.instanton(site, [minimum.instanton.noise])
                if better.rate < rate * (1 - 1e-4):
                    self._anchor(better, moves - 1)
                    continue
            self._anchors.append(surrogate)

    def _calibrate(self, error: float, cosine: float) -> None:
        """A surrogate is exact to second order in the angle, so its core ends where the third order shows."""
        if cosine <= _NARROW_CORE:
            self._nonlinearity = max(self._nonlinearity or 1e-9, error / (1 - cosine**2) ** 1.5)
            sine = min(((1 + self._is_minor) * _TOLERANCE / self._nonlinearity) ** (1 / 3), 1.0)
            self._core = float(np.clip((1 - sine**2) ** 0.5, _WIDE_CORE, _NARROW_CORE))

    def _visit(self, site: int | None, starts: list[PETSc.Vec]) -> None:
        try:
            expected = self._places.at(self._modelled_rates(), site)
            instanton = self._visits.instanton(site, starts)
            if expected < np.inf and not starts:
                self._calibrate(abs(expected / instanton.rate - 1), float(self._places.at(self._nearness(), site)))
            is_near = self._visits.found[-1][1] > SAME_PEAK
            instanton = self._climb(instanton)
            if instanton.rate > RELEVANT * self._least():
                self._dismissed |= is_near | (self._visits.found[-1][1] > SAME_PEAK)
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
        rates = np.full(len(self._places.keys), np.inf)
        nearness = self._nearness()
        for anchor in self._anchors:
            rates = np.where(anchor.cosines >= nearness, np.minimum(rates, anchor.rates), rates)
        return rates

    def _scaled_guesses(self) -> np.ndarray:
        """The screen's, lowered if it overrates the best anchor's."""
        best = min(self._anchors, key=lambda each: each.minimum.instanton.rate).minimum.instanton
        assert best.pin is not None
        return self._visits.guesses * min(best.rate / float(self._places.at(self._visits.guesses, best.pin.site)), 1.0)

    def _open_rates(self) -> np.ndarray:
        """Those of the sites that may matter, and that no anchor is trusted for."""
        if not self._anchors:
            return np.where(self._dismissed, np.inf, self._visits.guesses)
        least = self._least()
        guesses = self._scaled_guesses()
        rates = self._modelled_rates()
        nearness = self._nearness()
        errors = 2 * (1.0 if self._nonlinearity is None else self._nonlinearity) * (1 - nearness**2).clip(1e-9) ** 1.5
        is_possible = guesses < self._net * least
        is_relevant = (rates < RELEVANT * least) | is_possible & (rates < RELEVANT * least * (1 + errors))
        is_relevant = np.where(nearness > 0.5, is_relevant, is_possible)
        is_open = is_relevant & ~self._dismissed & (nearness <= self._core)
        return np.where(is_open, np.where(nearness > 0.5, np.minimum(rates, guesses), guesses), np.inf)

    def _cover(self, phase: Phase) -> None:
        while len(self._anchors) < _MOST_ANCHORS and len(self._visits.found) + len(self._failures) < 4 * _MOST_ANCHORS:
            scale = self._least() if self._anchors else 1.0
            # A site beyond the rim of what is modelled covers more.
            site, score = self._places.best(-self._open_rates() / scale - 2 * self._nearness().clip(0.3))
            if score == -np.inf:
                return
            self._visit(site, [])
            phase.update(
                len(self._anchors) / _MOST_ANCHORS, f"{len(self._visits.found)} sites, {len(self._anchors)} modelled"
            )

    def _reaches_z(self, site: int) -> bool:
        """Whether the noise along this site's own gradient does, within the distance that matters."""
        event = self._visits.event(site)
        with suppress(SolveFailure):
            direction = event.at(self._finder.model.layout.vector(0.0)).gradient()
            radius = (2 * RELEVANT * self._least()) ** 0.5
            return bool(direction.normalize()) and event.response(radius * direction) > event.margin
        return False

    def _widen_net(self) -> bool:
        """Tests the likeliest site that the screen has ruled out, and two random ones. True if it was wrong."""
        places = self._places
        guesses = self._scaled_guesses()
        is_counted = np.isfinite(self._open_rates()) | (self._modelled_rates() < RELEVANT * self._least())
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
                rates.append(self._visits.instanton(site, []).rate)
            except (ConvergenceError, ModelError) as failure:
                self._failures.append(failure)
        return LeftOut(is_open, len(places.gathered(places.keys, is_open)[0]), np.array(rates)) if rates else None

    def _start_from(self, noise: PETSc.Vec) -> None:
        with suppress(SolveFailure):
            site, reach = self._places.best(self._visits.reach(noise))
            if reach > 0.5:
                self._visit(site, [noise])

    def run(self, guesses: list[PETSc.Vec], rounds: int | None = None) -> list[Minimum]:
        """With `rounds`, it also looks for other instantons at the best site, as `Search.beyond` does."""
        with Phase("hot spots") as phase:
            if homogeneous := homogeneous_fields(self._visits, rounds):
                self._anchors = [surrogate for _, surrogate in homogeneous]
                return [minimum for minimum, _ in homogeneous]
            for guess in guesses:
                self._start_from(guess)
            self._cover(phase)
            if not self._anchors:
                raise self._failures[0] if self._failures else ModelError("The `noise` cannot move the `observable`.")
            for anchor in list(self._anchors):
                self._start_from(-1.0 * anchor.minimum.instanton.noise)
            best = min(self._anchors, key=lambda each: each.minimum.instanton.rate).minimum
            for other in self._visits.others([best], rounds):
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
            anchor.rates = np.where(is_doubtful, np.maximum(anchor.rates, RELEVANT * self._least()), anchor.rates)
        return patches(self._places, self._anchors, left_out)

    def speed_variance(self, speed: PETSc.Vec, profile: np.ndarray) -> float:
        """S of the maximum over space, less that at the best anchor's site, for a peak that may travel.

        `speed` is the conditioned gradient of the speed there, and `profile` is the instanton's speed at each site.
        """
        anchor = min(self._anchors, key=lambda each: each.minimum.instanton.rate)
        along = np.asarray(speed.mDot(anchor.modes)) if anchor.modes else np.empty(0)
        if anchor.near is not None and self._places.sites:
            fields = self._places.gathered(anchor.normals[:, 1 : 1 + len(along)], anchor.near)[1]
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
