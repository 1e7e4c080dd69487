"""fenics-ldt estimate"""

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

import fenics_ldt as ldt

from ..analysis.driver import settings_from
from ..errors import Error, ModelError
from ..models.base import KINDS, Model
from ..support import checks
from ..support.failures import collective_errors
from . import codes
from .show import describe

_OPTIONS = (
    "tail",
    "determinant",
    "symmetry",
    "eigenvalues",
    "starts",
    "prefactor_tolerance",
    "max_iterations",
    "max_actions",
    "seed",
)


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


def _load_model(path: Path) -> Model:
    world = MPI.COMM_WORLD
    with collective_errors(world):
        if not path.is_file():
            raise ModelError(f"There is no file {path}: check the path, or start from `fenics-ldt example kdv`.")
        _require_readable_source(path)
    sys.path.insert(0, str(path.resolve().parent))
    try:
        model = runpy.run_path(str(path), run_name="fenics_ldt_model").get("model")
    except Error:
        raise
    except Exception as error:
        traceback.print_exc()
        if world.size > 1:
            # The user's code may have failed on this rank alone, while the others wait for it.
            sys.stderr.flush()
            world.Abort(codes.BAD_INPUT)
        raise ModelError(f"{path} failed with the {type(error).__name__} above: correct it.") from None
    if not isinstance(model, Model):
        raise ModelError(f"{path} must define `model` as {KINDS}.")
    return model


def run(options: Namespace) -> int:
    strengths = [checks.positive_number("eps", eps) for eps in options.eps or [1.0]]
    levels = list(dict.fromkeys(checks.finite_vector("z", options.z).tolist()))
    given: dict[str, Any] = {name: getattr(options, name) for name in _OPTIONS if getattr(options, name) is not None}
    settings_from(given)
    if options.paraview and options.out is None:
        raise ModelError("--paraview needs a folder: pass --out DIR.")
    speaks = MPI.COMM_WORLD.rank == 0
    warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr) if speaks else None
    if options.quiet:
        ldt.set_progress("quiet")
    model = _load_model(options.model)
    if options.paraview and isinstance(model, ldt.SDE | ldt.LimitState):
        raise ModelError("--paraview needs a model with a mesh: leave it out for an SDE or a LimitState.")
    table = ldt.sweep(model, levels, output=options.out, **given) if len(levels) > 1 else None
    estimates = list(filter(None, table)) if table else [ldt.estimate(model, levels[0], output=options.out, **given)]
    if speaks:
        print("\n\n".join(describe(each, strengths) for each in estimates), flush=True)
    if options.out:
        _save(options.out, estimates, table, strengths, options.paraview)
    return min(map(codes.of, table.failures.values()), default=codes.SUCCESS) if table else codes.SUCCESS


def _save(
    folder: Path, estimates: list[ldt.Estimate], table: ldt.Sweep | None, strengths: list[float], paraview: bool
) -> None:
    for each in estimates:
        name = f"estimate_z={each.z!r}" if table else "estimate"
        each.eps = strengths
        each.save(folder / f"{name}.h5")
        if paraview:
            each.write_paraview(folder / f"{name}.pvd")
    if table:
        table.to_csv(folder / "sweep.csv", strengths)
