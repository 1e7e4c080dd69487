"""Child processes, with or without mpiexec."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": str(ROOT),
    # Eight ranks must fit on two cores, under Open MPI 4 and 5.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def command(arguments, ranks=1, timeout=600):
    launcher = ["timeout", "-k", "10", str(timeout), "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, timeout=600, code=0, cwd=ROOT):
    """Run Python, and require this exit code unless it is None."""
    result = subprocess.run(
        command(arguments, ranks, timeout),
        env=ENVIRONMENT,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout + 20,
    )
    assert code is None or result.returncode == code, result.stdout + result.stderr
    return result
