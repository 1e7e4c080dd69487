"""Runs Python in other processes. It must not import MPI, from which no mpiexec can be started."""

import subprocess
import sys


def launch(ranks: int, *arguments: str, seconds: int = 14_400, **options) -> str:
    """What Python prints with these arguments."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = ["timeout", "--foreground", "-k", "10", str(seconds), *launcher, sys.executable, *arguments]
    return subprocess.run(command, check=True, text=True, **options).stdout
