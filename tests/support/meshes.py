"""Mesh files, and the sizes of their parts."""

from pathlib import Path

import firedrake as fd
import numpy as np

DATA = Path(__file__).parents[1] / "data" / "meshes"


def measures(mesh):
    """The size of each region, and of each boundary."""
    return tuple(
        {name: fd.assemble(1 * measure(tag, domain=mesh)) for name, tag in names.items()}
        for names, measure in ((mesh.regions, fd.dx), (mesh.boundaries, fd.ds))
    )


def centre(mesh, name):
    """The centroid of a boundary."""
    ds = fd.ds(mesh.boundaries[name], domain=mesh)
    return [fd.assemble(x * ds) / fd.assemble(1 * ds) for x in fd.SpatialCoordinate(mesh)]


def size_and_outline(mesh):
    return fd.assemble(1 * fd.dx(domain=mesh)), fd.assemble(1 * fd.ds(domain=mesh))


def write_gmsh(path, points, code, cells, version="2.2"):
    nodes = "".join(f"{index} {x} {y} {z}\n" for index, (x, y, z) in enumerate(points, 1))
    codes = np.broadcast_to(code, len(cells))
    rows = "".join(f"{index + 1} {codes[index]} 2 1 1 {cell}\n" for index, cell in enumerate(cells))
    path.write_text(
        f"$MeshFormat\n{version} 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n{nodes}$EndNodes\n"
        f"$Elements\n{len(cells)}\n{rows}$EndElements\n"
    )
    return path
