"""When no instanton is found: can the noise reach z at all? Samples of growing strength give the evidence."""

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, Error, ModelError, SolveFailure, Unreachable
from ..laplace.event import Event
from ..seam.defaults import doubts_at, inputs_of, is_small, sampler_of
from ..support import streams
from ..support.progress import Phase
from .exploration import Samples
from .failures import ROUND_OFF, NoStart, remedy_for

_DOUBLINGS = range(-3, 7)  # Of the last iterate's norm: from an event 8 deviations out to noise 64 times too strong.
_MANY_SAMPLES = 32  # At each strength, for a small model.
_FEW_SAMPLES = 4  # For a large one, so that a failure is reported after 40 solves.
_LARGEST_BATCH = 1024  # For a model that solves a batch at once.
_ENOUGH_HITS = 3  # Each starts a search.
_LEVEL = 0.05  # Of the distance left to z. A response that rises by less has levelled off.
_WAY_OUT = "ldt.probability and ldt.subset_simulation need no instanton."


class Survey:
    def __init__(self, event: Event, failure: Error, seed: int) -> None:
        self._event = event
        self._failure = failure
        model = event.model
        self._last = failure.last_iterate if isinstance(failure, ConvergenceError) else None
        scale = (self._last and self._last.noise.norm()) or 1.0
        sampler = sampler_of(model)
        count = max(_MANY_SAMPLES if is_small(model) else _FEW_SAMPLES, min(sampler.batch_size, _LARGEST_BATCH))
        self.hits: list[PETSc.Vec] = []
        self._count = 0
        self._failed = 0
        self._cause = ""
        self._highest: list[float] = []
        with Phase("sampling, as no instanton was found") as phase:
            for number, power in enumerate(_DOUBLINGS):
                samples = Samples(event, sampler, scale * 2.0**power, count, seed, streams.SURVEY, number)
                self._count = self._count + count
                self._eps = (scale * 2.0**power) ** 2
                self._highest.append(np.fmax.reduce([-np.inf, *samples.responses]))
                phase.update((number + 1) / len(_DOUBLINGS), f"{self._count} samples, {len(samples.hits)} hits")
                self._note_failures(samples)
                self.hits = [samples.noise(index) for index in samples.hits[:_ENOUGH_HITS]]
                if self.hits or np.isnan(samples.responses).all():
                    break

    def _note_failures(self, samples: Samples) -> None:
        failed = np.flatnonzero(np.isnan(samples.responses))
        self._failed += len(failed)
        if len(failed) and not self._cause:
            try:
                self._event.response(samples.noise(failed[0]))
            except SolveFailure as failure:
                self._cause = f"For one of them, {failure}. "

    def _lack_of_derivatives(self, noise: PETSc.Vec) -> str | None:
        """Why the model, which can be solved there, has no derivatives at this noise."""
        if here := self._event.at_or_none(noise):
            try:
                here.hessian(self._event.model.layout.vector(1.0))
            except SolveFailure as failure:
                return str(failure) if "not finite" in str(failure) else None
        return None

    def _levels_off(self, noise: PETSc.Vec) -> bool:
        """Whether nothing rose above the smooth summit where the search ended, or above a ceiling that samples of
        every strength come up to. A kink is no summit."""
        event = self._event
        try:
            here = event.at(noise)
            response = here.response
            slope = here.gradient().norm() * noise.norm()
        except SolveFailure:
            return False
        best = max(response, *self._highest)
        is_summit = max(slope, best - response) <= _LEVEL * (event.margin - response)
        return is_summit or best - min(self._highest[len(_DOUBLINGS) // 2 :], default=-np.inf) <= _LEVEL * (
            event.margin - best
        )

    def explained(self) -> Error:
        """The failure, with what the samples show."""
        failure = self._failure
        model = self._event.model
        if isinstance(failure, NoStart):
            return failure
        if self._last is not None and (last := self._event.at_or_none(self._last.noise)):
            if not self.hits and (bounds := inputs_of(model).bounds_reached(self._last.noise)):
                return Unreachable(
                    f"z = {self._event.z:g} lies beyond the bounded support of the laws: {', '.join(bounds)}, and F "
                    f"ends near {self._last.value:.6g}. So the probability is 0. Check z and the laws.",
                    self._last,
                )
            if doubts := doubts_at(last.point):
                failure = ConvergenceError(" ".join([str(failure), *doubts]), self._last)
        place = self._last.noise if self._last else model.layout.vector(0.0)
        if lack := self._lack_of_derivatives(place):
            where = f"where the search ended, at F = {self._last.value:.6g}" if self._last else "at zero noise"
            kind = ConvergenceError if self._last else NoStart
            return kind(f"No instanton for z = {self._event.z:g}: {where}, {lack}. {ROUND_OFF} {_WAY_OUT}", self._last)
        if self.hits:
            cause = "The observable is flat around zero noise." if isinstance(failure, ModelError) else failure
            return ConvergenceError(
                f"{cause} Yet samples at eps = {self._eps:.3g} do reach z, so the model may have a kink, a flat part "
                f"or chaos. {_WAY_OUT}",
                self._last,
            )
        if self._last is None:
            is_branch = model.pin is not None  # A system goes on without a branch that does not respond.
            return ModelError(str(failure)) if isinstance(failure, ModelError) and not is_branch else failure
        samples = f"{self._count} samples up to eps = {self._eps:.3g}"
        if self._levels_off(self._last.noise) and self._failed < self._count / 2:
            verdict = f"z seems unreachable: the observable levels off, and {samples} fell short too. Check z."
        elif self._failed:
            verdict = f"None of {samples} reached z, and {self._failed} failed. {self._cause}{remedy_for(model)}"
        else:
            verdict = f"None of {samples} reached z, which proves nothing for a narrow event. {_WAY_OUT}"
        return ConvergenceError(f"{failure} {verdict}", self._last)
