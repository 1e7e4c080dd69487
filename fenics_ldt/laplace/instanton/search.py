"""All the instantons of an event: follow each start, leave saddles, and keep the distinct minima."""

from collections import deque
from math import sqrt

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...errors import ConvergenceError, DegenerateInstantonError, SolveFailure, warn_accuracy
from ...files.journal import Journal
from ...support import hashing
from ...support.failures import collective_errors
from ...support.parallel import on_any_rank, pooled
from ..determinant.eigenvalues import Determinant
from ..event import Event
from ..exchange import Packed, from_first_group
from ..minimum import Instanton, Minimum
from ..settings import Settings
from .continuation import Continuation
from .starts import InitialGuesses

_DEGENERATE = 1e-3  # An eigenvalue this close to 1 is a symmetry, up to the discretisation.
_NEARLY_DEGENERATE = 0.05
_SAME_POINT = 1e-3
_PUSH = 0.3
_MOST_SEARCHES = 64


class Search:
    def __init__(self, event: Event, settings: Settings, journal: Journal, groups: MPI.Comm) -> None:
        self._event, self._settings, self._journal, self._groups = event, settings, journal, groups
        # Groups repeat the common work, so one alone writes it down.
        self._shared_journal = journal if groups.rank == 0 else journal.within(f"group-{groups.rank}")
        self._pending: deque[tuple[str, PETSc.Vec]] = deque()
        self._seen: list[Instanton] = []
        self._minima: list[Minimum] = []
        self._flat: list[tuple[float, float]] = []
        self._failures: list[ConvergenceError] = []

    def run(self, guesses: list[PETSc.Vec]) -> list[Minimum]:
        """The minima by rising rate. Without guesses, start from the noise-free value."""
        with collective_errors(self._groups):
            starts = guesses or InitialGuesses(self._event, self._settings.seed).starts()
            self._pending += ((str(index), start) for index, start in enumerate(starts))
            self._follow_pending()
            if self._seen:
                self._try_mirror_image()
        if not on_any_rank(self._groups, not self._seen):
            self._try_random_starts()
        failures = pooled(self._groups, [str(each) for each in self._failures])
        with collective_errors(self._groups):
            minima = self._conclude(failures)
        return from_first_group(minima, self._event.model, self._groups)

    def _follow(self, name: str, start: PETSc.Vec, journal: Journal) -> tuple[Instanton | None, list[PETSc.Vec]]:
        continuation = Continuation(self._event, self._settings, journal)
        try:
            return continuation.run(start, f"instanton-{name}"), continuation.forks
        except ConvergenceError as failure:
            self._failures.append(failure)
            return None, []

    def _follow_pending(self) -> None:
        for _ in range(_MOST_SEARCHES):
            if not self._pending:
                return
            name, start = self._pending.popleft()
            instanton, forks = self._follow(name, start, self._shared_journal)
            if instanton and self._examine(name, instanton):
                self._pending += ((f"{name}f{index}", fork) for index, fork in enumerate(forks))
        if self._pending:
            warn_accuracy(
                f"The search ended after {_MOST_SEARCHES} starts with more to try: instantons may be missing."
            )
            self._pending.clear()

    def _examine(self, name: str, instanton: Instanton) -> bool:
        """Sort a stationary point into minima, saddles and degenerate ones. False if it is known."""
        noise, model = instanton.noise, self._event.model
        if any((noise - known.noise).norm() < _SAME_POINT * noise.norm() for known in self._seen):
            return False
        self._seen.append(instanton)
        model.value(noise)
        held = sum(len(each.curvature.vectors) for each in self._minima)
        determinant = Determinant(
            model, instanton.multiplier, noise, self._settings, self._shared_journal, f"spectrum-{name}", held
        )
        top = determinant.leading().max(initial=0.0)
        if top < 1 - _DEGENERATE:
            self._minima.append(Minimum(instanton, determinant.finish()))
        elif top <= 1 + _DEGENERATE:
            self._flat.append((instanton.rate, top))
            return False
        for index, (value, vector) in enumerate(determinant.spectrum.pairs()):
            for side, sign in (("p", 1.0), ("m", -1.0)) if value > 1 else ():
                self._pending.append((f"{name}{side}{index}", noise + sign * _PUSH * noise.norm() * vector))
        return True

    def _best(self) -> Instanton:
        return min(self._seen, key=lambda each: each.rate)

    def _try_mirror_image(self) -> None:
        """An observable that is roughly even has a second instanton near the opposite noise."""
        mirror = -1.0 * self._best().noise
        if any((mirror - known.noise).norm() < _PUSH * mirror.norm() for known in self._seen):
            return
        try:
            promising = self._event.gain(mirror) > self._event.goal / 2
        except SolveFailure:
            return
        if promising:
            self._pending.append(("mirror", mirror))
            self._follow_pending()

    def _try_random_starts(self) -> None:
        """Starts on the best instanton's sphere, weighted towards directions that the observable feels."""
        groups, layout, best = self._groups, self._event.model.layout, self._best()
        found = []
        with collective_errors(groups):
            for index in range(1 + groups.rank, self._settings.starts or 1, groups.size):
                self._event.gain(best.noise)
                plain = layout.vector(layout.normal(self._settings.seed, 5, index))
                parts = [best.noise.copy(), self._event.hessian_action(plain), plain]
                start = layout.vector(0.0)
                weights = hashing.normal(self._settings.seed, 6, index, np.arange(3))
                for part, weight in zip(parts, weights, strict=True):
                    start.axpy(weight / (part.norm() or 1.0), part)
                start.scale(sqrt(2 * best.rate) / start.norm())
                instanton, _ = self._follow(f"start{index}", start, self._journal)
                if instanton:
                    found.append((index, Packed(layout, instanton)))
        found = sorted(pooled(groups, found), key=lambda pair: pair[0])
        with collective_errors(groups):
            for index, packed in found:
                self._examine(f"start{index}", packed.unpack(self._event.model).instanton)
                self._follow_pending()

    def _conclude(self, failures: list[str]) -> list[Minimum]:
        minima = sorted(self._minima, key=lambda each: each.instanton.rate)
        lowest = minima[0].instanton.rate if minima else np.inf
        for rate, value in sorted(self._flat)[:1]:
            if rate <= lowest * (1 + _DEGENERATE):
                raise DegenerateInstantonError(
                    f"The projected Hessian has the eigenvalue {value:.6g}, which is 1: the instanton is not "
                    "isolated. A continuous symmetry, such as a rotation or translation, gives a family of them, "
                    "or z is at a point where instantons split. The prefactor's formula does not apply, but the "
                    f"rate I = {rate:.8g} (`.rate`) holds. Break the symmetry, or move z.",
                    rate,
                    value,
                )
            warn_accuracy(f"A degenerate family of instantons with I = {rate:.6g} is left out of the probability.")
        if not minima and self._failures:
            raise self._failures[0]
        if not minima:
            last = self._best()
            raise ConvergenceError(
                "Only saddles were found (an eigenvalue above 1), and leaving them led to no minimum. "
                "Try `starts`, or a `guess`.",
                self._event.iterate(last.noise, self._event.goal),
            )
        for failure in failures[:1]:
            warn_accuracy(f"A search for a further instanton failed, so one may be missing. {failure}")
        top = minima[0].curvature.values.max(initial=0.0)
        if top > 1 - _NEARLY_DEGENERATE:
            warn_accuracy(f"The eigenvalue {top:.4g} is close to 1, so the prefactor holds only for very small eps.")
        return minima
