"""How exactly iterative solvers need to work for the question that is being answered."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Accuracy(NamedTuple):
    """Relative errors of solutions."""

    solves: float = 1e-10
    """Of states and adjoints. By default differences of F and Taylor tests still have digits to show."""
    hessians: float = 1e-10
    """Of the tangents and adjoints within a Hessian action."""


_EXACT = Accuracy()
_present = ContextVar("accuracy", default=_EXACT)


def accuracy() -> Accuracy:
    return _present.get()


@contextmanager
def solving_to(solves: float, hessians: float | None = None) -> Iterator[None]:
    token = _present.set(Accuracy(solves, hessians or solves))
    try:
        yield
    finally:
        _present.reset(token)
