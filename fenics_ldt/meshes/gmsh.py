"""Gmsh files as people save them, tidied and checked for PETSc's reader. Runs on one rank."""

import codecs
import re
import struct
import unicodedata
import warnings
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ModelError

Names = dict[int, dict[str, int]]
"""Physical ids by dimension and name."""

_SECTIONS = (b"MeshFormat", b"Entities", b"Nodes", b"Elements", b"Periodic")
_SAVE_AGAIN = "save it again with `gmsh -format msh41`"


def _section(content: bytes, name: bytes) -> bytes | None:
    found = re.search(rb"(?ms)^\$" + name + rb"[ \t]*\r?\n(.*?)\$End" + name, content)
    return found[1] if found else None


def _decoded(path: Path, name: bytes) -> str:
    try:
        return unicodedata.normalize("NFC", name.decode("utf-8"))
    except UnicodeDecodeError:
        text = name.decode("cp1252", errors="replace")
        warnings.warn(f"{path} is not UTF-8, so a name was read as Windows-1252: {text!r}.", stacklevel=2)
        return text


def tidy(path: Path, copy: Path) -> Names:
    """Write the sections that PETSc needs to `copy`, and return the physical names."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    header = re.search(rb"\$MeshFormat[ \t]*(\r\n|\r|\n)\s*([\d.]+)[ \t]+([01])[ \t]+\d+", content)
    if not header:
        cause = "a Git LFS pointer: run `git lfs pull`" if content.startswith(b"version http") else None
        raise ModelError(f"{path} is {cause or f'not a Gmsh mesh, as it has no $MeshFormat: {_SAVE_AGAIN}'}.")
    version, binary = header[2].decode(), header[3] == b"1"
    if version not in ("2.2", "4.1"):
        raise ModelError(f"{path} has Gmsh's format {version}, but only 2.2 and 4.1 are read: {_SAVE_AGAIN}.")
    if binary and header[1] != b"\n":
        raise ModelError(f"{path} is binary, but its line endings were converted: copy it again in binary mode.")
    if not binary:
        content = b"\n".join(filter(None, map(bytes.strip, content.splitlines()))) + b"\n"
    if b"\n$PartitionedEntities" in content:
        raise ModelError(f"{path} is partitioned: save it whole, since Firedrake partitions meshes itself.")
    sections = {name: _section(content, name) for name in _SECTIONS}
    for name in (b"Nodes", b"Elements"):
        if sections[name] is None:
            raise ModelError(f"{path} has no complete ${name.decode()} section: it is cut off, or was never meshed.")
    copy.write_bytes(b"".join(b"$%s\n%s$End%s\n" % (name, body, name) for name, body in sections.items() if body))
    names: Names = {}
    for dimension, tag, name in re.findall(rb'(?m)^(\d)\s+(\d+)\s+"(.*)"', _section(content, b"PhysicalNames") or b""):
        names.setdefault(int(dimension), {})[_decoded(path, name)] = int(tag)
    _inspect(path, copy, _highest_entity(sections[b"Entities"], binary))
    return names


def _highest_entity(entities: bytes | None, binary: bool) -> int:
    """The dimension of the geometry, which format 4.1 lists even where it has no elements."""
    if not entities:
        return 0
    counts = struct.unpack("4Q", entities[:32]) if binary else map(int, entities.split(maxsplit=4)[:4])
    return max((dimension for dimension, count in enumerate(counts) if count), default=0)


def _inspect(path: Path, copy: Path, geometry_dimension: int) -> None:
    """A trial reading, since a failure inside the parallel one would leave the other ranks waiting."""
    try:
        plex = PETSc.DMPlex().createFromFile(str(copy), comm=MPI.COMM_SELF)
    except PETSc.Error as error:
        cause = str(error).splitlines()[-1].split("] ", 1)[-1]
        raise ModelError(f"PETSc cannot read {path} ({cause}): it may be damaged, so {_SAVE_AGAIN}.") from None
    dimension = plex.getDimension()
    if dimension < max(geometry_dimension, 1):
        kind = ("Curve", "Surface", "Volume")[max(geometry_dimension, 1) - 1]
        raise ModelError(
            f"{path} has no elements of its geometry's dimension. Gmsh saves only physical groups: add a "
            f"Physical {kind}, and mesh it with `gmsh -{max(geometry_dimension, 1)}`."
        )
    vertices = plex.getDepthStratum(0)
    coordinates = plex.getCoordinatesLocal().size
    if coordinates != (vertices[1] - vertices[0]) * plex.getCoordinateDim():
        raise ModelError(
            f"{path} has elements of second or higher order, whose curved geometry Firedrake does not read: "
            "mesh it again with `gmsh -order 1`. The function space may still have any degree."
        )
    shapes = {plex.getConeSize(cell) for cell in range(*plex.getHeightStratum(0))}
    if len(shapes) > 1 or 5 in shapes:
        raise ModelError(
            f"{path} mixes cell shapes, or has prisms or pyramids: mesh it with one shape, without Recombine."
        )
    if dimension > 1 and any(plex.getSupportSize(facet) > 2 for facet in range(*plex.getHeightStratum(1))):
        raise ModelError(f"{path} has overlapping cells, as when one is in two physical groups: keep each in one.")
    if dimension < plex.getCoordinateDim():
        warnings.warn(
            f"{path} is a {dimension}D mesh in {plex.getCoordinateDim()}D space. If it should fill that space, give "
            "its surface or volume a physical group, since Gmsh saves only those.",
            stacklevel=2,
        )
