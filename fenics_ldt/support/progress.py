"""Progress: a bar on a terminal, `logging` lines elsewhere, from rank 0 only."""

import logging
import math
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from mpi4py import MPI
from progress.bar import Bar

from ..errors import AccuracyWarning
from . import checks

STYLES = ("auto", "bar", "log", "quiet")
_SECONDS_BETWEEN_LINES = 10.0  # A log is kept, so it should show life without growing long.
_SECONDS_BETWEEN_BARS = 0.2  # A bar is redrawn in place, about as often as can be read.
_LEAST_FOR_FORECAST = 1e-3  # Of the work. From less, the time left is not extrapolated.

_LOGGER = "fenics_ldt"
_style = os.environ.get("FENICS_LDT_PROGRESS", "auto")


def set_progress(style: str) -> None:
    """Choose how rank 0 reports progress.

    Parameters
    ----------
    style : {"auto", "bar", "log", "quiet"}
        A bar, a line every ten seconds through the logger "fenics_ldt", or nothing. "auto" draws a bar
        on a terminal and logs elsewhere. It is the default, unless FENICS_LDT_PROGRESS names another.

    Raises
    ------
    ModelError
        If the style is none of these.
    """
    global _style
    _style = checks.one_of("style", style, STYLES)


@contextmanager
def quiet() -> Iterator[None]:
    """Report no progress inside a ``with`` block. Warnings still appear.

    Returns
    -------
    context manager
        It restores the style of `set_progress` on leaving.
    """
    before = _style
    set_progress("quiet")
    try:
        yield
    finally:
        set_progress(before)


def _speaks() -> bool:
    return _style != "quiet" and MPI.COMM_WORLD.rank == 0


def report(message: str) -> None:
    """Log a line at the level INFO, or write it to the standard error stream if the application has no handler."""
    if not _speaks():
        return
    logger = logging.getLogger(_LOGGER)
    if logger.level == logging.NOTSET:  # It would inherit WARNING from the root, and `set_progress` would do nothing.
        logger.setLevel(logging.INFO)
    if logger.handlers or logging.getLogger().handlers:
        logger.info("%s", message)
    elif logger.isEnabledFor(logging.INFO):
        print(f"{time.strftime('%H:%M:%S')} fenics_ldt: {message}", file=sys.stderr, flush=True)


class Phase:
    """One long piece of work, as a context manager."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._began = self._shown = time.monotonic()
        self._head_start: float | None = None
        self._status = ""
        self._bar: Bar | None = None
        if _speaks() and (_style == "bar" or (_style == "auto" and sys.stderr.isatty())):
            self._bar = Bar(name, max=100, width=20, file=sys.stderr, check_tty=False, hide_cursor=False)

    def __enter__(self) -> "Phase":
        return self

    def update(self, done: float, status: str) -> None:
        """`done` is the share of the work that is over."""
        now = time.monotonic()
        done = min(max(done, 0.0), 1.0) if math.isfinite(done) else 0.0
        first = self._head_start is None
        if self._head_start is None:
            self._head_start = done
        self._status = status
        pause = _SECONDS_BETWEEN_BARS if self._bar else _SECONDS_BETWEEN_LINES
        if now - self._shown < pause and not (first and self._bar):
            return
        self._shown = now
        gained = done - self._head_start
        left = (
            timedelta(seconds=round((now - self._began) * (1 - done) / gained)) if gained > _LEAST_FOR_FORECAST else "?"
        )
        if self._bar:
            self._bar.suffix = f"{status}, {left} left".replace("%", "%%")
            self._bar.goto(int(100 * done))
        else:
            report(f"{self._name}: {status}, {done:.0%} done, time left {left}")

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        ending = f"{self._status}, {'stopped' if error_type else 'done'} after {time.monotonic() - self._began:.1f} s"
        if self._bar:
            self._bar.suffix = ending.replace("%", "%%")
            self._bar.goto(self._bar.index if error_type else 100)
            self._bar.finish()
        elif self._status:
            report(f"{self._name}: {ending}")


@contextmanager
def unremarked() -> Iterator[None]:
    """For work whose progress and doubts do not concern the result."""
    with quiet(), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        yield
