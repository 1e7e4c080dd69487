"""det(Id - A) for A = multiplier P H P, with an error bar.

It is the Fredholm determinant of Schorlepp, Tong, Grafke and Stadler (2023), from the leading eigenvalues mu::

    log det = sum log(1 - mu) - tr R - tr R^2 / 2 - ...,

where R is A without them, or whole from the Riccati recursion.
"""

from collections.abc import Sequence
from math import ceil, exp, inf, log

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, warn_accuracy
from ..files.journal import Journal
from ..laplace.minimum import Curvature
from ..laplace.remainder import Remainder
from ..laplace.settings import DEFAULT_PREFACTOR_TOLERANCE, Settings
from ..seam.abilities import MarkovSteps, require
from ..seam.defaults import bridge_trace_at
from ..seam.ensemble import Teamwork
from ..seam.model import Point
from ..support.progress import Phase, report
from . import routes, truncation
from .eigenvalues import bounds_the_rest, is_rest_below, scaled_hessian
from .riccati import dense_sweep
from .routes import FIRST_BATCH, LARGEST_BATCH, Route
from .saved_pairs import SavedPairs
from .traces import ExactRemainder, probed_remainder

DEGENERATE = 1e-3
"""An eigenvalue this close to 1 is a symmetry, up to the discretisation."""
WORTH_A_WARNING = 0.02
"""Of C, where the user has set no tolerance. The formula's own error is seldom smaller."""
_SMALL_EIGENVALUE = 0.5  # Above it, the series for the rest converges too slowly.
_LEAN_BATCH = 4  # Of eigenvalues. They show a saddle, and more follow while they pay.
_FEWEST_PROBES = 2  # They give the square trace to a third, which is enough beside a whole determinant.
_PILOT_PROBES = 8  # The fewest that show their own scatter.
_ACTIONS_PER_EIGENVALUE = 2  # About what Krylov-Schur takes in a large batch.
_EXACT_SHARE = 20  # With exact traces only the truncation is left, which falls so fast that a twentieth costs little.
_LARGEST_BRIDGE_TRACE = 0.8  # A factor 1.5 on C. It is a first-order correction, so a larger one is in doubt.


