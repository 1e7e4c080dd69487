"""Meshes in Firedrake's checkpoint files."""

from pathlib import Path

import h5py

from .content import Refusal
from .formats.common import open_hdf5, require_room


def mesh_name(path: Path, requested: str | None) -> str:
    """The mesh to load. Runs on one rank, as a failure inside the parallel reading could leave the others waiting."""
    if not h5py.is_hdf5(path):
        raise Refusal("is not an HDF5 file: save the mesh with CheckpointFile.save_mesh")
    with open_hdf5(path) as file:
        names = [name for group in file.get("topologies", {}).values() for name in group.get("firedrake_meshes", ())]
        if not names:
            raise Refusal(
                "holds no mesh of Firedrake's CheckpointFile.save_mesh: if it is the data of an XDMF file, read "
                "the .xdmf next to it"
            )
        file.visititems(lambda _, item: require_room(path, getattr(item, "shape", None) or ()))
    name = requested or (names[0] if len(names) == 1 else "firedrake_default")
    if name not in names:
        raise Refusal(f"holds the meshes {sorted(names)}: pass one of them as `name`")
    return name
