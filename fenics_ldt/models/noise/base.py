"""What every kind of noise provides."""

from abc import ABC, abstractmethod
from typing import Any

from ...adjoint.forcing import Forcing


class Noise(ABC):
    """A Gaussian load on the test functions: sum_j noise_j(v) xi_j, with xi standard normal."""

    @abstractmethod
    def expressions(self) -> list[Any]:
        """The forms, expressions and Constants that the noise is made from."""

    @abstractmethod
    def bind(self, space: Any) -> Forcing:
        """The map from xi to a load vector of `space`, for the expressions' present values."""