class Determinant:
    """At a stationary point. `top` comes first, since it may reveal a saddle."""

    def __init__(
        self,
        point: Point,
        multiplier: float,
        settings: Settings,
        journal: Journal,
        name: str,
        *,
        excluded: Sequence[PETSc.Vec] = (),
        is_conditioned: bool = True,
        held: int = 0,
        is_recognised: bool = False,
        teamwork: Teamwork | None = None,
    ) -> None:
        """`excluded` and `is_conditioned` are as for `scaled_hessian`.

        `held` counts the vectors that other instantons keep in the same memory. Unless the journal `is_recognised` as
        this model's, its pairs are tested more thoroughly. `teamwork` shares out the columns of the Riccati recursion.
        """
        self.spectrum = spectrum = scaled_hessian(point, multiplier, settings.seed, excluded, is_conditioned)
        self._point = point
        self._multiplier = multiplier
        self._settings = settings
        self._journal = journal
        self._name = name
        self._excluded = list(excluded)
        self._has_one_constraint = is_conditioned and not excluded
        self._teamwork = teamwork or Teamwork(point.model)
        self._tolerance = settings.prefactor_tolerance or DEFAULT_PREFACTOR_TOLERANCE
        self._first_batch = _LEAN_BATCH if settings.is_lean else FIRST_BATCH
        if settings.is_lean and settings.eigenvalues is None:
            spectrum.loosen(self._tolerance)
        self._most = max(FIRST_BATCH, spectrum.capacity - held // 3)
        self._spent = 0
        self._top: float | None = None
        self._saved = SavedPairs(journal, name)
        self._last_batch_actions = self._saved.restore(spectrum)
        if not spectrum.fits(thorough=not is_recognised):
            self._start_anew(is_recognised)

    def _start_anew(self, is_recognised: bool) -> None:
        """Saved pairs of this model's earlier Hessian are set aside. Any others are refused."""
        spectrum = self.spectrum
        slack = self._point.model.earlier_slack
        if not (slack and spectrum.fits(thorough=not is_recognised, slack=slack)):
            raise self._journal.foreign("its saved eigenvectors do not fit this Hessian")
        spectrum.values = np.empty(0)
        spectrum.vectors = []
        spectrum.actions = 0
        self._name += "-anew"
        self._saved = SavedPairs(self._journal, self._name)
        self._last_batch_actions = self._saved.restore(spectrum)

    def _grow(self, count: int) -> None:
        spectrum = self.spectrum
        if len(spectrum.values) >= count or not spectrum.remaining:
            return
        began = spectrum.actions
        expected = 30 + _ACTIONS_PER_EIGENVALUE * (count - len(spectrum.values))

        def show() -> None:
            known = len(spectrum.values)
            last = f", last {spectrum.values[-1]:.2e}" if known else ""
            status = f"{known} of {max(count, known)}{last}, {spectrum.actions} Hessian actions"
            phase.update(min((spectrum.actions - began) / expected, 0.95), status)

        with Phase("eigenvalues") as phase, spectrum.watched(show):
            while len(spectrum.values) < count and spectrum.remaining:
                before = spectrum.actions
                spectrum.grow(min(count, len(spectrum.values) + LARGEST_BATCH))
                self._last_batch_actions = spectrum.actions - before
                self._saved.add_batch(spectrum, self._last_batch_actions)

    def _next_count(self) -> int:
        return min(len(self.spectrum.values) + min(len(self.spectrum.values), LARGEST_BATCH), self._most)

    def _may_grow(self) -> bool:
        spectrum = self.spectrum
        has_budget = self._budget() > 0 and len(spectrum.values) < self._most
        return self._settings.eigenvalues is None and spectrum.remaining > 0 and has_budget

    def top(self) -> float:
        """The largest known eigenvalue, or 0. If it is below 1 - DEGENERATE, all are, and the point is a minimum."""
        if self._top is None:
            spectrum = self.spectrum
            self._grow(self._first_batch if self._settings.eigenvalues is None else self._settings.eigenvalues)
            while self._may_grow() and abs(spectrum.values[-1]) > _SMALL_EIGENVALUE and spectrum.values.max() < 1:
                self._grow(self._next_count())
            if spectrum.values.max(initial=0.0) < 1 - DEGENERATE:
                self._prove_minimum()
            self._top = float(spectrum.values.max(initial=0.0))
        return self._top

    def _prove_minimum(self) -> None:
        """Or else add the pairs that lead off the point, whatever the count that was asked for."""
        spectrum = self.spectrum
        entry = f"{self._name}-minimum"
        if bounds_the_rest(spectrum, 1 - DEGENERATE) or self._journal.has(entry):
            return
        verdict = is_rest_below(spectrum, 1 - DEGENERATE)
        if verdict is None:
            warn_accuracy(
                "The instanton could not be proved to be a minimum, as the Hessian has many large eigenvalues. If it "
                "is a saddle, the probability is too low: raise `eigenvalues`, or use ldt.probability."
            )
        elif verdict:
            self._journal.write(entry, {"bound": 1 - DEGENERATE})
        else:
            self._add_unstable_pairs()

    def _add_unstable_pairs(self) -> None:
        """Any beyond the first batch show again at the next stationary point."""
        spectrum = self.spectrum
        for _ in range(FIRST_BATCH):
            spectrum.add_highest()
            if not spectrum.remaining or is_rest_below(spectrum, 1 - DEGENERATE) is not False:
                break
        if spectrum.values.max() < 1 - DEGENERATE:
            raise ConvergenceError(
                "Conjugate gradients meet an eigenvalue at or above 1, but the eigensolver finds none. Run "
                "ldt.verify(model): the Hessian may be inexact, for instance through loose solver tolerances."
            )

    def finish(self) -> Curvature:
        """Of a minimum."""
        spectrum = self.spectrum
        remainder = self._remainder() if spectrum.remaining else Remainder()
        if not spectrum.remaining:  # The route may have found all the eigenvalues on its way.
            remainder = Remainder()
        if remainder.prefactor_error > (self._settings.prefactor_tolerance or WORTH_A_WARNING):
            size = f"by {remainder.prefactor_error:.2%}" if remainder.largest < 1 else "without bound"
            is_fixed = self._settings.eigenvalues is not None and remainder.whole_error is None
            limit = "eigenvalues" if is_fixed else "max_actions"
            memory = ", or the model's `memory`" if len(spectrum.values) >= self._most else ""
            warn_accuracy(
                f"The prefactor is uncertain {size} after {len(spectrum.values)} eigenvalues: raise `{limit}`{memory}."
            )
        bridge = self._multiplier * bridge_trace_at(self._point)
        if abs(bridge) > _LARGEST_BRIDGE_TRACE:
            warn_accuracy(
                f"The noise within the time steps changes the prefactor by a factor {exp(min(bridge / 2, 700)):.3g}, "
                "so they are too long: take more `times`."
            )
        return Curvature(spectrum.values, spectrum.vectors, remainder, bridge, self._excluded)

    def _remainder(self) -> Remainder:
        route = routes.choose_route(self._point.model, self._settings, self._has_one_constraint)
        if route in (Route.DENSE_RICCATI, Route.LOW_RANK_RICCATI):
            return self._by_riccati(route, self._probe(_FEWEST_PROBES if self._settings.is_lean else _PILOT_PROBES))
        if self._settings.determinant == "riccati":
            report("the Riccati recursion serves one constraint, so this determinant is by eigenvalues")
        if route is Route.LYAPUNOV:
            return self._by_exact_traces()
        return self._by_cheaper_route() if route is Route.PROBES_OR_LOW_RANK else self._balance()

    def _by_exact_traces(self) -> Remainder:
        steps = require(self._point.model, MarkovSteps, "The Lyapunov recursion")
        exact = ExactRemainder(self.spectrum, steps.linear_steps(self._point), self._multiplier)
        while exact().prefactor_error > self._tolerance / _EXACT_SHARE and self._may_grow():
            self._grow(self._next_count())
        return exact()

    def _by_cheaper_route(self) -> Remainder:
        """A mode of the state covers all times, where an eigenvector covers one pattern. So the recursion is cheaper,
        unless a few more probes would do."""
        count = _FEWEST_PROBES if self._settings.is_lean else _PILOT_PROBES
        pilot = self._probe(count)
        is_reusable = count == _PILOT_PROBES
        needed = max(count * (pilot.prefactor_error / self._tolerance) ** 2, _PILOT_PROBES)
        if needed - is_reusable * count < truncation.cost(self._point.model, truncation.FIRST_RANK):
            return self._balance(pilot if is_reusable else None)
        return self._by_riccati(Route.PROBES_OR_LOW_RANK, pilot)

    def _budget(self) -> int:
        """The Hessian actions that are left."""
        return self._settings.max_actions - self.spectrum.actions - self._spent

    def _by_riccati(self, route: Route, pilot: Remainder) -> Remainder:
        """The second-order formulas need the square trace too, which the `pilot` probes give well enough."""
        if route is Route.DENSE_RICCATI:
            whole = dense_sweep(self._point, self._multiplier).log_determinant
            error = 0.0
        else:
            ladder = truncation.RankAdaptation(self._point, self._multiplier, self._settings.seed, self._teamwork)
            sweeps = ladder.rising(self._tolerance, self._budget(), self._journal, self._name)
            whole, error = min(sweeps, key=lambda sweep: sweep[1], default=(0.0, inf))
            self._spent = ceil(ladder.spent)
            if route is Route.PROBES_OR_LOW_RANK and ladder.is_out_of_memory:
                pilot = self._balance(pilot)
        known = float(np.log1p(-self.spectrum.values).sum())
        return pilot.fitted_to(whole - known, error) if error <= pilot.error and error < inf else pilot

    def _probe(self, count: int) -> Remainder:
        spectrum = self.spectrum
        began = self.spectrum.actions
        count = 2 * ceil(count / 2)

        def show() -> None:
            phase.update((spectrum.actions - began) / count, f"{spectrum.actions - began} of {count} probes")

        with Phase("trace of the rest") as phase, spectrum.watched(show):
            return probed_remainder(spectrum, count, self._journal, self._name)

    def _balance(self, pilot: Remainder | None = None) -> Remainder:
        """Spend Hessian actions on eigenvalues or on probes, whichever lowers the error more."""
        spectrum = self.spectrum
        if self._settings.eigenvalues is not None:
            return self._probe(max(_PILOT_PROBES, self._settings.eigenvalues // 2)).without_insignificant_trace()
        while spectrum.remaining:
            remainder = pilot or self._probe(_PILOT_PROBES)
            pilot = None
            spent = last = _PILOT_PROBES
            while remainder.prefactor_error > self._tolerance:
                budget = self._budget()
                allowed = max(2 * self._tolerance - remainder.truncation_error, self._tolerance)
                needed = ceil(spent * (1.2 * (remainder.sampling_error / allowed) ** 2 - 1))
                if self._may_grow() and self._eigenvalues_pay(remainder, spent, needed, budget):
                    break
                if budget < last + 2:
                    return remainder
                # Rounds differ in size, and so in their signs.
                last = 2 * ceil(min(max(needed, last + 2), budget) / 2)
                remainder = remainder.pooled_with(self._probe(last))
                spent = spent + last
            else:
                return remainder
            self._grow(self._next_count())
        return Remainder()

    def _eigenvalues_pay(self, remainder: Remainder, spent: int, needed: int, budget: int) -> bool:
        """Predict the next batch's effect from the power law |mu_k| ~ k^-p that the square trace implies."""
        known = len(self.spectrum.values)
        count = self._next_count()
        # Clustered and multiple eigenvalues cost more, as the last batch will have shown.
        usual_cost = _ACTIONS_PER_EIGENVALUE * (count - known) + 2 * _PILOT_PROBES
        cost = max(usual_cost, self._last_batch_actions) + _PILOT_PROBES
        if cost + _PILOT_PROBES > budget:
            return False
        sampling_error = remainder.sampling_error * (spent / (spent + max(min(needed, budget), 0))) ** 0.5
        if remainder.truncation_error > max(self._tolerance, sampling_error):
            return True
        exponent = known * self.spectrum.values[-1] ** 2 / remainder.square_trace
        variance_factor = np.exp(-exponent * log(count / known))
        return cost < (1 - variance_factor) * min(needed, budget)
