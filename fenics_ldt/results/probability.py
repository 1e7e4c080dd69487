"""The result of `probability`."""

from dataclasses import dataclass, field
from math import exp
from typing import ClassVar

import numpy as np
from mpi4py import MPI

from ..files import archive
from ..linalg.layout import NoiseLayout
from ..sampling.interval import CONFIDENCE
from ..support import checks
from ..support.checks import FilePath
from ..support.display import in_figures, table_as_html, table_as_text
from . import result_file
from .estimate import Estimate

KIND = "probability"
ENTRIES = (
    "z",
    "eps",
    "tail",
    "log_probability",
    "log_interval",
    "errors",
    "method",
    "solves",
    "counts",
    "history",
    "uncovered",
    "levels",
    "is_coarse",
)
"""The names in a file, beside "estimate"."""


@dataclass(frozen=True, repr=False)
class Probability:
    """The result of `probability`.

    Attributes
    ----------
    z, eps, tail
        The event, and the strength of the noise.
    log_probability : float
        The logarithm of `probability`. It cannot underflow.
    log_interval : tuple of float
        Likewise of `interval`.
    errors : dict
        Half the interval's width from each source alone, as a share of P: "sampling", and "mesh" and "time step" where
        they were refined. These add in quadrature. It has "unsolved" too if noises without a solution widen it.
    method : str
        "lines" or "subset simulation".
    solves : int
        The forward solves that it took, with those of the search and of all levels.
    counts : dict
        The same, with the search's gradients and Hessian actions.
    history : numpy.ndarray
        Rows along the way: the solves so far, log P, and the logs of the interval then.
    uncovered : tuple of str
        The sources of error that the interval leaves out: "mesh" or "time step", if it was not refined.
    levels : dict
        For "mesh" and "time step", log P on each level that was solved, by its name.
    is_coarse : bool
        Whether the model was large, and so was sampled with a degree less.
    estimate : Estimate or None
        The instantons that guided it, if there are any. If it `is_coarse`, they are of that level, at a z that
        is shifted to match.
    """

    z: float
    eps: float
    tail: str
    log_probability: float
    log_interval: tuple[float, float]
    errors: dict[str, float]
    method: str
    solves: int
    counts: dict[str, int]
    history: np.ndarray = field(compare=False)
    uncovered: tuple[str, ...]
    levels: dict[str, dict[str, float]]
    is_coarse: bool
    estimate: Estimate | None = field(compare=False)

    _comm: MPI.Comm = field(compare=False)
    confidence: ClassVar[float] = CONFIDENCE

    @property
    def probability(self) -> float:
        """Of the event."""
        return exp(self.log_probability)

    @property
    def interval(self) -> tuple[float, float]:
        """At 95 %."""
        return exp(self.log_interval[0]), exp(self.log_interval[1])

    def _rows(self) -> dict[str, str]:
        low, high = map(in_figures, self.log_interval)
        rows = {
            "event": f"F {'>=' if self.tail == 'upper' else '<='} {self.z:.8g}"
            + f" at eps = {self.eps:g}" * (self.eps != 1),
            "probability": in_figures(self.log_probability),
            "interval": f"{low} to {high}, at 95 %",
            "errors": ", ".join(f"{name} {100 * error:.2g} %" for name, error in self.errors.items()),
            "method": f"{self.method}, with {self.solves} solves",
        }
        for source, logs in self.levels.items():
            rows[source] = ", ".join(
                f"{in_figures(log)} {'' if name == 'as posed' else 'with '}{name}" for name, log in logs.items()
            )
        if self.uncovered:
            rows["not covered"] = (
                f"the {' and the '.join(self.uncovered)}, which stay{'s' * (len(self.uncovered) == 1)} as posed"
            )
        return rows

    def __str__(self) -> str:
        return table_as_text(self._rows())

    def _repr_html_(self) -> str:
        return table_as_html("Probability", self._rows())

    def __repr__(self) -> str:
        return f"Probability(z={self.z:.6g}, probability={in_figures(self.log_probability)})"

    def save(self, path: FilePath) -> None:
        """Write an HDF5 file, with any `estimate`, which `load` reads on any number of ranks.

        Parameters
        ----------
        path : path
            The file, which is replaced whole.

        Raises
        ------
        StorageError
            If it cannot be written. An earlier file of that name stays intact.
        """
        path = checks.file_path("path", path)
        record, vectors = self.estimate.content() if self.estimate else (None, {})
        layout = self.estimate.model_for("save").layout if self.estimate else NoiseLayout(self._comm, [])
        numbers = {name: getattr(self, name) for name in ENTRIES}
        header = {**numbers, "versions": result_file.library_versions(), "estimate": record}
        archive.write(path, KIND, header, layout, vectors, version=3)
