"""The result of `converge`."""

from itertools import pairwise
from math import exp, expm1, log

from ..errors import warn_accuracy
from ..laplace import formulas
from ..refinement.richardson import Limit, extrapolate
from ..support import checks
from ..support.display import text_as_html
from .estimate import Estimate, exponential


class Convergence:
    """The result of `converge`.

    Attributes
    ----------
    estimates : list of Estimate
        One for each level, from the coarsest.
    rate, prefactor : float
        The dominant instanton's I and C, extrapolated to a vanishing spacing.
    rate_error, prefactor_error : float
        The absolute error of I, and the relative error of C.
    order, prefactor_order : float
        The observed orders of I and C in the spacing. They are NaN with two levels, or if no order shows.
    """

    def __init__(self, estimates: list[Estimate], resolutions: list[dict[str, float]]) -> None:
        self.estimates = estimates
        growing = [
            name
            for name in resolutions[-1]
            if all(a.get(name, 0) < b.get(name, 0) for a, b in pairwise(resolutions[-3:]))
        ]
        self._refined = growing[0] if growing else None
        self._resolutions = [each.get(self._refined or "", 1.0) for each in resolutions]
        finest = estimates[-1]
        accuracy = finest.rate * max(finest.settings.tolerance**2, 1e-10)
        self._rate = extrapolate([each.rate for each in estimates], self._resolutions, accuracy)
        self._prefactor = self._extrapolate_prefactor([each.minima[0].log_prefactor for each in estimates])
        self.rate, self.rate_error, self.order = self._rate[:3]
        self.prefactor = exp(self._prefactor.value)
        self.prefactor_error = _relative(self._prefactor.error)
        self.prefactor_order = self._prefactor.order

    def _extrapolate_prefactor(self, logs: list[float]) -> Limit:
        bar = sum(log(1 + each.prefactor_error) for each in self.estimates[-2:]) + self.estimates[-1].settings.tolerance
        limit = extrapolate(logs, self._resolutions, bar)
        return limit._replace(error=limit.error + bar)

    def doubts(self) -> list[str]:
        """The reasons, if any, for which the extrapolation does not hold."""
        if self._refined is None:
            return ["the last levels do not all refine the mesh, or all the steps"]
        names = {"rate": self._rate, "prefactor": self._prefactor}
        reasons = [f"the {name} does not settle" for name, limit in names.items() if not limit.is_regular]
        counts = [len(each.minima) for each in self.estimates[-3:]]
        return reasons + ([f"the levels have {counts} instantons"] if len(set(counts)) > 1 else [])

    def _limit(self, eps: float, method: str) -> tuple[float, float]:
        """log P of the rare side, and its error. What is left of log P beside I converges as C does."""
        eps = checks.positive_number("eps", eps)
        method = checks.one_of("method", method, formulas.METHODS)
        logs = [formulas.total_log_probability(each.minima, eps, method) + each.rate / eps for each in self.estimates]
        rest = self._extrapolate_prefactor(logs)
        return rest.value - self.rate / eps, rest.error + self.rate_error / eps

    def log_probability(self, eps: float = 1.0, method: str = "laplace") -> float:
        """The natural logarithm of `probability`, for the same `eps` and `method`. It cannot underflow."""
        self.estimates[-1].log_probability(eps, method)  # It warns where the formula does not apply.
        value, error = self._limit(eps, method)
        if error > log(2):
            warn_accuracy(f"At eps = {eps:g} the levels leave P uncertain by more than a factor 2: add a finer one.")
        return formulas.bounded(value, self.estimates[-1].is_complement)

    def probability(self, eps: float = 1.0, method: str = "laplace") -> float:
        """`Estimate.probability` with this `eps` and `method`, extrapolated to a vanishing spacing."""
        return exponential(self.log_probability(eps, method), "log_probability")

    def error(self, eps: float = 1.0, method: str = "laplace") -> float:
        """The relative error of `probability`, from what the levels refine and the eigenvalues left out.

        It does not cover the formula's own error at this `eps`: see `Estimate.check`.
        """
        value, error = self._limit(eps, method)
        odds = exp(min(value - formulas.bounded(value, True), 700)) if self.estimates[-1].is_complement else 1.0
        return _relative(error) * odds

    def __str__(self) -> str:
        rows = [
            (f"level {index}", f"{each.rate:.6g}", f"{each.prefactor:.6g}") for index, each in enumerate(self.estimates)
        ]
        rows += [
            ("limit", f"{self.rate:.6g}", f"{self.prefactor:.6g}"),
            ("error", f"{self.rate_error:.2g}", f"{100 * self.prefactor_error:.2g} %"),
            (f"order in {self._refined}", f"{self.order:.2f}", f"{self.prefactor_order:.2f}"),
        ]
        return "\n".join(
            f"{name:<16}{rate:>14}{prefactor:>14}" for name, rate, prefactor in [("", "rate I", "prefactor C"), *rows]
        )

    def _repr_html_(self) -> str:
        return text_as_html(str(self))


def _relative(log_error: float) -> float:
    return expm1(min(log_error, 700))
