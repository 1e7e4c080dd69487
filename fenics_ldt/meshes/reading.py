"""Meshes with Gmsh's physical names."""

import tempfile
import unicodedata
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ..errors import ModelError
from ..fem.spaces import Mesh
from ..fem.validation import markers
from ..support import checks
from ..support.checks import FilePath
from ..support.failures import collective_errors
from . import gmsh


class UnknownName(ModelError, KeyError):
    __str__ = ModelError.__str__


class PhysicalNames(dict):
    """Ids by name, for ds(id), dx(id) and DirichletBC."""

    def __missing__(self, name: Any) -> int:
        if isinstance(name, str) and (composed := unicodedata.normalize("NFC", name)) in self:
            return self[composed]
        known = f"its names are {sorted(self)}" if self else "it has none, so name its physical groups in Gmsh"
        raise UnknownName(f"The mesh has no such physical name as {name!r}: {known}.")


def read_mesh(path: FilePath, *, comm: MPI.Comm = MPI.COMM_WORLD, **options: Any) -> Mesh:
    """Read a mesh file, with the names of its boundaries and regions.

    Parameters
    ----------
    path : path
        A Gmsh file in format 2.2 or 4.1, ASCII or binary.
    comm : mpi4py.MPI.Comm
        The ranks that share the mesh.
    **options
        For `firedrake.Mesh`.

    Returns
    -------
    mesh
        A Firedrake mesh. Its dicts `boundaries` and `regions` give the ids for ``ds``, ``dx`` and
        `DirichletBC` by name.

    Raises
    ------
    ModelError
        If the file cannot be read. The message names the cause and the remedy.
    """
    path = checks.file_path("path", path)
    names: gmsh.Names = {}
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "mesh.msh") if path.suffix.lower() == ".msh" else path
        with collective_errors(comm):
            if comm.rank == 0:
                names = _prepare(path, source)
        mesh = fd.Mesh(comm.bcast(str(source)), comm=comm, **options)
    names, dimension = comm.bcast(names), mesh.topological_dimension
    mesh.boundaries, mesh.regions = (PhysicalNames(names.get(dimension - drop, {})) for drop in (1, 0))
    for groups, on_facets in ((mesh.boundaries, True), (mesh.regions, False)):
        present = markers(mesh, on_facets)
        for name in (name for name, tag in groups.items() if tag not in present):
            raise ModelError(
                f"In {path}, the physical group {name!r} has no elements of its own: it is empty, lies inside "
                "another group, or the mesh was saved in format 2.2 with Mesh.SaveAll. Save it in format 4.1, "
                "with each entity in one group."
            )
    return mesh


def _prepare(path: Path, source: Path) -> gmsh.Names:
    if path.suffix.lower() == ".geo":
        raise ModelError(f"{path} is a geometry, not a mesh: mesh it with `gmsh -2` or `gmsh -3` first.")
    if path.suffix.lower() not in (".msh", ".e", ".exo", ".cgns", ".node", ".h5", ".hdf5"):
        raise ModelError(f"{path} has no ending that Firedrake reads: save it from Gmsh as .msh.")
    try:
        path.open("rb").close()
        return {} if source is path else gmsh.tidy(path, source)
    except OSError as error:
        raise ModelError(f"Cannot read the mesh {path}: {error.strerror}. Check the path.") from None
