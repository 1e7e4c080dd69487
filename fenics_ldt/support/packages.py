"""Packages that only some features need. Ask for them before the work whose result they write."""

from importlib import import_module

from mpi4py import MPI

from ..errors import ModelError
from .failures import collective_errors


def require(module: str, distribution: str, purpose: str, comm: MPI.Comm) -> None:
    """Raise on every rank if any cannot import the module. `purpose` is the plural subject of the message."""
    with collective_errors(comm):
        try:
            import_module(module)
        except ImportError as error:
            raise ModelError(
                f"{purpose} need the {distribution} package, which is missing ({error}): pip install {distribution}."
            ) from None
