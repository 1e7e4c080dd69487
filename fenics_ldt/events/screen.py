"""A first look at all times and places at once, from forward solves alone."""

from bisect import bisect_right
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ModelError, SolveFailure
from ..instanton.failures import solves_fail
from ..instanton.starts import NoResponse
from ..observables.pieces import Piece, Pin
from ..observables.sites import Sites
from ..seam.abilities import States
from ..seam.defaults import is_small, sites_of
from ..support import streams
from ..support.progress import Phase
from .finder import Finder

_MANY_SAMPLES = 64
_FEW_SAMPLES = 32
_REACH = 0.3  # Of the way to z: what a sample should cover where it covers most.
_TIMES = (17, 129)
_ENTRIES = 2_000_000
_TIE = 1e-7
_REMOTE = 1e6  # Times z and the least gap. A search's tolerance is a share of its gap, so it would not resolve z there.
_FAINT = 1e-7  # An amplitude that moves no smooth model by `_JUMP` of the way to z.
_JUMP = 1e-3


class Places:
    """Choices among the sites that do not depend on the partition. Without sites, there is one place."""

    def __init__(self, sites: Sites | None) -> None:
        self.sites = sites
        self.comm = sites.comm if sites else MPI.COMM_SELF
        self.keys = sites.keys if sites else np.zeros(1, dtype=np.uint64)

    def largest(self, values: np.ndarray) -> float:
        return self.comm.allreduce(float(np.nanmax(values, initial=-np.inf)), op=MPI.MAX)

    def best(self, scores: np.ndarray) -> tuple[int | None, float]:
        """The site with the highest score, and that score."""
        top = self.largest(scores)
        tied = self.keys[scores >= top - (_TIE * abs(top) if np.isfinite(top) else 0.0)].tolist()
        return self.comm.allreduce(min(tied, default=2**64), op=MPI.MIN) if self.sites else None, top

    def at(self, values: np.ndarray, site: int | None) -> np.ndarray:
        """One site's entries along the first axis, on every rank."""
        own = values[self.keys == np.uint64(site or 0)]
        return next(each[0] for each in self.comm.allgather(own[:1]) if len(each))

    def gathered(self, table: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The keys and the rows of these sites on every rank, each once and by rising key."""
        parts = self.comm.allgather((self.keys[chosen], table[chosen]))
        keys, first = np.unique(np.concatenate([each[0] for each in parts]), return_index=True)
        return keys, np.concatenate([each[1] for each in parts])[first]

    def lowest(self, scores: np.ndarray, count: int) -> np.ndarray:
        """Whether a site is among so many with the lowest finite scores, or ties with them."""
        own = np.argsort(scores)[:count]
        values = np.sort(self.gathered(scores, own[np.isfinite(scores[own])])[1])[:count]
        return scores <= (values[-1] + _TIE * abs(values[-1]) if len(values) else -np.inf)


class Screen:
    """Tables are by the times at `indices`, and by this rank's sites."""

    def __init__(self, finder: Finder, number: int, piece: Piece, in_time: bool) -> None:
        self._finder = finder
        self._model = finder.model
        model = finder.model
        self._steps = steps = model.ability(States)
        self.places = Places(sites_of(model, number))
        self.pin = Pin.of(number)._replace(site=self.places.best(np.zeros(len(self.places.keys)))[0])
        self.indices: list[int] | None = None
        if in_time and steps:
            most = int(np.clip(_ENTRIES // steps.state_size, *_TIMES)) if piece.in_space else len(steps.grid.times)
            self.indices = np.searchsorted(steps.grid.times, steps.grid.some_times(most)).tolist()
        self.origins = finder.branches.profiles(finder.branches.branch(self.pin).at_zero(), self.indices)
        self.gaps = finder.sign * (finder.z - self.origins)
        self.samples = _MANY_SAMPLES if is_small(model) else _FEW_SAMPLES
        self._failure: SolveFailure | None = None

    def pin_at(self, index: int | None) -> Pin:
        if index is None or not self._steps:
            return self.pin
        return self.pin._replace(time=float(self._steps.grid.times[index]))

    def row(self, index: int | None) -> int:
        return 0 if index is None or self.indices is None else int(np.abs(np.subtract(self.indices, index)).argmin())

    def values(self, noise: PETSc.Vec, time: float | None = None) -> np.ndarray:
        """The piece at this noise. If the model fails, it is tried until `time`, and taken to be at rest after that."""
        branches = self._finder.branches
        table = self.origins.copy()
        for end in dict.fromkeys([None, time]):
            try:
                point = branches.branch(self.pin._replace(time=end)).at(noise)
                break
            except SolveFailure:
                if end == time:
                    raise
        stop = self._steps.grid.stop(point.model.pin) if self._steps else 0
        indices = self.indices and self.indices[: bisect_right(self.indices, stop)]
        values = branches.profiles(point, indices)
        table[: len(values)] = values
        return table

    def reach(self, noise: PETSc.Vec, time: float | None = None) -> np.ndarray:
        """The share of the way to z that this noise covers."""
        return np.nan_to_num(self._finder.sign * (self.values(noise, time) - self.origins) / self.gaps)

    def _sample(self, number: int, amplitude: float) -> np.ndarray | None:
        layout = self._model.layout
        try:
            return self.reach(
                layout.vector(amplitude * layout.normal(self._finder.settings.seed, streams.SCREEN, number))
            )
        except SolveFailure as failure:
            self._failure = failure
            return None

    def _require_no_pole(self) -> None:
        """As strength / stress has where the stress is zero. The least noise then covers most of the way to z."""
        scale = max(abs(self._finder.z), -self.places.largest(-self.gaps))
        is_remote = self.gaps > _REMOTE * scale
        if self.places.largest(is_remote.astype(float)) < 1 or (reach := self._sample(0, _FAINT)) is None:
            return
        if self.places.largest(np.abs(reach[is_remote])) > _JUMP:
            raise ModelError(
                "Without noise the `observable` is nearly infinite in places, as a quotient is where it divides by "
                "zero: write stress / strength rather than strength / stress, or leave those places out with `on`."
            )

    def _amplitude(self) -> float:
        amplitude = 1.0
        for number in range(12):
            reach = self._sample(self.samples + number, amplitude)
            factor = 1 / 8 if reach is None else _REACH / max(self.places.largest(np.abs(reach)), 1e-300)
            amplitude *= float(np.clip(factor, 1e-3, 100)) ** (0.5 if 0.3 < factor < 3 else 1)
            if 0.3 < factor < 3:
                break
        return amplitude

    @cached_property
    def rates(self) -> np.ndarray:
        """Of a Gaussian with the samples' mean square. They are good to about a quarter for a linear model."""
        self._require_no_pole()
        amplitude = self._amplitude()
        squares = np.zeros_like(self.gaps)
        count = 0
        with Phase("screening") as phase:
            for number in range(self.samples):
                if (reach := self._sample(number, amplitude)) is not None:
                    squares = squares + reach**2
                    count = count + 1
                phase.update((number + 1) / self.samples, f"{number + 1} samples")
                PETSc.garbage_cleanup(self._model.comm)
        if not self.places.largest(squares) > 1e-24:
            if self._failure:
                raise solves_fail(self._model, self._failure)
            raise NoResponse("The `noise` cannot move the `observable` at any time or place: check both.")
        with np.errstate(divide="ignore"):
            return amplitude**2 * count / (2 * np.where(squares > 1e-24 * self.places.largest(squares), squares, 0.0))

    def least_rates(self) -> np.ndarray:
        """By time."""
        return np.min(self.places.comm.allgather(self.rates.min(axis=1, initial=np.inf)), axis=0)
