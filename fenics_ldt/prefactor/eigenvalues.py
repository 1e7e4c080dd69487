"""det(Id - A) for A = multiplier * P H P, with an error bar."""

from collections.abc import Sequence
from math import ceil, exp, inf, log

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import warn_accuracy
from ..files.journal import Journal
from ..laplace.minimum import Curvature
from ..laplace.remainder import Remainder
from ..laplace.settings import DEFAULT_PREFACTOR_TOLERANCE, Settings
from ..linalg.spectrum import Spectrum, vectors_needed
from ..models.base import Model
from ..models.dynamic import DynamicModel
from ..models.field_model import FieldModel
from ..support import checks, limits
from ..support.memory import require_memory
from ..support.progress import Phase
from . import truncation
from .riccati import dense_sweep
from .saved_pairs import SavedPairs
from .traces import ExactRemainder, probed_remainder

_FIRST_BATCH = 12
_LARGEST_BATCH = 48
_PILOT_PROBES = 8
_ACTIONS_PER_EIGENVALUE = 2
_SMALL_STATE = 100  # Exact traces cost as many sweeps as the state and one step's noise have entries.
_WORTH_A_WARNING = 0.02
_LARGEST_BRIDGE_TRACE = 0.8


def require_room(model: Model, settings: Settings) -> None:
    """Make room for the Krylov basis, and if the count is left to grow, for some growth too."""
    if settings.determinant == "riccati":
        truncation.require_suitable(model)
    count = min(_FIRST_BATCH if settings.eigenvalues is None else settings.eigenvalues, model.layout.size)
    needed = vectors_needed(count) * model.layout.vector_bytes
    if settings.eigenvalues is None:
        ample = vectors_needed(min(_LARGEST_BATCH, model.layout.size)) * model.layout.vector_bytes
        if model.make_room(ample) >= ample:
            return
    require_memory(
        needed,
        model.make_room(needed),
        f"A Krylov basis for {count} eigenvalues",
        "lower `eigenvalues`, take fewer `times` or noise modes, raise the model's `memory`, or use more nodes",
    )
    checks.whole_number("eigenvalues", count, least=0, most=limits.EIGENVALUES)


def scaled_hessian(
    model: Model, multiplier: float, noise: PETSc.Vec | None, seed: int, further: Sequence[PETSc.Vec] = ()
) -> Spectrum:
    """The spectrum, none of it computed yet, of multiplier * H on the complement of `noise` and any `further` ones."""
    excluded = [] if noise is None else [noise / noise.norm(), *further]
    spectrum = model.spectrum(lambda x, out: model.hessian_action(x, out).scale(multiplier), excluded, seed)
    spectrum.block_width = model.block_width()
    spectrum.block_operator = lambda block: [multiplier * image for image in model.hessian_actions(block)]
    return spectrum


