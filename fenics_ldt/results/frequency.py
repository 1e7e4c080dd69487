"""What crossings and transitions share."""

from abc import ABC, abstractmethod
from math import inf

from ..support.display import table_as_html, table_as_text
from .estimate import exponential


class Frequency(ABC):
    """How often something rare happens, as a function of the noise's strength."""

    rate: float

    @abstractmethod
    def log_frequency(self, eps: float = 1.0) -> float: ...

    @abstractmethod
    def _rows(self) -> dict[str, str]: ...

    def __str__(self) -> str:
        return table_as_text(self._rows())

    def _repr_html_(self) -> str:
        return table_as_html(type(self).__name__, self._rows())

    def frequency(self, eps: float = 1.0) -> float:
        """The expected count per unit of time, at the noise strength `eps`."""
        return exponential(self.log_frequency(eps), "log_frequency")

    def mean_time(self, eps: float = 1.0) -> float:
        """The mean time until the first, at the noise strength `eps`: 1 / `frequency`."""
        return 1 / frequency if (frequency := self.frequency(eps)) else inf
