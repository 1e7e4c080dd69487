"""Mesh files that one rank reads for all."""

import sys
from math import pi

import firedrake as fd
import meshio
import pytest

import fenics_ldt as ldt
from fenics_ldt.files.exports import require_paraview
from tests.support.approx import approx
from tests.support.meshes import DATA, measures, size_and_outline, write_gmsh
from tests.support.ranks import WORLD, case


@case(ranks=4)
def mesh_files(folder):
    if WORLD.rank == 0:
        points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0.5, 0.15, 0), (0.5, 0.5, 0), (0, 0.5, 0)]
        write_gmsh(folder / "one cell.msh", points, 9, ["1 2 3 4 5 6"])
    assert fd.assemble(1 * fd.dx(1, domain=ldt.read_mesh(folder / "one cell.msh"))) == approx(0.4)
    assert measures(ldt.read_mesh(DATA / "overlap22.msh")) == (
        approx({"all": 3, "right": 2}),
        approx({"rim": 8, "floor": 3}),
    )
    disc = ldt.read_mesh(DATA / "disc.med")
    assert measures(disc) == (approx({"body": pi}, rel=1e-3), approx({"skin": 2 * pi}, rel=1e-3))
    with fd.CheckpointFile(str(folder / "disc.h5"), "w") as file:
        file.save_mesh(disc)
    assert fd.assemble(1 * fd.dx(domain=ldt.read_mesh(folder / "disc.h5"))) == approx(pi, rel=1e-3)
    with pytest.raises(ldt.ModelError, match="prism"):
        ldt.read_mesh(DATA / "can_prisms.msh")
    assert measures(ldt.read_mesh(DATA / "periodic.msh")) == (approx({"body": 1}), approx({"skin": 2}))
    return []


@case(ranks=4)
def parallel_output_and_tag_files(folder):
    field = fd.Function(fd.FunctionSpace(fd.RectangleMesh(4, 4, 3, 1), "CG", 1), name="u")
    fd.VTKFile(str(folder / "plate.pvd")).write(field)
    if WORLD.rank == 0:
        floor = meshio.Mesh([(0, 0), (0.75, 0), (1.5, 0)], [("line", [[0, 1], [1, 2]])], cell_data={"f": [[5, 5]]})
        floor.write(folder / "facets.xdmf")
    WORLD.barrier()
    mesh = ldt.read_mesh(folder / "plate.pvd", facet_tags=folder / "facets.xdmf", merge_nodes=True)
    assert size_and_outline(mesh) == approx((3, 8))
    assert measures(mesh)[1] == approx({"f=5": 1.5})
    with pytest.raises(ldt.ModelError, match=r"facets\.xdmf has no integer array or set on cells"):
        ldt.read_mesh(folder / "plate.pvd", cell_tags=folder / "facets.xdmf")
    return []


@case(ranks=4)
def a_package_that_one_rank_lacks(folder):
    with pytest.MonkeyPatch.context() as patch:
        if WORLD.rank == WORLD.size - 1:
            patch.setitem(sys.modules, "vtkmodules.vtkCommonDataModel", None)
        with pytest.raises(ldt.ModelError, match="pip install vtk"):
            require_paraview(WORLD)
    return []
