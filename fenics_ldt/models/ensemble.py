"""The groups of a Firedrake Ensemble, each with its own copy of one model."""

import hashlib
import json

import firedrake as fd
from mpi4py import MPI

from ..errors import ModelError
from ..support.failures import collective_errors
from ..support.parallel import on_any_rank
from .base import Model
from .fingerprint import mismatch, take_fingerprint


def across_groups(ensemble: fd.Ensemble | None, model: Model, *arguments: object) -> MPI.Comm:
    """The communicator that links each rank of the model to its twins in the other groups.

    All groups must have the same model, numbered in any way, and the same `arguments`.
    """
    if ensemble is None:
        return MPI.COMM_SELF
    if not hasattr(ensemble, "ensemble_comm"):
        raise ModelError(f"`ensemble` must be a firedrake.Ensemble, not {type(ensemble).__name__}.")
    groups = ensemble.ensemble_comm
    with collective_errors(groups):
        if MPI.Comm.Compare(ensemble.comm, model.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ModelError(
                "The model does not live on one group of `ensemble`: build its mesh, or the SDE, with "
                "comm=ensemble.comm."
            )
        if groups.size == 1:
            return groups
        own = json.dumps(arguments, default=lambda value: value.tolist()), model.layout.signature()
        fingerprint = take_fingerprint(model, 1.0) if groups.rank == 0 else []
    (question, layout), fingerprint = groups.bcast((own, fingerprint))
    with collective_errors(groups):
        pair = f"Groups 0 and {groups.rank} of `ensemble`"
        if own[0] != question:
            raise ModelError(f"{pair} pass different arguments: give all the same ones.")
        if groups.rank and (own[1] != layout or mismatch(model, fingerprint)):
            raise ModelError(
                f"{pair} have different models, so they cannot share work: build the same model on each, or leave "
                "`ensemble` out."
            )
    return groups


def numbered_alike(model: Model, groups: MPI.Comm) -> MPI.Comm:
    """`groups` if they can exchange states as they are, and else each group by itself."""
    if groups.size == 1:
        return groups
    digest = hashlib.sha256(b"".join(each.tobytes() for each in model.numbering())).digest()
    return MPI.COMM_SELF if on_any_rank(model.comm, len(set(groups.allgather(digest))) > 1) else groups
