"""From the model that was sampled to the user's, and from that to the continuous problem."""

from collections.abc import Callable
from contextlib import suppress
from math import asinh, exp, hypot, inf, sinh, sqrt

from ..errors import NoLevel
from ..laplace.event import Event
from ..sampling.adaptive import AdaptiveSampling, Request
from ..sampling.interval import Interval
from ..seam.abilities import Levels, TimeSteps
from ..seam.defaults import budget_of, sampler_of
from ..seam.model import Model
from .ladder import Budget, Ladder, Outcome, built, first_count
from .rungs import Change, Rung

_LEVELS_SHARE = 0.7  # Of the tolerance. In quadrature, the sampling keeps as much.
_SURROGATE_SHARE = 0.3  # Likewise for the change from a coarse model that was sampled to the user's.
_MOST_WITNESSES = 48  # On the user's model. Beyond them, lines on that itself cost about as little.
_LARGEST_CHANGE = 7.0  # Of log P. Beyond it the coarse model is another problem, whose modes may not be the user's.
_LEAST_SHARE = 0.4  # Of the tolerance. If the levels leave the sampling less, more samples would hardly help.
_REMEDIES = {
    "mesh": "A stress or a flux is infinite in a sharp corner, at a point load, and on a polygon that stands for a "
    "curve: round the corner, use curved cells of second order, or observe a mean over a small region.",
    "time step": "Check that the scheme is stable, and that no white noise acts on a point value in 2D or 3D.",
}


def sources_of(model: Model) -> tuple[str, ...]:
    """Of the discretisation's error. A model that is neither an SDE nor a formula may hold a mesh unseen."""
    return ("time step",) * bool(model.ability(TimeSteps)) + ("mesh",) * (not sampler_of(model).is_compiled)


