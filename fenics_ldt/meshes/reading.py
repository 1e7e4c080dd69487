"""Meshes with the names of their boundaries and regions."""

import tempfile
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ModelError
from ..fem.spaces import Mesh
from ..support import checks
from ..support.checks import FilePath
from ..support.failures import collective_errors, failing_together
from . import checkpoint, curving, plex
from .content import Refusal
from .preparing import Summary, prepare, refusing


class UnknownName(ModelError, KeyError):
    __str__ = ModelError.__str__


class PhysicalNames(dict):
    """Ids by name, for ds(id), dx(id) and DirichletBC."""

    def __missing__(self, name: object) -> int:
        if isinstance(name, str) and (composed := unicodedata.normalize("NFC", name)) in self:
            return self[composed]
        known = f"its names are {sorted(self)}" if self else "it has none, so name its groups or sets in the mesher"
        raise UnknownName(f"The mesh has no such physical name as {name!r}: {known}.")


def read_mesh(path: FilePath, *, comm: MPI.Comm = MPI.COMM_WORLD, **options: Any) -> Mesh:
    """Read a mesh file, with the names of its boundaries and regions.

    Elements of second order give a curved mesh. Surfaces and curves in space keep their geometry.

    Parameters
    ----------
    path : path
        A file of Gmsh (.msh, format 2.2 or 4.1), XDMF (.xdmf), VTK (.vtu, .vtk), Abaqus (.inp), Exodus (.e, .exo),
        MED (.med), Triangle or TetGen (.node), or Firedrake's `CheckpointFile` (.h5).
    comm : mpi4py.MPI.Comm
        The ranks that share the mesh.
    **options
        For `firedrake.Mesh`. `dim` is the number of coordinates, by default as many as the mesh needs. `name`
        also chooses among the meshes of a checkpoint file.

    Returns
    -------
    mesh
        A Firedrake mesh. Its dicts `boundaries` and `regions` give the ids for ``ds``, ``dx`` and
        `DirichletBC` by name. A facet or cell may have several ids.

    Raises
    ------
    ModelError
        If the file cannot be read. The message names the cause and the remedy.

    Warns
    -----
    UserWarning
        If a named set or an element is left out, or the file can be understood in two ways.
    """
    path = checks.file_path("path", path)
    if options.get("dim") not in (None, 1, 2, 3):
        raise ModelError(f"`dim` is {options['dim']!r}: pass 1, 2 or 3, the number of coordinates.")
    if path.suffix.lower() in (".h5", ".hdf5"):
        mesh, summary = _from_checkpoint(path, comm, options), Summary(str(path))
    elif path.suffix.lower() == ".cgns":
        mesh, summary = _from_cgns(path, comm, options), Summary(str(path))
    else:
        mesh, summary = _from_elements(path, comm, options)
    mesh.boundaries, mesh.regions = PhysicalNames(summary.boundaries), PhysicalNames(summary.regions)
    for note in summary.notes:
        warnings.warn(f"{path} {note}.", stacklevel=2)
    return mesh


def _from_elements(path: Path, comm: MPI.Comm, options: dict[str, Any]) -> tuple[Mesh, Summary]:
    regions: dict[int, np.ndarray] = {}
    summary, table = Summary(""), None
    with tempfile.TemporaryDirectory() as folder:
        with collective_errors(comm):
            if comm.rank == 0:
                with refusing(path):
                    summary, regions, table = prepare(path, Path(folder, "mesh.msh"), options.get("dim"))
        summary = comm.bcast(summary)
        with failing_together(comm):
            topology = plex.load(summary.source, int(summary.dimension), comm)
    if summary.has_regions:
        plex.mark_regions(topology, regions)
    topology.setName(f"{options.get('name', fd.DEFAULT_MESH_NAME)}_topology")
    mesh = fd.Mesh(topology, comm=comm, **options)
    if summary.is_curved:
        mesh = curving.curve(mesh, table)
        if tangled := curving.tangled_cells(mesh):
            summary.notes.append(
                f"has {tangled} curved cells that fold over, so integrals on them are wrong: mesh it more finely, "
                "or with `gmsh -optimize_ho`"
            )
    return mesh, summary


def _from_checkpoint(path: Path, comm: MPI.Comm, options: dict[str, Any]) -> Mesh:
    name = None
    with collective_errors(comm):
        if comm.rank == 0:
            with refusing(path):
                name = checkpoint.mesh_name(path, options.get("name"))
    name = comm.bcast(name)
    with failing_together(comm), refusing(path), fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(name, options.get("reorder"), options.get("distribution_parameters"))
    if options.get("dim") not in (None, mesh.geometric_dimension):
        raise ModelError(f"{path} has {mesh.geometric_dimension} coordinates, which `dim` cannot change: leave it out.")
    if "tolerance" in options:
        mesh.tolerance = options["tolerance"]
    return mesh


def _from_cgns(path: Path, comm: MPI.Comm, options: dict[str, Any]) -> Mesh:
    with failing_together(comm), refusing(path):
        if not PETSc.Sys.hasExternalPackage("cgns"):
            raise Refusal("is CGNS, which this build of PETSc cannot read: convert it with `gmsh -save -format msh41`")
        return fd.Mesh(str(path), comm=comm, **options)
