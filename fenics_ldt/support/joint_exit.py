"""At exit, PETSc collects the world's garbage together, but only on ranks that still have a record of it.

The record goes with the last object, at a time that Python's collector picks, so one rank could wait for ever.
"""

from functools import cache

from mpi4py import MPI
from petsc4py import PETSc


@cache
def _keep_an_object() -> None:
    PETSc.Vec().create(MPI.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(MPI.COMM_WORLD)


def ensure_joint_exit(comm: MPI.Comm) -> None:
    """Collective. It acts only if `comm` has all ranks."""
    if comm.size > 1 and MPI.Comm.Compare(comm, MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT):
        _keep_an_object()
