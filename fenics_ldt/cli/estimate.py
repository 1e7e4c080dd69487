"""fenics-ldt estimate"""

from argparse import Namespace
from itertools import product
from pathlib import Path
from typing import Any

import firedrake  # noqa: F401 (it starts PETSc with the command line's options)
from mpi4py import MPI

import fenics_ldt as ldt

from ..errors import ModelError
from ..files.exports import require_paraview
from ..questions.estimate import settings_from
from ..results.solution import require_fields
from ..support import checks
from . import codes
from .model_file import load, say, strengths_of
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


def run(options: Namespace) -> int:
    strengths = strengths_of(options)
    levels = list(dict.fromkeys(checks.finite_vector("z", options.z).tolist()))
    given: dict[str, Any] = {name: getattr(options, name) for name in _OPTIONS if getattr(options, name) is not None}
    settings_from(given)
    if options.paraview and options.out is None:
        raise ModelError("--paraview needs a folder: pass --out DIR.")
    if options.paraview:
        require_paraview(MPI.COMM_WORLD)
    (model,) = load(options)
    if options.paraview:
        require_fields(model, "--paraview", "leave it out")
    table = ldt.sweep(model, levels, output=options.out, **given) if len(levels) > 1 else None
    estimates = list(filter(None, table)) if table else [ldt.estimate(model, levels[0], output=options.out, **given)]
    say("\n\n".join(describe(each, strengths) for each in estimates))
    if options.out:
        _save(options.out, estimates, table, strengths, options.paraview)
    code = codes.SUCCESS
    for each, eps in product(estimates, strengths) if options.check else ():
        say(f"\ncheck at z = {each.z:g}, eps = {eps:g}\n{(check := each.check(eps))}")
        code = code if check else codes.DOUBTFUL
    return min(map(codes.of, table.failures.values()), default=code) if table else code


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
