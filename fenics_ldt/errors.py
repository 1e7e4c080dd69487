"""Errors and warnings. Each is raised on every rank."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Error(Exception):
    """The base of every error that fenics_ldt raises. Under MPI, each is raised on every rank."""


class ModelError(Error, ValueError):
    """The input is wrong. The message names the argument and the remedy."""


class StorageError(Error, OSError):
    """A file could not be written. Any earlier file of that name is intact."""


class ConvergenceError(Error, RuntimeError):
    """No instanton was found, or the model could not be solved.

    Parameters
    ----------
    message : str
        The cause and the remedy.
    last_iterate : optional
        Where the search ended, with its `noise`, `value` and `rate`. It is kept as an attribute.
    """

    def __init__(self, message: str, last_iterate: Any = None) -> None:
        super().__init__(message)
        self.last_iterate = last_iterate


class SolveFailure(ConvergenceError):
    """The model could not be evaluated or differentiated at one noise vector."""

    reached = float("-inf")
    """If F is a maximum over time, its value over the steps before the failure."""


class Unreachable(ModelError, ConvergenceError):
    """z lies beyond what the bounded laws allow. That is wrong input, and to a sweep one level without an instanton."""


class NoLevel(ModelError):
    """The model cannot be posed on another level. The message is a clause that says why."""


class DegenerateInstantonError(Error):
    """An eigenvalue of the projected Hessian is 1, so det(Id - A) = 0 and the prefactor does not exist.

    A continuous symmetry gives a family of instantons, or z is at a point where instantons split.

    Parameters
    ----------
    message : str
        The cause and the remedy.
    rate : float
        The rate I, which still holds: log P ~ -I / eps. It is kept as an attribute.
    eigenvalue : float
        The eigenvalue that is 1, likewise.
    """

    def __init__(self, message: str, rate: float = float("nan"), eigenvalue: float = 1.0) -> None:
        super().__init__(message)
        self.rate = rate
        self.eigenvalue = eigenvalue


class AccuracyWarning(UserWarning):
    """A result is returned, but there is a stated reason to doubt it.

    To stop at any doubt, call ``warnings.simplefilter("error", ldt.AccuracyWarning)``.
    """


def warn_accuracy(message: str) -> None:
    warn_user(message, AccuracyWarning)


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """For work that may be discarded. `repeat_warnings` issues them if it is not."""
    with warnings.catch_warnings(record=True) as held:
        warnings.simplefilter("always", AccuracyWarning)
        yield held


def repeat_warnings(held: list[warnings.WarningMessage]) -> None:
    for each in held:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
