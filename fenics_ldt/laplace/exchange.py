"""Instantons on their way between ensemble groups, whose meshes may be numbered differently."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..linalg.layout import NoiseLayout
from ..linalg.transfer import Parcel
from ..models.base import Model
from .determinant.remainder import Remainder
from .minimum import Curvature, Instanton, Minimum


class Packed:
    """One rank's part of an instanton and any spectrum, which can be sent to the same rank of another group."""

    def __init__(self, layout: NoiseLayout, instanton: Instanton, curvature: Curvature | None = None) -> None:
        curvature = curvature or Curvature(np.empty(0), [], Remainder())
        self._parcel = Parcel.of(layout, [instanton.noise, *curvature.vectors])
        self._instanton, self._curvature = replace(instanton, model=None, noise=None), replace(curvature, vectors=[])

    def unpack(self, model: Model) -> Minimum:
        noise, *vectors = self._parcel.vectors(model.layout)
        return Minimum(replace(self._instanton, model=model, noise=noise), replace(self._curvature, vectors=vectors))


def pack(minima: list[Minimum], model: Model) -> list[Packed]:
    return [Packed(model.layout, each.instanton, each.curvature) for each in minima]


def from_first_group(minima: list[Minimum], model: Model, groups: MPI.Comm) -> list[Minimum]:
    """Rounding can order equal instantons differently in each group, so all take those of the first."""
    if groups.size == 1:
        return minima
    sent = groups.bcast(pack(minima, model) if groups.rank == 0 else None)
    return minima if groups.rank == 0 else [each.unpack(model) for each in sent]
