"""One level's part in a multilevel estimate: its witnesses' masses, and the change of log P from another level."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np
from scipy.special import logsumexp, stdtrit

from ..errors import NoLevel, SolveFailure, held_warnings
from ..fem.internals import cautious_compiler
from ..sampling.adaptive import Request
from ..sampling.batches import Tally, run_batches
from ..sampling.interval import CONFIDENCE
from ..sampling.lines import margins_of
from ..sampling.modes import active_branch
from ..sampling.witnesses import EXACT, Trace, Witnesses
from ..seam.abilities import TimeSteps
from ..seam.defaults import budget_of, is_small, sampler_of, with_exact_laws
from ..seam.model import Model
from ..support import hashing, streams
from ..support.parallel import summed
from .extension import Extension

_ROUGH = 0.15  # The last step to a costly level's root, in deviations. The slope is known to a few per cent.


@dataclass(frozen=True)
class Change:
    """Of log P, with half the width of its 95 % interval."""

    value: float
    error: float


@contextmanager
def as_obstacle(name: str) -> Iterator[None]:
    """Whatever fails on a further level, from its compiler to its memory, must not lose the answer so far."""
    try:
        with cautious_compiler():
            yield
    except NoLevel:
        raise
    except Exception as error:
        raise NoLevel(
            f"the level with {name} fails ({type(error).__name__}: {str(error).strip().rstrip('.')})"
        ) from error


class Rung:
    """The event F >= z or F <= z of `model`, whose noise extends that of the rung `below`.

    Without one it is the model that was sampled. `cost` is that of a solve, in solves of the user's model.
    """

    def __init__(
        self,
        request: Request,
        witnesses: Witnesses,
        model: Model,
        z: float,
        name: str,
        cost: float,
        below: "Rung | None" = None,
        is_in_space: bool = False,
    ) -> None:
        self._request = request
        self._witnesses = witnesses
        self.model = model
        self._z = z
        self.name = name
        self.cost = cost
        self.below = below
        self.solves = 0
        self._sampler = sampler_of(with_exact_laws(model)) if below else witnesses.sampler
        self._sampler.level = z
        self.traces: list[Trace] = [] if below else witnesses.traces
        self._log_weights = np.empty(0)
        self._path: str = f"{below._path}-{hashing.mix(*name.encode())[0] % 10**6}" if below else "level"
        self._shifts: dict[int, np.ndarray] | None = None
        if below:
            layouts = below._sampler.layout, self._sampler.layout
            self._extension = Extension(below.model, model, layouts, is_in_space)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Only one trajectory fits in memory."""
        has_steps = self.model.ability(TimeSteps)
        with as_obstacle(self.name), self.model.session(), self._request.settings.sampling(), held_warnings():
            yield
        if has_steps and not is_small(self.model):
            budget_of(self.model).release_memory()

    def _detail(self, numbers: np.ndarray) -> np.ndarray:
        """Its projection on what the level below lacks is normal, in deviations."""
        stream = self._request.settings.seed, streams.DETAIL, int(hashing.mix(*self._path.encode())[0] >> np.uint64(1))
        return self._extension.detail(self._sampler.layout.normals(numbers, *stream))

    def _shift_of(self, centres: list[int]) -> np.ndarray | float:
        return np.hstack([self._shift(each) for each in centres]) if self._shifts is not None else 0.0

    def noises(self, sampled: np.ndarray, centres: list[int], numbers: np.ndarray | None) -> np.ndarray:
        """From those of the sampled model, with the detail of these witnesses, or else with its mean."""
        if self.below is None:
            return sampled
        noises = self._extension(self.below.noises(sampled, centres, numbers))
        if self._extension.has_detail:
            detail = 0.0 if numbers is None else self._detail(numbers)
            noises += sqrt(self._request.eps) * (detail + self._shift_of(centres))
        return noises

    def _shift(self, centre: int) -> np.ndarray:
        """The detail of this level's own instanton, by one step of Hasofer, Lind, Rackwitz and Fiessler."""
        assert self._shifts is not None and self.below is not None
        if centre not in self._shifts:
            self._shifts[centre] = np.zeros((self._sampler.layout.local_size, 1))
            if (sampled := self._witnesses.centre(centre)) is not None:
                noise = self._sampler.vector(self._extension(self.below.noises(sampled, [centre], None))[:, 0])
                with suppress(SolveFailure), self.model.session():
                    if branch := active_branch(self.model, self._request.event.sign, noise):
                        point = branch.at(noise)
                        gradient = point.gradient()
                        multiplier = (gradient.dot(noise) + self._z - point.value) / (gradient.dot(gradient) or inf)
                        detail = self._extension.detail(self._sampler.array(gradient)[:, None])
                        self._shifts[centre] = multiplier / sqrt(self._request.eps) * detail
        return self._shifts[centre]

    @property
    def may_shift(self) -> bool:
        return self.below is not None and self._extension.has_detail and self._shifts is None

    def shift(self) -> None:
        """Draw the detail around the instantons' own from now on. No rung may stand on this one yet."""
        count = len(self.traces)
        self._shifts = {}
        self._log_weights = np.empty(0)
        self.traces = []
        self.grow(count)

    def _own_log_weights(self, numbers: np.ndarray) -> np.ndarray:
        if self._shifts is None:
            return np.zeros(len(numbers))
        shifts = self._shift_of(self._witnesses.centres(numbers))
        return -summed(self._sampler.team, (shifts * (self._detail(numbers) + shifts / 2)).sum(axis=0))

    def _batch(self, numbers: np.ndarray) -> Tally:
        assert self.below is not None
        witnesses = self._witnesses

        def margins(sampled: np.ndarray, indices: list[int]) -> np.ndarray:
            noises = self.noises(sampled, witnesses.centres(numbers[indices]), numbers[indices])
            parts = np.array_split(noises, -(-len(indices) // self._sampler.batch_size), axis=1)
            values = np.concatenate(list(map(self._sampler.values, parts)))
            return margins_of(values, self._z, self._request.event.sign)

        starts = [self.below.traces[each] for each in numbers]
        traces = witnesses.follow(numbers, starts, margins, EXACT if is_small(self.model) else _ROUGH)
        rows = [
            [float(weight), *map(float, trace)]
            for weight, trace in zip(self._own_log_weights(numbers), traces, strict=True)
        ]
        return Tally(rows=rows, witness=0.0)

    def grow(self, count: int) -> None:
        """To so many witnesses, here and below."""
        request = self._request
        if self.below is None:
            with self.model.session():
                self._witnesses.grow(count, request.groups, request.journal)
            self.solves = self._witnesses.spent
            self._log_weights = np.zeros(len(self.traces))
            return
        self.below.grow(count)
        if (first := len(self.traces)) >= count:
            return
        sampler = self._witnesses.sampler
        numbers = np.arange(first, count)
        journal = request.journal.within(f"{self._path}-{self._shifts is not None}-{first}-{count}")
        with self._working():
            self._prepare_shifts(numbers)

            def batch(number: int, size: int) -> Tally:
                return self._batch(numbers[number * sampler.batch_size :][:size])

            rows = run_batches(sampler, count - first, batch, request.groups, journal, name=self.name).rows
        self._log_weights = np.concatenate([self._log_weights, self.below._log_weights[numbers] + [x[0] for x in rows]])
        self.traces += [Trace(*row[1:]) for row in rows]
        self.solves += int(sum(each.solves for each in self.traces[first:]))
        if not request.unsolved_fails and any(each.is_unsolved for each in self.traces):
            raise NoLevel(f"a solve fails with {self.name}")

    def _prepare_shifts(self, numbers: np.ndarray) -> None:
        """All ranks find them together, since a batch may be one rank's alone."""
        self._shift_of(sorted(set(self._witnesses.centres(numbers))))

    def _masses(self, count: int) -> tuple[float, np.ndarray]:
        """The log of their sum, and their shares."""
        logs = np.array([each.log_mass for each in self.traces[:count]]) + self._log_weights[:count]
        total = float(logsumexp(logs))
        if total == -inf:
            raise NoLevel(f"the event vanishes with {self.name}")
        return total, np.exp(logs - total)

    def change_from(self, other: "Rung") -> Change:
        """A ratio estimator on their common witnesses, with the delta method's error."""
        count = min(len(self.traces), len(other.traces))
        own, shares = self._masses(count)
        theirs, earlier = other._masses(count)
        # Uneven shares make the witnesses as good as fewer.
        effective = 1 / max(shares @ shares, earlier @ earlier)
        freedom = max(effective - 1, 0.5)
        # The changes are often skewed, so the largest counts twice.
        squares = (shares - earlier) ** 2
        deviation = sqrt((squares.sum() + squares.max()) * effective / freedom)
        scatter = float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * deviation
        return Change(own - theirs, scatter)

    def cost_of_doubling(self) -> float:
        """Of its own witnesses, with what that takes below."""
        return self._cost_of(2 * len(self.traces))

    def _cost_of(self, count: int) -> float:
        each = self.cost * self.solves / max(len(self.traces), 1)
        return each * max(count - len(self.traces), 0) + (self.below._cost_of(count) if self.below else 0.0)
