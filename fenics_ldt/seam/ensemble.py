"""The groups of a Firedrake Ensemble, each with its own copy of one model."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from math import isclose

import firedrake as fd
from mpi4py import MPI

from ..errors import ModelError
from ..support.failures import collective_errors, failing_together
from ..support.parallel import on_any_rank
from .defaults import discretisation_of
from .fingerprint import mismatch, take_fingerprint
from .model import Model

_SAME = 1e-6  # Relative. The groups' instantons agree to the search's tolerance.


def groups_of(ensemble: fd.Ensemble | None) -> MPI.Comm:
    """The communicator that links each rank to its twins in the other groups."""
    if ensemble is None:
        return MPI.COMM_SELF
    if not hasattr(ensemble, "ensemble_comm"):
        raise ModelError(f"`ensemble` must be a firedrake.Ensemble, not {type(ensemble).__name__}.")
    return ensemble.ensemble_comm


def across_groups(ensemble: fd.Ensemble | None, model: Model, *arguments: object) -> MPI.Comm:
    """`groups_of`, once they have shown the same model, numbered in any way, and the same `arguments`."""
    groups = groups_of(ensemble)
    if ensemble is None:
        return groups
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


class Teamwork:
    """Blocks in which the groups repeat the same work, and share out single tasks of it.

    A group may fail, or take another way for its rounding or its memory. So they meet before each task and at the
    block's end, always in the same collective. Once they differ, each goes on alone.
    """

    def __init__(self, model: Model, groups: MPI.Comm = MPI.COMM_SELF) -> None:
        self._groups = groups
        self._own_group = model.comm if groups.size > 1 else MPI.COMM_SELF
        self._can_share = groups.size > 1 and _are_numbered_alike(model, groups)
        self._is_together = False

    @contextmanager
    def block(self) -> Iterator[None]:
        """An error in it reaches all groups."""
        self._is_together = self._can_share
        with collective_errors(self._groups):
            try:
                # Each rank meets only its own twins, so the ranks of a group must agree first.
                with failing_together(self._own_group):
                    yield
            finally:
                self._meet(None, 0.0)
                self._is_together = False

    def _meet(self, name: str | None, mark: float) -> None:
        if self._is_together:
            tasks = self._groups.allgather((name, mark))
            first_name, first_mark = tasks[0]
            self._is_together = all(each == first_name and isclose(x, first_mark, rel_tol=_SAME) for each, x in tasks)

    @contextmanager
    def task(self, name: str, mark: float) -> Iterator[MPI.Comm]:
        """The groups, if all have come to the task with this name and about this number, and else this one alone."""
        self._meet(name, mark)
        groups = self._groups if self._is_together else MPI.COMM_SELF
        with failing_together(groups):
            yield groups


def _are_numbered_alike(model: Model, groups: MPI.Comm) -> bool:
    """Whether they can exchange states as they are."""
    digest = hashlib.sha256(b"".join(each.tobytes() for each in discretisation_of(model).numbering())).digest()
    return not on_any_rank(model.comm, len(set(groups.allgather(digest))) > 1)
