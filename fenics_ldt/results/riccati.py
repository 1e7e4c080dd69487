"""The result of `riccati`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class RiccatiResult:
    """The result of `riccati`.

    Attributes
    ----------
    prefactor, determinant : float
        As in `Estimate`.
    prefactor_error : float
        The relative error from the modes that were cut off.
    rank : int or None
        None for dense matrices, which cut off nothing.
    singularities : tuple of float
        The times of the removable singularities that were passed.
    """

    prefactor: float
    determinant: float
    prefactor_error: float
    rank: int | None
    singularities: tuple[float, ...]
    _covariance: Callable[[], np.ndarray] = field(repr=False, compare=False)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the final state's entries, given the event and over eps: a dense matrix, which all ranks must ask for."""
        return self._covariance()
