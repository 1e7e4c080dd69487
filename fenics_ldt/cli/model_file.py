"""The user's Python file, which defines `model`."""

import json
import runpy
import sys
import traceback
import warnings
from argparse import Namespace
from importlib.util import decode_source
from pathlib import Path
from typing import Any

import firedrake  # noqa: F401 (it starts PETSc with the command line's options)
from mpi4py import MPI

from ..errors import Error, ModelError
from ..seam.model import KINDS, Model
from ..support import checks
from ..support.failures import collective_errors
from ..support.progress import set_progress
from . import codes


def say(text: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def strengths_of(options: Namespace) -> list[float]:
    return [checks.positive_number("eps", eps) for eps in options.eps or [1.0]]


def _require_readable_source(path: Path) -> None:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    # JSON's rule tells UTF-16 and UTF-32 by their marks or their zero bytes, for any text that starts in ASCII.
    if not (encoding := json.detect_encoding(content)).startswith("utf-8"):
        raise ModelError(f"{path} is encoded in {encoding[:6].upper()}, which Python cannot run: save it as UTF-8.")
    try:
        decode_source(content)
    except (SyntaxError, UnicodeDecodeError) as error:
        raise ModelError(f"{path} is not valid in its encoding ({error}): save it as UTF-8.") from None


def load(options: Namespace, *further: str) -> list[Any]:
    """The model, and the file's other names that are wanted."""
    path = options.model
    world = MPI.COMM_WORLD
    warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr) if not world.rank else None
    if options.quiet:
        set_progress("quiet")
    with collective_errors(world):
        if not path.is_file():
            raise ModelError(f"There is no file {path}: check the path, or start from `fenics-ldt example kdv`.")
        _require_readable_source(path)
    sys.path.insert(0, str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path), run_name="fenics_ldt_model")
    except Error:
        raise
    except Exception as error:
        traceback.print_exc()
        if world.size > 1:
            # The user's code may have failed on this rank alone, while the others wait for it.
            sys.stderr.flush()
            world.Abort(codes.BAD_INPUT)
        raise ModelError(f"{path} failed with the {type(error).__name__} above: correct it.") from None
    if not isinstance(names.get("model"), Model):
        raise ModelError(f"{path} must define `model` as {KINDS}.")
    for name in further:
        if name not in names:
            raise ModelError(f"{path} must define `{name}` too: see help(ldt.{options.command}).")
    return [names[name] for name in ("model", *further)]
