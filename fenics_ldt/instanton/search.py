"""All the instantons of an event: follow each start, leave saddles, explore, and keep the distinct minima."""

from collections import deque
from itertools import chain, count
from math import sqrt

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ConvergenceError, DegenerateInstantonError, warn_accuracy
from ..files.journal import Journal
from ..laplace.event import Event
from ..laplace.exchange import Packed, from_first_group
from ..laplace.minimum import Instanton, Minimum
from ..laplace.settings import Settings
from ..laplace.spreads import Orbit
from ..linalg.spectrum import Spectrum
from ..models.ensemble import numbered_alike
from ..models.fingerprint import recognise, typical_amplitude
from ..prefactor.eigenvalues import Determinant
from ..support import hashing, streams
from ..support.failures import collective_errors
from ..support.parallel import pooled
from ..support.progress import Phase
from .coarse import Starts, first_starts, leads_nowhere
from .continuation import Continuation
from .exploration import Explorer, is_another_mode, is_near, reflections, rises_towards
from .family import Family, traced
from .starts import NoResponse
from .survey import Survey

_DEGENERATE = 1e-3  # An eigenvalue this close to 1 is a symmetry, up to the discretisation.
_NEARLY_DEGENERATE = 0.05
# With `symmetry`: a tangent's eigenvalue is this near 1 or, on a coarse mesh, above this.
_SOFT = 0.1
_RIPPLED = 0.3
_SAME_POINT = 1e-3
_PUSH = 0.3
_MOST_SEARCHES = 64
_MOST_ROUNDS = 24
_RIVAL = 1.5


