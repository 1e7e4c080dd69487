"""Errors and warnings. Each is raised on every rank."""

import os
import sys
import warnings
from typing import Any


class Error(Exception):
    """The base of every error that fenics_ldt raises."""


class ModelError(Error, ValueError):
    """The input is wrong. The message names the argument and the remedy."""


class StorageError(Error, OSError):
    """A file could not be written. Any earlier file of that name is intact."""


class ConvergenceError(Error, RuntimeError):
    """No instanton was found. `last_iterate` has the last `noise`, its `value` and its `rate`."""

    def __init__(self, message: str, last_iterate: Any = None) -> None:
        super().__init__(message)
        self.last_iterate = last_iterate


class SolveFailure(ConvergenceError):
    """The model could not be evaluated or differentiated at one noise vector."""


class DegenerateInstantonError(Error):
    """An eigenvalue is 1, so the prefactor does not exist. `rate` still holds."""

    def __init__(self, message: str, rate: float = float("nan"), eigenvalue: float = 1.0) -> None:
        super().__init__(message)
        self.rate = rate
        self.eigenvalue = eigenvalue


class AccuracyWarning(UserWarning):
    """A result is returned, but there is a stated reason to doubt it."""


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the caller's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
