"""A DMPlex of the cells' corners. It goes through PETSc's Gmsh reader, the only one that joins periodic seams."""

from itertools import combinations
from pathlib import Path

import numpy as np
import petsctools
from mpi4py import MPI
from petsc4py import PETSc

from .cells import Cells, row_ids
from .content import Content, Refusal, concatenated, damaged
from .labels import Labels
from .shapes import LINE, SHAPES


def write(path: Path, content: Content, cells: Cells, boundaries: Labels) -> None:
    """Nodes and cells keep the file's order, so the mesh is numbered as `firedrake.Mesh` would number it."""
    used = np.unique(cells.corners)
    number = np.zeros(len(content.points), dtype=np.int32)
    number[used] = np.arange(1, len(used) + 1)
    nodes = np.empty(len(used), dtype=[("number", "i4"), ("place", "f8", 3)])
    nodes["number"] = number[used]
    nodes["place"] = content.points[used]
    side = next(each for each in SHAPES[:4] if each.corners == cells.sides.shape[1])
    runs: list[tuple[int, list[int], np.ndarray]] = [(cells.shape.gmsh_type, [], cells.corners)]
    runs += [(side.gmsh_type, [tag], cells.sides[sides]) for tag, sides in boundaries.members.items()]
    runs += [(LINE.gmsh_type, [tag], edges) for tag, edges in _edge_sets(content, cells) if len(edges)]
    with path.open("wb") as file:
        file.write(b"$MeshFormat\n2.2 1 8\n%s\n$EndMeshFormat\n" % np.int32(1).tobytes())
        file.write(b"$Nodes\n%d\n%s\n$EndNodes\n" % (len(nodes), nodes.tobytes()))
        file.write(b"$Elements\n%d\n" % sum(len(corners) for _, _, corners in runs))
        for code, tags, corners in runs:
            table = np.column_stack([np.tile([1, *tags], (len(corners), 1)), number[corners]])
            file.write(np.array([code, len(corners), len(tags)], dtype="i4").tobytes() + table.astype("i4").tobytes())
        file.write(b"\n$EndElements\n")
        pairs = [(number[node], number[_original(content.periodic, node)]) for node in content.periodic]
        if lines := [b"%d %d\n" % pair for pair in pairs if all(pair)]:
            file.write(b"$Periodic\n1\n0 1 1\n%d\n%s$EndPeriodic\n" % (len(lines), b"".join(lines)))


def _original(periodic: dict[int, int], node: int) -> int:
    for _ in range(len(periodic) + 1):
        if periodic.get(node, node) == node:
            return node
        node = periodic[node]
    raise damaged("its periodic nodes copy each other in a circle")


def _edge_sets(content: Content, cells: Cells) -> list[tuple[int, np.ndarray]]:
    """Physical curves in a volume. Forms cannot use them, but programs may read the label "Edge Sets"."""
    groups = [group for group in content.groups if group.dimension == 1 and len(group.elements)]
    if cells.shape.dimension < 3 or not groups:
        return []
    ends = np.concatenate([block.nodes[:, [0, min(1, block.shape.corners - 1)]] for block in content.blocks])
    pairs = [pair for pair in combinations(range(cells.shape.corners), 2) if pair in cells.shape.nodes]
    edges = cells.corners[:, pairs].reshape(-1, 2)
    edges = edges[np.isin(edges, ends[concatenated([group.elements for group in groups])]).all(axis=1)]
    sets = []
    for group in groups:
        ids = row_ids(np.concatenate([edges, ends[group.elements]]))
        sets.append((group.id or 0, ends[group.elements][np.isin(ids[len(edges) :], ids[: len(edges)])]))
    return sets


def load(path: str, dimension: int, comm: MPI.Comm) -> PETSc.DMPlex:
    """All of it is on rank 0."""
    with petsctools.OptionsManager({"dm_plex_gmsh_spacedim": dimension}, "").inserted_options():
        return PETSc.DMPlex().createFromFile(path, comm=comm)


def check_seams(path: Path, dimension: int) -> None:
    """A trial reading, since a failure inside the parallel one would leave the other ranks waiting."""
    refusal = Refusal("has periodic seams that cannot be joined: mesh it with at least three cells across a period")
    try:
        plex = load(str(path), dimension, MPI.COMM_SELF)
    except PETSc.Error:
        raise refusal from None
    if plex.getDimension() > 1 and any(plex.getSupportSize(facet) > 2 for facet in range(*plex.getHeightStratum(1))):
        raise refusal


def mark_regions(plex: PETSc.DMPlex, regions: dict[int, np.ndarray]) -> None:
    plex.createLabel("Cell Sets")
    for tag, cells in regions.items():
        points = PETSc.IS().createGeneral(cells.astype(PETSc.IntType), comm=MPI.COMM_SELF)
        plex.getLabel("Cell Sets").setStratumIS(tag, points)
