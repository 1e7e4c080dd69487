"""The result of `sweep`."""

from collections.abc import Sequence
from math import exp, log, nan
from typing import Any, overload

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..errors import Error
from ..files import exports
from ..support import checks
from ..support.checks import FilePath
from ..support.display import text_as_html
from .estimate import Estimate

_COLUMNS = ("rate", "multiplier", "determinant", "prefactor", "prefactor_error")


class Sweep(Sequence[Estimate | None]):
    """The result of `sweep`: a sequence of estimates, with None where a threshold failed.

    Attributes
    ----------
    z : numpy.ndarray
        The thresholds, in the order given.
    rates, multipliers, prefactors : numpy.ndarray
        I, lambda and C for each, or NaN.
    failures : dict
        The error of each threshold that failed.
    """

    def __init__(self, z: np.ndarray, outcomes: dict[float, Estimate | Error], comm: MPI.Comm) -> None:
        self.z = z
        self.failures = {level: each for level, each in outcomes.items() if isinstance(each, Error)}
        self._estimates = [each if isinstance(each := outcomes[level], Estimate) else None for level in z.tolist()]
        self._comm = comm

    def __len__(self) -> int:
        return len(self._estimates)

    @overload
    def __getitem__(self, index: int) -> Estimate | None: ...

    @overload
    def __getitem__(self, index: slice) -> list[Estimate | None]: ...

    def __getitem__(self, index: int | slice) -> Estimate | list[Estimate | None] | None:
        return self._estimates[index]

    def _column(self, name: str) -> np.ndarray:
        return np.array([getattr(each, name) if each else np.nan for each in self])

    @property
    def rates(self) -> np.ndarray:
        return self._column("rate")

    @property
    def multipliers(self) -> np.ndarray:
        return self._column("multiplier")

    @property
    def prefactors(self) -> np.ndarray:
        return self._column("prefactor")

    def log_probabilities(self, eps: float = 1.0, method: str = "laplace") -> np.ndarray:
        """`Estimate.log_probability` with this `eps` and `method` for each threshold, or NaN."""
        return np.array([each.log_probability(eps, method) if each else np.nan for each in self])

    def probabilities(self, eps: float = 1.0, method: str = "laplace") -> np.ndarray:
        """`Estimate.probability` with this `eps` and `method` for each threshold, or NaN."""
        return np.array([each.probability(eps, method) if each else np.nan for each in self])

    def rows(self, eps: ArrayLike = ()) -> list[dict[str, Any]]:
        """The table of `to_csv`."""
        levels = np.atleast_1d(checks.finite_array("eps", eps)).tolist()
        rows = []
        for z, each in zip(self.z.tolist(), self, strict=True):
            row = {"z": z, **{name: getattr(each, name, None) for name in _COLUMNS}}
            for level in levels:
                logarithm = each.log_probability(level) if each else nan
                row[f"probability(eps={level:g})"] = exp(logarithm) if each else None
                row[f"log10_probability(eps={level:g})"] = logarithm / log(10) if each else None
            rows.append({**row, "failure": str(self.failures.get(z, ""))})
        return rows

    def to_csv(self, path: FilePath, eps: ArrayLike = ()) -> None:
        """Write a table with one row for each threshold.

        Parameters
        ----------
        path : path
            The file, which is replaced whole.
        eps : float or array_like
            The strengths for which to add columns of probabilities.

        Raises
        ------
        StorageError
            If the file cannot be written.
        """
        exports.write_csv(checks.file_path("path", path), self.rows(eps), self._comm)

    def __str__(self) -> str:
        lines = ["".join(f"{name:>16}" for name in ("z", *_COLUMNS))]
        for z, each in zip(self.z, self, strict=True):
            cells = [f"{getattr(each, name):16.6g}" for name in _COLUMNS] if each else [f"{'failed':>16}"]
            lines.append(f"{z:16.6g}" + "".join(cells))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return text_as_html(str(self))
