"""Compiling C without Firedrake's compiler and cache."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from ..errors import Error
from .failures import collective_errors


def load(source: str, flags: Sequence[str], comm: MPI.Comm) -> ctypes.CDLL:
    """Rank 0 compiles, and sends the library to the others, which may share no folder with it."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "library.so")
        content = b""
        with collective_errors(comm):
            if comm.rank == 0:
                content = _compiled(source, flags, library)
        library.write_bytes(comm.bcast(content))
        return ctypes.CDLL(str(library))


def _compiled(source: str, flags: Sequence[str], library: Path) -> bytes:
    command = [*shlex.split(os.environ.get("CC") or "mpicc"), "-O3", "-shared", "-fPIC", *flags, "-x", "c", "-"]
    try:
        subprocess.run([*command, "-o", library, "-lm"], input=source, text=True, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", None) or error
        raise Error(f"{command[0]} could not compile the model: set CC to a C compiler. {cause}") from None
    return library.read_bytes()
