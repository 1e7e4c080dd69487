"""Whole estimates of the Navier-Stokes demo on two ranks. Arguments choose other cases by name.

Each prints its phases, with the Riccati sweeps at the ranks that it took.
"""

import logging
import sys
import warnings
from functools import partial
from pathlib import Path

from .launching import launch

# C needs no eigenvalues, and here they take a third of the time.
SPARING = {"prefactor_tolerance": 0.05, "determinant": "riccati", "eigenvalues": 0, "starts": 1, "max_actions": 3000}
# z, cells, steps and options.
CASES = {
    "mild": (-5, 6, 16, {"prefactor_tolerance": 0.01}),
    "extreme": (-25, 6, 16, SPARING),
    "shorter_steps": (-25, 6, 32, SPARING),
    "coarser": (-25, 4, 16, SPARING),
    "coarser_with_shorter_steps": (-25, 4, 32, SPARING),
}
DEFAULT = ("mild", "extreme")

if sys.argv[1:2] != ["launched"]:
    launch(2, "-m", "benchmarks.navier_stokes", "launched", *sys.argv[1:])
    raise SystemExit

from firedrake import PETSc  # noqa: E402

import fenics_ldt as ldt  # noqa: E402

from .tools import timed  # noqa: E402

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from navier_stokes import navier_stokes  # noqa: E402


class Sweeps(logging.Handler):
    def emit(self, record):
        if "log det" in record.getMessage() or "done after" in record.getMessage():
            print(" ", record.getMessage(), flush=True)


ldt.set_progress("log")
logging.getLogger("fenics_ldt").addHandler(Sweeps())
warnings.simplefilter("ignore", ldt.AccuracyWarning)  # A missed aim shows in the error bar.
for name in sys.argv[2:] or DEFAULT:
    z, cells, steps, options = CASES[name]
    model = navier_stokes(cells, 3, steps)
    seconds, estimate = timed(partial(ldt.estimate, model, z, **options))
    PETSc.Sys.Print(
        f"z = {z}, {cells}^3 cells, {steps} steps: {seconds / 60:.1f} min, I = {estimate.rate:.6g}, "
        f"C = {estimate.prefactor:.4g} +- {estimate.prefactor_error:.1%} with the step factor "
        f"{estimate.step_factor:.4f}; eigenvalues {estimate.eigenvalues[:6].round(3)}; {estimate.counts}",
        flush=True,
    )
    del model, estimate
