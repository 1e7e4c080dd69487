"""Instantons on their way between ensemble groups, whose meshes may be numbered differently."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..linalg.layout import NoiseLayout
from ..linalg.transfer import Parcel
from ..seam.model import Model
from .minimum import Curvature, Instanton, Minimum
from .remainder import Remainder


class Packed:
    """One rank's part of an instanton and any spectrum, which can be sent to the same rank of another group."""

    def __init__(self, layout: NoiseLayout, found: Instanton | Minimum) -> None:
        minimum = found if isinstance(found, Minimum) else Minimum(found, Curvature(np.empty(0), [], Remainder()))
        curvature = minimum.curvature
        self._minimum = without_vectors(minimum)
        self._parcel = Parcel.of(layout, [minimum.instanton.noise, *curvature.vectors, *curvature.excluded])

    def unpack(self, model: Model) -> Minimum:
        minimum = self._minimum
        (noise, *vectors) = self._parcel.vectors(model.layout)
        count = len(minimum.curvature.values)
        curvature = replace(minimum.curvature, vectors=vectors[:count], excluded=vectors[count:])
        return replace(minimum, instanton=replace(minimum.instanton, model=model, noise=noise), curvature=curvature)


def without_vectors(minimum: Minimum) -> Minimum:
    instanton = replace(minimum.instanton, model=None, noise=None)
    return replace(minimum, instanton=instanton, curvature=replace(minimum.curvature, vectors=[], excluded=[]))


def pack(minima: list[Minimum], model: Model) -> list[Packed]:
    return [Packed(model.layout, each) for each in minima]


def from_first_group(minima: list[Minimum], model: Model, groups: MPI.Comm) -> list[Minimum]:
    """Rounding can order equal instantons differently in each group, so all take those of the first."""
    if groups.size == 1:
        return minima
    sent = groups.bcast(pack(minima, model) if groups.rank == 0 else None)
    return minima if groups.rank == 0 else [each.unpack(model) for each in sent]
