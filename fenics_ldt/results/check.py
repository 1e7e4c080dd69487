"""The result of `Estimate.check`."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from ..checking.findings import Finding
from ..errors import warn_accuracy
from ..support.display import table_as_html, table_as_text

_Estimate = TypeVar("_Estimate")


@dataclass(frozen=True)
class Check(Generic[_Estimate]):
    """The result of `Estimate.check`. It is true if all findings passed.

    Attributes
    ----------
    findings : dict
        "formulas", "spectrum", "time step", "mesh", "sampling" and "search", each with `passed` and `text`. An event
        that ranges over time, space, a family or a corner adds "extent".
    estimate : Estimate
        The checked estimate, with any further instantons that the search found.
    """

    findings: dict[str, Finding]
    estimate: _Estimate = field(repr=False, compare=False)

    @property
    def troubles(self) -> list[str]:
        return [name for name, finding in self.findings.items() if not finding.passed]

    @property
    def ok(self) -> bool:
        return not self.troubles

    def __bool__(self) -> bool:
        return self.ok

    def warn(self, eps: float) -> None:
        """An `AccuracyWarning` of the troubles at this `eps`."""
        if troubles := self.troubles:
            reasons = "; ".join(f"{name}: {self.findings[name].text}" for name in troubles)
            is_resolution = set(troubles) <= {"time step", "mesh"}
            remedy = " ldt.probability " + ("corrects for that." if is_resolution else "needs no asymptotics.")
            warn_accuracy(f"Do not trust this estimate at eps = {eps:g}. {reasons}.{remedy}")

    def _rows(self) -> dict[str, str]:
        return {name: f"{'ok     ' if each.passed else 'TROUBLE'} {each.text}" for name, each in self.findings.items()}

    def __str__(self) -> str:
        return table_as_text(self._rows(), 10)

    def _repr_html_(self) -> str:
        return table_as_html("Check", self._rows())
