"""2D reaction-diffusion with 100,000 unknowns: a whole estimate with default options, against release 0.1."""

import os
import subprocess
import tempfile
from pathlib import Path

from .launching import launch

RELEASE = "0.1"
COMMIT = "a010764"
ROOT = Path(__file__).parents[1]
# Both trees have this model in their benchmarks. A small one first compiles the kernels.
PROGRAM = """
import time, firedrake, fenics_ldt as ldt
from benchmarks.tools import reaction_diffusion
ldt.estimate(reaction_diffusion(400, 20), 1.5)
model = reaction_diffusion(100_000, 20)
began = time.process_time()
estimate = ldt.estimate(model, 1.5)
firedrake.PETSc.Sys.Print(time.process_time() - began, estimate.rate, estimate.prefactor)
"""


def measure(tree: Path, ranks: int) -> list[float]:
    environment = {**os.environ, "PYTHONPATH": str(tree)}
    return list(
        map(float, launch(ranks, "-c", PROGRAM, cwd=tree, env=environment, stdout=subprocess.PIPE).split()[-3:])
    )


with tempfile.TemporaryDirectory() as folder:
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        print(f"Skipped: this needs a git checkout whose history has release {RELEASE}.")
        raise SystemExit
    subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
    for ranks in (1, 2):
        then, *old = measure(Path(folder), ranks)
        now, *new = measure(ROOT, ranks)
        print(
            f"{ranks} rank(s): {now:.0f} s, {now / then:.2f} of release {RELEASE}'s {then:.0f} s; "
            f"I = {new[0]:.6g} and {old[0]:.6g}, C = {new[1]:.5g} and {old[1]:.5g}",
            flush=True,
        )
