"""The reliability of trial designs: each estimate starts from the last, and is kept for a restart."""

from dataclasses import dataclass, replace
from math import exp, inf, log, pi

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.special import ndtri_exp

from ...errors import ConvergenceError, DegenerateInstantonError, Error, ModelError, SolveFailure, Unreachable
from ...fem.forms import is_uniform
from ...files.journal import Journal
from ...laplace import formulas
from ...laplace.settings import Settings
from ...results.estimate import Estimate
from ...seam.model import Model
from ...sensitivity.log_probability import Derivatives
from ...support.progress import report, unremarked
from ..estimate import run_estimate
from .space import DesignSpace

_MOST_DIFFERENCES = 20  # Variables. Each costs two estimates, so more take the adjoint's part alone, with a warning.


def index_of(log_probability: float) -> float:
    """The number of standard deviations with this tail. It is nearly linear in most variables."""
    return -float(ndtri_exp(min(log_probability, log(0.99))))


@dataclass
class Trial:
    x: np.ndarray
    index: float
    """-inf where the event is not rare or has no estimate, and inf where it is impossible."""
    scatter: float = 0.0
    """Of the index."""
    slopes: np.ndarray | None = None
    estimate: Estimate | None = None


class Trials:
    def __init__(
        self, model: Model, space: DesignSpace, z: float, eps: float, method: str, settings: Settings, journal: Journal
    ) -> None:
        self._model = model
        self._space = space
        self._z = z
        self._eps = eps
        self._method = method
        self._settings = replace(settings, starts=1, tail=None)
        self._journal = journal
        self._sign = 1.0 if settings.tail == "upper" else -1.0
        self.guesses: list[PETSc.Vec] = []
        self.count = 0
        self.has_rough_slopes = False
        self.failure: Error | None = None
        self._last: Trial | None = None

    def forget(self) -> None:
        self._last = None

    def at(self, x: np.ndarray) -> Trial:
        if self._last is None or not np.array_equal(self._last.x, x):
            self._space.move(x)
            self.count += 1
            self._last = trial = self._restored(x) or self._estimated(x.copy())
            report(f"design {self.count}: cost {self._space.cost():.6g}, {trial.index:.5g} standard deviations from z")
        return self._last

    def _estimated(self, x: np.ndarray) -> Trial:
        model = self._model
        try:
            with model.session(), unremarked():
                origin = model.at_zero().value
                if self._sign * (self._z - origin) <= 1e-10 * abs(origin):
                    return Trial(x, -inf)
                estimate = self._estimate(origin)
        except Unreachable:
            return Trial(x, inf)
        except (ConvergenceError, DegenerateInstantonError) as failure:
            self.failure = failure
            return Trial(x, -inf)
        self.guesses = estimate.noises
        try:
            index = index_of(formulas.total_log_probability(estimate.minima, self._eps, self._method))
        except ModelError as failure:  # The formula does not exist so near a splitting instanton.
            self.failure = failure
            return Trial(x, -inf)
        scatter = min(estimate.prefactor_error, 0.1) / 10 + 2e-3 * any(each.spread for each in estimate.minima)
        self._save(trial := Trial(x, index, scatter / max(index, 1.0), None, estimate))
        return trial

    def _estimate(self, origin: float) -> Estimate:
        model = self._model
        guesses = [each for each in self.guesses if each.size == model.layout.size]
        try:
            return run_estimate(model, self._z, origin, self._settings, guesses, None, MPI.COMM_SELF)
        except ConvergenceError:
            if not guesses:
                raise
            return run_estimate(model, self._z, origin, self._settings, [], None, MPI.COMM_SELF)

    def slopes(self, x: np.ndarray) -> np.ndarray | None:
        """Of the index, if it is finite."""
        trial = self.at(x)
        if trial.slopes is None and np.isfinite(trial.index):
            self._space.move(x)
            if (estimate := trial.estimate or self._estimated(x).estimate) is None:
                return None
            parameters = self._space.parameters
            derivatives = Derivatives(estimate.outcome("design"), parameters, self._eps, self._method)
            # One number is fixed by the limit alone, so rough slopes find it too.
            is_few = 1 < len(x) <= _MOST_DIFFERENCES and all(map(is_uniform, parameters)) and not derivatives.is_plain
            try:
                with unremarked():
                    is_differenced = is_few or not derivatives.has_adjoint
                    slopes = derivatives.of_constants() if is_differenced else derivatives.by_adjoint()
            except ConvergenceError as failure:
                self.failure = failure
                return None
            self.has_rough_slopes = len(x) > 1 and not is_differenced and derivatives.lacks_prefactor
            density = exp(-(trial.index**2) / 2 - min(derivatives.log_probability, 0.0)) / (2 * pi) ** 0.5
            trial.slopes = -self._space.by_x(slopes) / density
            self._save(trial)
        return trial.slopes

    def _witness(self, noise: PETSc.Vec) -> list[float]:
        """What tells one model from another."""
        with self._model.session():
            try:
                return [self._model.at_zero().value, self._model.at(noise / 2).value]
            except SolveFailure:
                return [0.0, 0.0]

    def _save(self, trial: Trial) -> None:
        if self._journal.folder and self.guesses[0].size == self._model.layout.size:
            record = {name: getattr(trial, name) for name in ("x", "index", "scatter", "slopes")}
            record["witness"] = self._witness(self.guesses[0])
            self._journal.write(f"trial-{self.count}", record, {"noise": self.guesses})

    def _restored(self, x: np.ndarray) -> Trial | None:
        record = self._journal.read(f"trial-{self.count}", "noise")
        if record is None or np.shape(record["x"]) != x.shape or not np.allclose(record["x"], x, rtol=0, atol=1e-9):
            return None
        gap = abs(self._z - record["witness"][0])
        if not np.allclose(self._witness(record["noise"][0]), record["witness"], rtol=0, atol=1e-6 * gap):
            raise self._journal.foreign("a saved design gives another value of the observable")
        self.guesses = record["noise"]
        slopes = record["slopes"]
        return Trial(x.copy(), record["index"], record["scatter"], None if slopes is None else np.array(slopes))
