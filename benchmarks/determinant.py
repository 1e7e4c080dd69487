"""Navier-Stokes at z = -5: the prefactor's error against Hessian actions, beside the plain product.

The mesh is the demo's coarsest, so that the Riccati recursion can give the full determinant.
"""

import sys
import warnings
from pathlib import Path

import firedrake  # noqa: F401  It must be the one to start PETSc.
import numpy as np

import fenics_ldt as ldt
from fenics_ldt.prefactor.eigenvalues import scaled_hessian

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from navier_stokes import navier_stokes

Z = -5
BUDGETS = (100, 200, 400, 800)
RANKS = (64, 128, 256, 512)
COUNTS = (12, 24, 48, 96, 192, 288)

warnings.simplefilter("ignore", ldt.AccuracyWarning)  # Small budgets leave wide error bars, which are printed.
model = navier_stokes(cells=4, degree=2, steps=8)
instanton = ldt.find_instanton(model, Z)
estimates = [
    ldt.estimate(model, Z, guess=instanton, max_actions=budget, determinant="eigenvalues") for budget in BUDGETS
]
exact = ldt.riccati(estimates[0])
print(f"{model.state_size} unknowns, {model.layout.size} noise entries; Riccati: C = {exact.prefactor:.5g}")
for each in estimates:
    print(
        f"with the rest's traces: {each.counts['Hessian actions']} actions, {len(each.eigenvalues)} eigenvalues, "
        f"error {each.prefactor / exact.prefactor - 1:+.1%}, error bar {each.prefactor_error:.1%}",
        flush=True,
    )
for rank in RANKS:
    cut = ldt.riccati(estimates[0], rank=rank)
    print(
        f"Riccati at rank {rank}: error {cut.prefactor / exact.prefactor - 1:+.2%}, error bar {cut.prefactor_error:.2%}"
    )
with instanton.at_instanton("benchmark") as point:
    spectrum = scaled_hessian(point, instanton.multiplier, seed=0)
    for count in COUNTS:
        spectrum.grow(count)
        error = np.sqrt(exact.determinant / np.prod(1 - spectrum.values)) - 1
        print(f"plain product: {spectrum.actions} actions, {count} eigenvalues, error {error:+.1%}", flush=True)