class Determinant:
    """Works at the model's present point. `leading` comes first, since it may reveal a saddle."""

    def __init__(
        self,
        model: Model,
        multiplier: float,
        noise: PETSc.Vec | None,
        settings: Settings,
        journal: Journal,
        name: str,
        held: int = 0,
        is_recognised: bool = False,
        groups: MPI.Comm = MPI.COMM_SELF,
        excluded: Sequence[PETSc.Vec] = (),
    ) -> None:
        """`held` counts the vectors that other instantons keep in the same memory.

        Unless the journal `is_recognised` as this model's, its pairs are tested more thoroughly. `groups`, which
        must be numbered alike, share the columns of the Riccati recursion. That conditions on the instanton alone, so
        it does not serve further `excluded` vectors.
        """
        self.spectrum = spectrum = scaled_hessian(model, multiplier, noise, settings.seed, excluded)
        self._excluded = list(excluded)
        self._model = model
        self._multiplier = multiplier
        self._noise = noise
        self._settings = settings
        self._journal = journal
        self._name = name
        self._tolerance = settings.prefactor_tolerance or DEFAULT_PREFACTOR_TOLERANCE
        self._most = max(_FIRST_BATCH, spectrum.capacity - held // 3)
        self._groups = groups
        self._spent = 0
        self._saved = SavedPairs(journal, name)
        self._last_batch_actions = self._saved.restore(spectrum)
        if not spectrum.fits(thorough=not is_recognised):
            raise journal.foreign("its saved eigenvectors do not fit this Hessian")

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
                spectrum.grow(min(count, len(spectrum.values) + _LARGEST_BATCH))
                self._last_batch_actions = spectrum.actions - before
                self._saved.add_batch(spectrum, self._last_batch_actions)

    def _next_count(self) -> int:
        return min(len(self.spectrum.values) + min(len(self.spectrum.values), _LARGEST_BATCH), self._most)

    def _may_grow(self) -> bool:
        spectrum = self.spectrum
        has_budget = self._budget() > 0 and len(spectrum.values) < self._most
        return self._settings.eigenvalues is None and spectrum.remaining > 0 and has_budget

    def leading(self) -> np.ndarray:
        """The count asked for, or enough eigenvalues that none near or above 1 can be missing."""
        self._grow(_FIRST_BATCH if self._settings.eigenvalues is None else self._settings.eigenvalues)
        while self._may_grow() and abs(self.spectrum.values[-1]) > 0.5 and self.spectrum.values.max() < 1:
            self._grow(self._next_count())
        return self.spectrum.values

    def finish(self) -> Curvature:
        spectrum = self.spectrum
        model = self._model
        if not spectrum.remaining:
            remainder = Remainder()
        elif self._settings.determinant == "riccati" and not self._excluded:
            remainder = self._by_riccati(self._probe(_PILOT_PROBES))
        elif (
            isinstance(model, DynamicModel)
            and model.is_markov
            and model.state_size + max(model.layout.columns) <= _SMALL_STATE
        ):
            exact = ExactRemainder(spectrum, model.linear_steps(), self._multiplier)
            while exact().prefactor_error > self._tolerance / 20 and self._may_grow():
                self._grow(self._next_count())
            remainder = exact()
        else:
            remainder = self._by_cheaper_route()
        remainder = remainder if spectrum.remaining else Remainder()
        if remainder.prefactor_error > (self._settings.prefactor_tolerance or _WORTH_A_WARNING):
            size = f"by {remainder.prefactor_error:.2%}" if remainder.largest < 1 else "without bound"
            is_fixed = self._settings.eigenvalues is not None and remainder.whole_error is None
            limit = "eigenvalues" if is_fixed else "max_actions"
            memory = ", or the model's `memory`" if len(spectrum.values) >= self._most else ""
            warn_accuracy(
                f"The prefactor is uncertain {size} after {len(spectrum.values)} eigenvalues: raise `{limit}`{memory}."
            )
        bridge = self._multiplier * model.bridge_trace()
        if abs(bridge) > _LARGEST_BRIDGE_TRACE:
            warn_accuracy(
                f"The noise within the time steps changes the prefactor by a factor {exp(min(bridge / 2, 700)):.3g}, "
                "so they are too long: take more `times`."
            )
        return Curvature(spectrum.values, spectrum.vectors, remainder, bridge, self._excluded)

    def _by_cheaper_route(self) -> Remainder:
        """A mode of the state covers all times, where an eigenvector covers one pattern. So the recursion is cheaper,
        unless a few more probes would do."""
        model = self._model
        settings = self._settings
        is_free = settings.determinant == "auto" and settings.eigenvalues is None and self._noise is not None
        is_free = is_free and not self._excluded
        if not (
            is_free
            and isinstance(model, FieldModel)
            and model.is_markov
            and truncation.fits(model, truncation.FIRST_RANK)
        ):
            return self._balance()
        pilot = self._probe(_PILOT_PROBES)
        if pilot.prefactor_error <= self._tolerance:
            return pilot
        if _PILOT_PROBES * ((pilot.prefactor_error / self._tolerance) ** 2 - 1) < truncation.cost(
            model, truncation.FIRST_RANK
        ):
            return self._balance(pilot)
        return self._by_riccati(pilot, is_optional=True)

    def _budget(self) -> int:
        """The Hessian actions that are left."""
        return self._settings.max_actions - self.spectrum.actions - self._spent

    def _by_riccati(self, pilot: Remainder, is_optional: bool = False) -> Remainder:
        """The second-order formulas need the square trace too, which the `pilot` probes give well enough."""
        model = self._model
        whole = 0.0
        error = inf
        if isinstance(model, FieldModel):
            ladder = truncation.RankAdaptation(model, self._multiplier, self._noise, self._settings.seed, self._groups)
            sweeps = ladder.rising(self._tolerance, self._budget(), self._journal, self._name)
            whole, error = min(sweeps, key=lambda sweep: sweep[1], default=(whole, error))
            self._spent = ceil(ladder.spent)
            if is_optional and ladder.is_out_of_memory:
                pilot = self._balance(pilot)
        elif isinstance(model, DynamicModel):
            whole = dense_sweep(model, self._multiplier, self._noise).log_determinant
            error = 0.0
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
