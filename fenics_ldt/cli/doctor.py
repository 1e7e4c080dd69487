"""fenics-ldt doctor"""

import shutil
from argparse import Namespace
from importlib import import_module, metadata

from ..errors import ModelError
from ..version import __version__
from . import codes

_INSTALL = "run scripts/with-stack, or see docs/install.md"
_REQUIRED = {
    "firedrake": ("firedrake", _INSTALL),
    "petsc4py": ("petsc4py", _INSTALL),
    "slepc4py": ("slepc4py", _INSTALL),
    "mpi4py": ("mpi4py", _INSTALL),
    "h5py": ("h5py", _INSTALL),
    "pyadjoint": ("pyadjoint-ad", "pip install pyadjoint-ad"),
    "checkpoint_schedules": ("checkpoint_schedules", "pip install checkpoint_schedules"),
}
_OPTIONAL = {
    "matplotlib": ("matplotlib", "for fenics_ldt.plot: pip install matplotlib"),
    "lxml.etree": ("lxml", "for XDMF, .pvd and .pvtu meshes: pip install lxml"),
    "netCDF4": ("netCDF4", "for Exodus meshes: pip install netCDF4"),
    "vtkmodules.vtkIOXML": ("vtk", "for ParaView files and VTK meshes: pip install vtk"),
}
_SOLVERS = ("mumps", "superlu_dist", "hypre", "ptscotch", "parmetis")
_DEVICES = {"viennacl": "aijviennacl", "cuda": "aijcusparse", "hip": "aijhipsparse", "kokkos": "aijkokkos"}


def _packages(packages: dict[str, tuple[str, str]], rows: dict[str, str], absent: str) -> bool:
    complete = True
    for module, (distribution, remedy) in packages.items():
        try:
            import_module(module)
            rows[distribution] = metadata.version(distribution)
        except Exception as error:
            rows[distribution] = f"{absent} ({error}); {remedy}"
            complete = False
    return complete


def _stack(rows: dict[str, str]) -> bool:
    from mpi4py import MPI
    from petsc4py import PETSc

    from ..seam.model import require_real_scalars
    from ..support.options import type_works

    library = MPI.Get_library_version().split(",")[0].splitlines()[0].strip("\0 ")
    rows["MPI"] = (
        f"{library}; {MPI.COMM_WORLD.size} rank(s); mpiexec {'found' if shutil.which('mpiexec') else 'missing'}"
    )
    rows["PETSc"] = f"{'.'.join(map(str, PETSc.Sys.getVersion()))}, {PETSc.ScalarType.__name__}"
    rows["solvers"] = ", ".join(f"{name} {'yes' if PETSc.Sys.hasExternalPackage(name) else 'no'}" for name in _SOLVERS)
    for vector, matrix in _DEVICES.items():
        works = type_works("vec_type", vector) and type_works("mat_type", matrix)
        rows[f"device {vector}"] = f"-ldt_vec_type {vector} -ldt_mat_type {matrix}" if works else "not in this build"
    try:
        require_real_scalars()
    except ModelError as error:
        rows["PETSc"] += f"; UNUSABLE: {error}"
        return False
    return True


def run(_: Namespace) -> int:
    rows = {"fenics_ldt": __version__}
    complete = _packages(_REQUIRED, rows, "MISSING")
    _packages(_OPTIONAL, rows, "missing, optional")
    healthy = complete and _stack(rows)
    if not complete or import_module("mpi4py.MPI").COMM_WORLD.rank == 0:
        print("\n".join(f"{name:<21} {value}" for name, value in rows.items()))
    return codes.SUCCESS if healthy else codes.FAILURE