class Multilevel:
    """`request` and `sampling` are of the sampled model, and `event` is the user's. `most` solves are left."""

    def __init__(self, request: Request, sampling: AdaptiveSampling, event: Event, most: float) -> None:
        self._request = request
        self._sampling = sampling
        self._event = event
        self._aim = asinh(request.tolerance)
        self.budget = Budget(most)
        self._posed: Rung | None = None
        self.outcomes: dict[str, Outcome] = {}

    def _begin(self) -> Rung:
        sampled = self._request.event
        self._witnesses = self._sampling.witnesses()
        cost = budget_of(sampled.model).work() / budget_of(self._event.model).work()
        self.budget.rungs.append(Rung(self._request, self._witnesses, sampled.model, sampled.z, "as posed", cost))
        return self.budget.rungs[0]

    def reaches_posed(self) -> bool:
        """Whether a few witnesses carry the answer from a coarse model to the user's."""
        model = self._event.model
        try:
            sampled = self._begin()
            posed = Rung(self._request, self._witnesses, model, self._event.z, "as posed", 1.0, sampled)
            self.budget.rungs.append(posed)
            count = first_count(model, self._witnesses)
            while count <= _MOST_WITNESSES:
                posed.grow(count)
                change = posed.change_from(sampled)
                if abs(change.value) > _LARGEST_CHANGE:
                    break
                if change.error <= _SURROGATE_SHARE * self._aim:
                    self._posed = posed
                    return True
                count += (count + 1) // 2
        except NoLevel:
            pass
        return False

    def _coarser(self, ladder: Ladder) -> None:
        """The degree below, where the ladder goes by degrees."""
        model = self._event.model
        levels = model.ability(Levels)
        sampled = self._request.event.model
        if levels and levels.finer().kind == "degree" and (level := levels.coarser()):
            with suppress(NoLevel):
                ladder.add_coarser(level, built(level, model) if sampled is model else sampled)

    def refine(self) -> None:
        sources = sources_of(self._event.model)
        left = (_LEVELS_SHARE * self._aim) ** 2
        for index, source in enumerate(sources):
            share = left / (len(sources) - index)
            try:
                self._posed = self._posed or self._begin()
                log_probability = self._sampling.answer.interval.log_probability + self._change_to_posed().value
                ladder = Ladder(
                    source, self._request, self._witnesses, self._posed, self._event.z, log_probability, self.budget
                )
                if source == "mesh":
                    self._coarser(ladder)
                self.outcomes[source] = ladder.climb(sqrt(share))
            except NoLevel as obstacle:
                self.outcomes[source] = Outcome(obstacle=str(obstacle))
            left -= min(self.outcomes[source].error ** 2, share)

    def _change_to_posed(self) -> Change:
        posed = self._posed
        return posed.change_from(posed.below) if posed and posed.below else Change(0.0, 0.0)

    def _covered(self) -> dict[str, Outcome]:
        return {source: each for source, each in self.outcomes.items() if each.logs}

    def sampling_tolerance(self) -> float:
        """What the levels leave of the tolerance."""
        errors = [self._change_to_posed().error, *(each.error for each in self._covered().values() if each.is_settling)]
        left = self._aim**2 - hypot(*errors) ** 2
        return sinh(sqrt(left)) if left > (_LEAST_SHARE * self._aim) ** 2 else self._request.tolerance

    def errors(self, sampling: float) -> dict[str, float]:
        """Half the widths of intervals with each source alone, as shares of P."""
        own = {name: sinh(min(x.error, 700)) if x.is_settling else inf for name, x in self._covered().items()}
        return {"sampling": hypot(sampling, self._change_to_posed().error), **own}

    def interval(self, sampled: Interval) -> Interval:
        """Independent errors add in quadrature, as in ASME V&V 20. Levels that do not settle correct nothing."""
        if sampled.log_probability == -inf:
            return sampled
        to_posed = self._change_to_posed()
        settled = [each for each in self._covered().values() if each.is_settling]
        centre = sampled.log_probability + to_posed.value + sum(each.change for each in settled)
        error = hypot(to_posed.error, *(each.error for each in settled))
        middle = centre + sum(each.lean for each in settled)
        low = middle - hypot(sampled.log_probability - sampled.log_low, error)
        high = middle + hypot(sampled.log_high - sampled.log_probability, error)
        for each in self._covered().values():
            if not each.is_settling:
                *_, before, last = each.logs.values()
                low = -inf if last < before else low + min(each.logs.values())
                high = 0.0 if last > before else high + max(each.logs.values())
        return Interval(min(centre, 0.0), min(low, centre, 0.0), min(max(high, centre), 0.0))

    def levels(self, sampled: Interval) -> dict[str, dict[str, float]]:
        """By source and level, log P."""
        posed = sampled.log_probability + self._change_to_posed().value
        return {
            source: {name: min(posed + change, 0.0) for name, change in each.logs.items()}
            for source, each in self._covered().items()
        }

    def doubts(self, where: Callable[[], str]) -> list[str]:
        """`where` is a sentence on the place that the mesh's error comes from."""
        doubts = []
        is_too_wide = hypot(*(each.error for each in self._covered().values())) > sqrt(1 - _LEAST_SHARE**2) * self._aim
        for source, each in self.outcomes.items():
            factors = ", ".join(
                f"{exp(min(change, 700)):.3g} with {name}" for name, change in each.logs.items() if change
            )
            if not each.logs:
                doubts.append(
                    f"The interval does not cover the {source}, as {each.obstacle}. Refine the model yourself, as with "
                    "ldt.converge, or pass refine=False for the discrete model."
                )
            elif not each.is_settling:
                doubts.append(
                    f"P does not settle as the {source} is refined: it changes by a factor {factors}. So P is of the "
                    f"model as posed, and the continuous problem may have no finite value. {_REMEDIES[source]} "
                    + (where() if source == "mesh" else "")
                )
            elif is_too_wide and each.error > _LEVELS_SHARE * self._aim / 2:
                doubts.append(
                    f"The {source} leaves P uncertain by {sinh(min(each.error, 700)):.0%}, as "
                    f"{each.obstacle or 'samples by subsets show its change only roughly'}. P changes by a "
                    f"factor {factors}. Start from a finer {source}. " + (where() if source == "mesh" else "")
                )
        return [each.strip() for each in doubts]
