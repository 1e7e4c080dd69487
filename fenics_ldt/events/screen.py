"""A first look at every step and site, from forward solves alone."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..errors import ModelError, SolveFailure
from ..instanton.failures import solves_fail
from ..instanton.starts import NoResponse, scalar_axes
from ..observables.pieces import Pin
from ..seam.abilities import TimeSteps
from ..seam.defaults import is_small, sites_of
from ..support import streams
from ..support.accuracy import solving_to
from ..support.memory import memory_per_rank, require_memory
from ..support.progress import Phase
from .finder import Finder
from .places import Places

_SAMPLES = 32  # They give a rate to a quarter. A small model takes twice as many, and a quarter more are strong.
_REACH = 0.3  # Of the way to z: what a weak sample should cover where it covers most.
_EXTREME = 3.5  # Deviations that no strong sample of a linear model is likely to exceed.
_ROUGH_SOLVE = 1e-3  # Of an iterative solver, where the samples' own scatter is a quarter.
_REMOTE = 1e6  # Times z and the least gap. A search's tolerance is a share of its gap, so it would not resolve z there.


class Screen:
    """Of one piece. Tables have a row for each of the `times`, or else one, and a column for each site on this rank."""

    def __init__(self, finder: Finder, number: int, in_time: bool) -> None:
        self._finder = finder
        self._model = model = finder.model
        steps = model.ability(TimeSteps) if in_time else None
        self.times = steps.grid.times if steps else None
        self.places = Places(sites_of(model, number))
        self.pin = Pin.of(number)._replace(site=self.places.best(np.zeros(len(self.places.keys)))[0])
        if self.times is not None:
            # Six tables of floats are held at once.
            needed = 48 * len(self.times) * self.places.comm.allreduce(len(self.places.keys)) / self.places.comm.size
            remedy = "look at a smaller region with `on`, or take more ranks"
            require_memory(needed, memory_per_rank(model.comm), "A look at every step and site", remedy)
        zero = finder.branches.branch(self.pin).at_zero()
        self.origins = finder.branches.profiles(zero, None if self.times is None else range(len(self.times)))
        self.gaps = finder.sign * (finder.z - self.origins)
        self.samples = _SAMPLES * (1 + is_small(model))
        self._failure: SolveFailure | None = None

    def pin_at(self, index: int | None) -> Pin:
        return self.pin if index is None or self.times is None else self.pin._replace(time=float(self.times[index]))

    def until(self, noise: PETSc.Vec, index: int | None = None) -> np.ndarray:
        """The piece at this noise, in the rows up to `index`."""
        branches = self._finder.branches
        point = branches.branch(self.pin_at(index)).at(noise)
        return branches.profiles(point, None if self.times is None else range(len(self.times))[: index and index + 1])

    def values(self, noise: PETSc.Vec, index: int | None = None) -> np.ndarray:
        """In all rows. If the model fails, it is tried until `index`, and taken to be at rest after that."""
        try:
            return self.until(noise)
        except SolveFailure:
            if not index:
                raise
            return np.vstack([self.until(noise, index), self.origins[index + 1 :]])

    def reach(self, noise: PETSc.Vec, index: int | None = None) -> np.ndarray:
        """The share of the way to z that this noise covers."""
        return np.nan_to_num(self._finder.sign * (self.values(noise, index) - self.origins) / self.gaps)

    def _noise(self, number: int, amplitude: float) -> PETSc.Vec:
        layout = self._model.layout
        return layout.vector(amplitude * layout.normal(self._finder.settings.seed, streams.SCREEN, number))

    def _reaches(self, noises: Iterable[PETSc.Vec]) -> Iterator[np.ndarray]:
        """Of those that have a solution."""
        for noise in noises:
            try:
                yield self.reach(noise)
            except SolveFailure as failure:
                self._failure = failure
            PETSc.garbage_cleanup(self._model.comm)

    def _require_no_pole(self) -> None:
        """As strength / stress has where the stress is zero. The least noise then covers much of the way to z."""
        scale = max(abs(self._finder.z), -self.places.largest(-self.gaps))
        is_remote = self.gaps > _REMOTE * scale
        if self.places.largest(is_remote.astype(float)) < 1:
            return
        for reach in self._reaches([self._noise(0, 0.1 / _REMOTE)]):
            if self.places.largest(np.abs(reach[is_remote])) > _REMOTE**-0.5:
                raise ModelError(
                    "Without noise the `observable` is nearly infinite in places, as a quotient is where it divides by "
                    "zero: write stress / strength rather than strength / stress, or leave those places out with `on`."
                )

    def _amplitude(self) -> float:
        amplitude = 1.0
        for number in range(12):
            reach = next(self._reaches([self._noise(self.samples + number, amplitude)]), None)
            factor = 1 / 8 if reach is None else _REACH / max(self.places.largest(np.abs(reach)), 1e-300)
            amplitude *= float(np.clip(factor, 1e-3, 100)) ** (0.5 if 0.3 < factor < 3 else 1)
            if 0.3 < factor < 3:
                break
        return amplitude

    def _weak_rates(self, phase: Phase) -> np.ndarray:
        """Of a Gaussian with the mean square of weak samples."""
        amplitude = self._amplitude()
        squares = np.zeros_like(self.gaps)
        count = 0
        for reach in self._reaches(self._noise(number, amplitude) for number in range(self.samples)):
            squares += reach**2
            count += 1
            phase.update(0.8 * count / self.samples, f"{count} samples")
        if not self.places.largest(squares) > 1e-24:
            if self._failure:
                raise solves_fail(self._model, self._failure)
            raise NoResponse("The `noise` cannot move the `observable` at any time or place: check both.")
        with np.errstate(divide="ignore"):
            return amplitude**2 * count / (2 * np.where(squares > 1e-24 * self.places.largest(squares), squares, 0.0))

    def _surprise(self, noises: Iterable[PETSc.Vec], linear_reach: float) -> np.ndarray:
        """The least rate over each one's, from how far these noises go. A linear model stays within `linear_reach`."""
        furthest = np.zeros_like(self.gaps)
        for reach in self._reaches(noises):
            np.maximum(furthest, reach, out=furthest)
        return (furthest / max(self.places.largest(furthest), linear_reach)) ** 2

    @cached_property
    def rates(self) -> np.ndarray:
        """Guesses of I. Weak noise makes a heavy tail look harmless, so the noise is also tried at the instanton's
        distance: along each random number's own axis, and in samples whose every entry is that large.
        """
        self._require_no_pole()
        with Phase("screening") as phase, solving_to(_ROUGH_SOLVE) if self._finder.settings.is_lean else nullcontext():
            rates = self._weak_rates(phase)
            least = -self.places.largest(-rates)
            radius = (2 * least) ** 0.5
            axes = (side * radius * axis for axis in scalar_axes(self._model.layout) for side in (1, -1))
            samples = (self._noise(-1 - number, radius) for number in range(_SAMPLES // 4))
            shares = np.maximum(self._surprise(axes, 1.0), self._surprise(samples, _EXTREME))
        return np.minimum(rates, least / np.where(shares > 1e-24, shares, np.nan), out=rates, where=shares > 1e-24)

    def least_rates(self) -> np.ndarray:
        """By row."""
        return -self.places.largest_by_row(-self.rates)
