"""Eigenpairs in a restart folder. Each batch is a file of its own, so no vector is written twice."""

import uuid
from itertools import count

import numpy as np
from petsc4py import PETSc

from ..files.journal import Journal
from ..linalg.spectrum import Spectrum


class SavedPairs:
    """A chain of files. Each names its parent, since two jobs in one folder may find different bases."""

    def __init__(self, journal: Journal, name: str) -> None:
        self._journal = journal
        self._name = name
        self._vectors: list[PETSc.Vec] = []
        self._batches = 0
        self._token = None

    def _entry(self, batch: int) -> str:
        return f"{self._name}-batch-{batch}" if batch else self._name

    def restore(self, spectrum: Spectrum) -> int:
        """Give `spectrum` the saved pairs, if any, and return the Hessian actions that their last batch took."""
        cost = 0
        for batch in count():
            saved = self._journal.read(self._entry(batch), "vectors")
            if saved is None or saved.get("parent") != self._token:
                break
            known = self._vectors + saved["vectors"]
            self._vectors = [known[index] for index in saved.get("order", range(len(known)))]
            self._batches = batch + 1
            self._token = saved.get("token", "")
            cost = saved["last_batch_actions"]
            spectrum.values = np.array(saved["values"])
            spectrum.vectors = self._vectors
            spectrum.actions = saved["actions"]
        return cost

    def add_batch(self, spectrum: Spectrum, cost: int) -> None:
        """Write the pairs that `spectrum` has gained, at the cost of so many Hessian actions."""
        if self._journal.folder is None:
            return
        old = set(map(id, self._vectors))
        new = [vector for vector in spectrum.vectors if id(vector) not in old]
        places = {id(vector): index for index, vector in enumerate(self._vectors + new)}
        token = spectrum.layout.comm.bcast(uuid.uuid4().hex)
        record = {"values": spectrum.values, "actions": spectrum.actions, "last_batch_actions": cost}
        record.update(order=[places[id(vector)] for vector in spectrum.vectors], parent=self._token, token=token)
        if self._journal.write(self._entry(self._batches), record, {"vectors": new}):
            self._vectors = spectrum.vectors
            self._batches = self._batches + 1
            self._token = token
