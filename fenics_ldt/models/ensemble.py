"""The groups of a Firedrake Ensemble, each with its own copy of one model."""

import json

import firedrake as fd
from mpi4py import MPI

from ..errors import ModelError
from ..support.failures import collective_errors
from .base import Model
from .fingerprint import fingerprint, same_fingerprint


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
        own = json.dumps(arguments, default=lambda value: value.tolist()), model.layout.signature(), fingerprint(model)
    (question, layout, values), *others = groups.allgather(own)
    for index, other in enumerate(others, start=1):
        if other[0] != question:
            raise ModelError(f"Groups 0 and {index} of `ensemble` pass different arguments: give all the same ones.")
        if other[1] != layout or not same_fingerprint(values, other[2]):
            raise ModelError(
                f"Groups 0 and {index} of `ensemble` have different models, so they cannot share work: build the "
                "same model on each, or leave `ensemble` out."
            )
    return groups
