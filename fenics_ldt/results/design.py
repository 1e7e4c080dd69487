"""The result of `design`."""

from dataclasses import dataclass, field

import firedrake as fd

from ..errors import ModelError
from ..files import exports
from ..laplace.by_input import ByInput
from ..seam.abilities import Value
from ..support import checks
from ..support.checks import FilePath
from ..support.display import table_as_html, table_as_text
from .check import Check
from .estimate import Estimate
from .probability import Probability


@dataclass(frozen=True, repr=False)
class Design:
    """The result of `design`.

    Attributes
    ----------
    values : dict
        By variable or by its name: a number, an array or a Function.
    cost : float
        At these values.
    probability : float
        At these values. It is at most the limit.
    estimate : Estimate
        From a fresh search at these values, which it keeps.
    check : Check
        Of that estimate. It is true if the probability may be trusted.
    trials : int
        How many designs were estimated.
    verified : Probability or None
        With `verify`: the probability at these values, with its interval. `probability` is then its value.
    """

    values: ByInput[Value]
    cost: float
    probability: float
    estimate: Estimate
    check: Check[Estimate]
    trials: int = field(compare=False)
    verified: Probability | None = field(default=None, compare=False)

    @property
    def has_fields(self) -> bool:
        return any(isinstance(each, fd.Function) for each in self.values.values())

    def write_paraview(self, path: FilePath) -> None:
        """Write the fields among the `values` to the .pvd file `path`."""
        fields = {name: each for name, each in self.values.names.items() if isinstance(each, fd.Function)}
        if not fields:
            raise ModelError("The variables are all numbers, so there is no field to write: print `values`.")
        exports.write_paraview(checks.file_path("path", path), [(0.0, fields)], next(iter(fields.values())).comm)

    def _rows(self) -> dict[str, str]:
        event = f"F {'>=' if self.estimate.tail == 'upper' else '<='} {self.estimate.z:.8g}"
        verdict = "ok" if self.check else f"TROUBLE: {', '.join(self.check.troubles)}"
        rows = {"values": repr(self.values), "cost": f"{self.cost:.6g}"}
        rows["probability"] = f"{self.probability:.4g} that {event}"
        if self.verified:
            rows["verified"] = "{:.4g} to {:.4g}, at 95 %".format(*self.verified.interval)
        return {**rows, "check": verdict + ", of the formula alone" * (self.verified is not None and not self.check)}

    def __str__(self) -> str:
        return table_as_text(self._rows())

    def _repr_html_(self) -> str:
        return table_as_html("Design", self._rows())

    def __repr__(self) -> str:
        return f"Design(values={self.values!r}, cost={self.cost:.6g}, probability={self.probability:.4g})"
