"""Mesh files that one rank reads for all."""

from math import pi

import firedrake as fd
import pytest

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.meshes import DATA, measures, write_gmsh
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