class Search:
    def __init__(self, event: Event, settings: Settings, journal: Journal, groups: MPI.Comm) -> None:
        self._event = event
        self._settings = settings
        self._journal = journal
        self._groups = groups
        # Groups repeat the common work, so one alone writes it down.
        self._shared_journal = journal if groups.rank == 0 else journal.within(f"group-{groups.rank}")
        self._alike_groups = numbered_alike(event.model, groups)
        self._pending: deque[tuple[str, PETSc.Vec]] = deque()
        self._seen: list[Instanton] = []
        self._minima: list[Minimum] = []
        self._families: list[Family] = []
        self._flat: list[tuple[float, float]] = []
        self._spent: dict[str, int] = {}
        """The iterations that a start has taken on coarse steps."""
        self._coarse: Event | None = None
        self._reflected = 0
        self._doubts: dict[int, list[str]] = {}
        self.failures: list[ConvergenceError] = []
        """Of the starts that may have led to a missing instanton."""
        self.explorer = Explorer(event, settings.seed)

    def run(self, guesses: list[PETSc.Vec]) -> list[Minimum]:
        """The minima by rising rate. Without guesses, start from the noise-free value."""
        with collective_errors(self._groups):
            self._find_first(guesses)
            self._try_mirror_image()
            if self._settings.starts != 1:
                self._try_reflections()
                self._explore(1 if self._event.model.is_small else 0, streams.EXPLORATION)
        self._coarse = None
        self._try_random_starts()
        failures = pooled(self._groups, [str(each) for each in self.failures])
        with collective_errors(self._groups):
            minima = self._conclude(failures)
        return from_first_group(minima, self._event.model, self._groups)

    def around(self, start: PETSc.Vec) -> list[Minimum]:
        """The minima that this one start leads to."""
        self._find_first([start])
        return self._conclude([str(each) for each in self.failures])

    def beyond(self, minima: list[Minimum], rounds: int) -> list[Minimum]:
        """These minima and any others that fresh samples lead to, by rising rate."""
        self._minima = list(minima)
        self._seen = [each.instanton for each in minima]
        self.explorer.known += [each.noise for each in self._seen]
        self._families = [traced(self._event, self._settings, x) for x in minima if isinstance(x.spread, Orbit)]
        self._try_mirror_image()
        self._try_reflections()
        self._explore(rounds, streams.CHECK_EXPLORATION)
        self.failures += [ConvergenceError(f"A family of instantons has I = {rate:.6g}.") for rate, _ in self._flat]
        return sorted(self._minima, key=lambda each: each.instanton.rate)

    def _find_first(self, guesses: list[PETSc.Vec]) -> None:
        """Follow the guesses or the branch from zero noise, and failing that, samples that hit the event."""
        try:
            starts, self._spent["0"], self._coarse = (
                Starts(guesses) if guesses else first_starts(self._event, self._settings, self._shared_journal)
            )
            self._pending += ((str(index), start) for index, start in enumerate(starts))
            self._follow_pending()
            if not self._seen:
                raise self.failures[0]
        except (ConvergenceError, NoResponse) as failure:
            survey = Survey(self._event, failure, self._settings.seed)
            self._pending += ((f"hit{index}", hit) for index, hit in enumerate(survey.hits))
            self._follow_pending()
            if not self._seen:
                raise survey.explained() from None

    def _follow(
        self, name: str, start: PETSc.Vec, journal: Journal, is_blind: bool = False
    ) -> tuple[Instanton | None, list[PETSc.Vec]]:
        """A start that `is_blind` may fail for no reason but its place, so its failure counts only with evidence."""
        continuation = Continuation(self._event, self._settings, journal)
        try:
            return continuation.run(start, f"instanton-{name}", self._spent.get(name, 0)), continuation.forks
        except ConvergenceError as failure:
            known = self._noises()
            places = [start, *([failure.last_iterate.noise] if failure.last_iterate else [])]
            if not is_blind or any(is_another_mode(self._event, each, known) for each in places):
                self.failures.append(failure)
            return None, []

    def _try(self, name: str, start: PETSc.Vec, is_blind: bool = False) -> None:
        instanton, forks = self._follow(name, start, self._shared_journal, is_blind)
        try:
            if instanton and self._examine(name, instanton):
                self._pending += ((f"{name}f{index}", fork) for index, fork in enumerate(forks))
        except ConvergenceError as failure:
            if not self._minima:
                raise
            self.failures.append(failure)  # A further instanton without a spectrum must not lose the others.

    def _follow_pending(self) -> None:
        for _ in range(_MOST_SEARCHES):
            if not self._pending:
                return
            self._try(*self._pending.popleft())
        if self._pending:
            self._give_up()

    def _give_up(self) -> None:
        self.failures.append(ConvergenceError(f"It ended at {len(self._minima)} instantons, with more to try."))
        self._pending.clear()

    def _examine(self, name: str, instanton: Instanton) -> bool:
        """Sort a stationary point into minima, saddles and degenerate ones. False if it is known."""
        noise = instanton.noise
        model = self._event.model
        apart = np.clip(20 * self._settings.tolerance, _SAME_POINT, _PUSH / 2) * noise.norm()
        if any((noise - known.noise).norm() < apart for known in self._seen):
            return False
        if any(family.holds(noise) for family in self._families):
            return False
        self._seen.append(instanton)
        journal = self._shared_journal
        held = sum(len(each.curvature.vectors) for each in self._minima)
        is_recognised = recognise(model, journal, f"model-{name}", f"spectrum-{name}", typical_amplitude(noise), noise)
        model.value(noise)
        arguments = self._settings, journal, f"spectrum-{name}", held, is_recognised, self._alike_groups
        determinant = Determinant(model, instanton.multiplier, noise, *arguments)
        top = determinant.leading().max(initial=0.0)
        if self._settings.symmetry and self._follow_family(name, instanton, determinant.spectrum):
            return False
        if top < 1 - _DEGENERATE:
            self._minima.append(Minimum(instanton, determinant.finish()))
            self._doubts[id(instanton)] = model.doubts()
            self.explorer.known.append(noise)
        elif top <= 1 + _DEGENERATE:
            self._flat.append((instanton.rate, top))
            return False
        for index, (value, vector) in enumerate(determinant.spectrum.pairs()):
            for side, sign in (("p", 1.0), ("m", -1.0)) if value > 1 else ():
                self._pending.append((f"{name}{side}{index}", noise + sign * _PUSH * noise.norm() * vector))
        return True

    def _follow_family(self, name: str, instanton: Instanton, spectrum: Spectrum) -> bool:
        """Whether the instanton lies on a family, which is then kept as one minimum."""
        event = self._event
        top = spectrum.values.max(initial=0.0)
        if not _RIPPLED < top < 1 + _SOFT:
            return False
        family = Family(event, self._settings, instanton, [x for value, x in spectrum.pairs() if value > top - _SOFT])
        if not family.trace(np.inf if top > 1 - _SOFT else (1 + _SOFT / 2) * instanton.rate):
            event.model.value(instanton.noise)
            return False
        instanton, tangents = family.best()
        event.model.value(instanton.noise)
        arguments = self._settings, self._shared_journal, f"family-{name}"
        determinant = Determinant(event.model, instanton.multiplier, instanton.noise, *arguments, excluded=tangents)
        if (top := determinant.leading().max(initial=0.0)) > 1 - _DEGENERATE:
            raise ConvergenceError(
                f"Beside the tangents of the family of instantons, an eigenvalue is {top:.4g}: raise `eigenvalues`, or "
                "use ldt.subset_simulation."
            )
        self._minima.append(Minimum(instanton, determinant.finish(), family.orbit()))
        self._doubts[id(instanton)] = event.model.doubts()
        self._families.append(family)
        self.explorer.known += [each.noise for each in family.members()]
        return True

    def _best(self) -> Instanton:
        return min(self._seen, key=lambda each: each.rate)

    def _noises(self) -> list[PETSc.Vec]:
        return [each.noise for each in self._seen]

    def _try_image(self, name: str, image: PETSc.Vec, original: PETSc.Vec) -> None:
        event = self._event
        if any(family.holds(image) for family in self._families):
            return
        if is_near(image, self._noises()) or (self._coarse and leads_nowhere(event, self._coarse, image, original)):
            return
        if not (gain := event.gain_or_nan(image)) > event.goal / 2:
            return
        if not rises_towards(event, image, gain, original):
            self._try(name, image, is_blind=True)
            self._follow_pending()

    def _rivals(self) -> int:
        """The minima that are about as likely as the best."""
        best = min(each.instanton.rate for each in self._minima)
        return sum(each.instanton.rate < _RIVAL * best for each in self._minima)

    def _try_mirror_image(self) -> None:
        """An observable that is roughly even has a second instanton near the opposite noise."""
        self._try_image("mirror", -1.0 * self._best().noise, self._best().noise)

    def _try_reflections(self) -> None:
        """Likewise for one that is roughly even in a single mode. Each new minimum is reflected in turn."""
        while self._reflected < len(self._minima):
            if len(self._minima) > _MOST_SEARCHES:
                self._give_up()
                return
            noise = self._minima[self._reflected].instanton.noise
            for index, image in enumerate(chain([-1.0 * noise], reflections(noise, self._event.model))):
                self._try_image(f"image{self._reflected}r{index}", image, noise)
            self._reflected += 1

    def _explore(self, rounds: int, stream: int) -> None:
        """Sample until so many rounds find nothing, and more where there are many instantons to find by chance."""
        barren = 0
        with Phase("search for other instantons") as phase:
            for number in count():
                if not (rounds and self._minima) or barren >= max(rounds, min(self._rivals(), _MOST_ROUNDS // 3)):
                    return
                if number >= rounds + _MOST_ROUNDS or len(self._minima) > _MOST_SEARCHES:
                    self._give_up()
                    return
                known = self._rivals()
                best = self._best()
                for index, start in enumerate(self.explorer.starts(best.noise.norm(), stream, number)):
                    self._try(f"sample{number}s{index}", start, is_blind=True)
                    self._follow_pending()
                self._try_reflections()
                barren = 0 if self._rivals() > known or self._best() is not best else barren + 1
                phase.update(barren / max(rounds, known), f"{self.explorer.samples} samples, {len(self._minima)} found")

    def _try_random_starts(self) -> None:
        """Starts on the best instanton's sphere, weighted towards directions that the observable feels."""
        groups = self._groups
        layout = self._event.model.layout
        best = self._best()
        found = []
        with collective_errors(groups):
            for index in range(1 + groups.rank, self._settings.starts or 1, groups.size):
                self._event.gain(best.noise)
                plain = layout.vector(layout.normal(self._settings.seed, streams.RANDOM_STARTS, index))
                parts = [best.noise.copy(), self._event.hessian_action(plain), plain]
                start = layout.vector(0.0)
                weights = hashing.normal(self._settings.seed, streams.START_WEIGHTS, index, np.arange(3))
                for part, weight in zip(parts, weights, strict=True):
                    start.axpy(weight / (part.norm() or 1.0), part)
                start.scale(sqrt(2 * best.rate) / start.norm())
                instanton, _ = self._follow(f"start{index}", start, self._journal, is_blind=True)
                if instanton:
                    found.append((index, Packed(layout, instanton)))
        found = sorted(pooled(groups, found), key=lambda pair: pair[0])
        with collective_errors(groups):
            for index, packed in found:
                self._examine(f"start{index}", packed.unpack(self._event.model).instanton)
                self._follow_pending()
            if found:
                self._try_reflections()

    def _conclude(self, failures: list[str]) -> list[Minimum]:
        minima = sorted(self._minima, key=lambda each: each.instanton.rate)
        lowest = minima[0].instanton.rate if minima else np.inf
        for rate, value in sorted(self._flat)[:1]:
            if rate <= lowest * (1 + _DEGENERATE):
                raise DegenerateInstantonError(
                    f"The projected Hessian has the eigenvalue {value:.6g}, which is 1: the instanton is not "
                    "isolated. A continuous symmetry, such as a rotation or translation, gives a family of them, "
                    "or z is at a point where instantons split. The prefactor's formula does not apply, but the "
                    f"rate I = {rate:.8g} (`.rate`) holds. Pass symmetry=True to integrate along the family, or use "
                    "ldt.subset_simulation.",
                    rate,
                    value,
                )
            warn_accuracy(f"A degenerate family of instantons with I = {rate:.6g} is left out of the probability.")
        if not minima and self.failures:
            last = self.failures[0]
            raise ConvergenceError(f"{last} ldt.subset_simulation needs no instanton.", last.last_iterate)
        if not minima:
            raise ConvergenceError(
                "Only saddles were found (an eigenvalue above 1), and leaving them led to no minimum. "
                "Try `starts`, a `guess`, or ldt.subset_simulation.",
                self._event.iterate(self._best().noise, self._event.goal),
            )
        for failure in failures[:1]:
            warn_accuracy(
                f"A search for a further instanton failed, so one may be missing. {failure} "
                "ldt.subset_simulation needs none."
            )
        for doubt in self._doubts.get(id(minima[0].instanton), []):
            warn_accuracy(doubt)
        top = minima[0].curvature.values.max(initial=0.0)
        if top > 1 - _NEARLY_DEGENERATE:
            warn_accuracy(
                f"The eigenvalue {top:.4g} is close to 1, so the prefactor holds only for very small eps. "
                "If the model is nearly symmetric, pass symmetry=True."
            )
        return minima
