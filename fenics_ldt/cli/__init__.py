"""The command `fenics-ldt`."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from ..errors import Error
from ..version import __version__
from . import codes, example

_NEGATIVE_NUMBER = re.compile(r"-(\d|\.\d|inf$|nan$)")
_EPILOG = """Options with one dash and a name, such as -log_view or -ldt_ksp_type cg, go to PETSc.
Exit codes: 0 success, 1 other failure, 2 bad input, 3 no convergence, 4 degenerate instanton,
5 a file could not be written, 6 the check objects or the probability is doubtful."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fenics-ldt", description="Extreme-event probabilities for stochastic PDEs.", epilog=_EPILOG
    )
    parser.add_argument("--version", action="version", version=f"fenics_ldt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    probability = commands.add_parser("probability", help="a tail probability with its interval", epilog=_EPILOG)
    probability.add_argument("--z", type=float, required=True, help="the level")
    probability.add_argument("--eps", type=float, help="the noise's strength (default: 1)")
    probability.add_argument("--tolerance", type=float, metavar="TOL", help="relative, at 95 %% (default: 0.1)")
    probability.add_argument("--tail", choices=("upper", "lower"), help="(default: the rare side)")
    probability.add_argument("--unsolved", choices=("unknown", "fails"), help="what an input with no solution means")
    probability.add_argument("--no-refine", dest="refine", action="store_false", help="P of the discrete model")
    probability.add_argument("--max-solves", type=int, metavar="N", help="after which it returns what it has")
    probability.add_argument("--seed", type=int, help="(default: 0)")

    estimate = commands.add_parser("estimate", help="estimate tail probabilities", epilog=_EPILOG)
    estimate.add_argument("model", type=Path, metavar="MODEL.py", help="a Python file that defines `model`")
    estimate.add_argument("--z", type=float, nargs="+", action="extend", required=True, help="one or more thresholds")
    estimate.add_argument("--tail", choices=("upper", "lower"), help="(default: the side without the noise-free value)")
    estimate.add_argument("--out", type=Path, metavar="DIR", help="folder for results; a killed run goes on from it")
    estimate.add_argument("--eigenvalues", type=int, metavar="M", help="their count (default: until C settles)")
    estimate.add_argument("--starts", type=int, metavar="N", help="1 is the fastest search; more adds random starts")
    estimate.add_argument("--determinant", choices=("auto", "riccati", "eigenvalues"), help="the route to C")
    estimate.add_argument("--symmetry", action="store_true", help="integrate along a family of instantons")
    estimate.add_argument("--prefactor-tolerance", type=float, metavar="TOL", help="relative (default: 1e-3)")
    estimate.add_argument("--max-iterations", type=int, metavar="N", help="for the instanton (default: 300)")
    estimate.add_argument("--max-actions", type=int, metavar="N", help="for the prefactor (default: 600)")
    estimate.add_argument("--seed", type=int, help="of starts and probes (default: 0)")
    estimate.add_argument("--check", action="store_true", help="also test whether to trust P at each --eps")
    estimate.add_argument("--paraview", action="store_true", help="also write the instanton to DIR as .pvd")
    estimate.add_argument("--quiet", action="store_true", help="report no progress")

    crossings = commands.add_parser("crossings", help="how often a stationary process crosses z", epilog=_EPILOG)
    crossings.add_argument("--z", type=float, required=True, help="the level")
    transition = commands.add_parser("transition", help="how often the model switches to `towards`", epilog=_EPILOG)
    design = commands.add_parser("design", help="minimise `cost` over `variables` under a limit on P", epilog=_EPILOG)
    design.add_argument("--z", type=float, required=True, help="the level")
    design.add_argument("--probability", type=float, required=True, metavar="P", help="the limit")
    design.add_argument("--tail", choices=("upper", "lower"), help="the side of z that is failure")
    design.add_argument("--eps", type=float, default=1.0, help="the noise's strength (default: 1)")
    design.add_argument("--verify", action="store_true", help="correct the design by a sampled probability")
    further = {probability: "", crossings: "", transition: " and `towards`", design: ", `cost` and `variables`"}
    for each, names in further.items():
        each.add_argument("model", type=Path, metavar="MODEL.py", help=f"a Python file that defines `model`{names}")
        each.add_argument("--quiet", action="store_true", help="report no progress")
    for each in (probability, crossings, design):
        each.add_argument("--out", type=Path, metavar="DIR", help="folder for results; a killed run goes on from it")

    show = commands.add_parser("show", help="print saved results")
    show.add_argument("result", type=Path, metavar="RESULT", help="a saved result, or the folder given as --out")
    show.add_argument("--json", action="store_true", help="print JSON")
    for each in (estimate, crossings, transition, show):
        each.add_argument("--eps", type=float, nargs="+", action="extend", help="noise strengths for probabilities")

    starter = commands.add_parser("example", help="write out a starter model")
    starter.add_argument("name", choices=example.names())
    starter.add_argument("--out", type=Path, metavar="FILE", help="where to write it (default: NAME.py)")

    commands.add_parser("doctor", help="report versions, solvers, MPI and device types")
    return parser


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Ours and PETSc's. A PETSc option takes the next word, unless that is an option or a model file."""
    own: list[str] = []
    petsc: list[str] = []
    awaits_value = False
    for word in arguments:
        is_number = bool(_NEGATIVE_NUMBER.match(word))
        is_option = word.startswith("-") and not is_number
        if is_option and not word.startswith("--") and word != "-h":
            petsc.append(word)
            awaits_value = True
            continue
        is_ours = is_option or word.endswith(".py") or not own
        if awaits_value and not is_ours:
            petsc.append(word)
        else:
            own.append(f" {word}" if is_number else word)  # Else argparse takes -1e-3 for an option.
        awaits_value = False
    return own, petsc


def main(arguments: Sequence[str] | None = None) -> int:
    own, petsc = split_arguments(sys.argv[1:] if arguments is None else arguments)
    options = _parser().parse_args(own)
    # Firedrake starts PETSc from sys.argv.
    before = sys.argv
    sys.argv = [sys.argv[0], *petsc]
    try:
        return import_module(f".{options.command}", __package__).run(options)
    except Error as error:
        # Our errors are raised on every rank, so one is enough to report them.
        if "mpi4py.MPI" not in sys.modules or sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0:
            print(f"fenics-ldt: {type(error).__name__}: {error}", file=sys.stderr)
        return codes.of(error)
    except ModuleNotFoundError as error:
        print(f"fenics-ldt: {error}. Run `fenics-ldt doctor` to see what is missing.", file=sys.stderr)
        return codes.FAILURE
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return codes.FAILURE
    finally:
        sys.argv = before
