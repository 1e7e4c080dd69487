"""Gmsh files as people save them."""

from pathlib import Path

import firedrake as fd
import pytest

import fenics_ldt as ldt
from tests.support.approx import approx

DATA = Path(__file__).parents[1] / "data" / "gmsh"
NAMES = {"entrée d'air": 11, "side walls": 12}


def assert_is_the_plate(mesh):
    assert (mesh.boundaries, mesh.regions) == (NAMES, {"plate": 13})
    assert fd.assemble(1 * fd.ds(mesh.boundaries["side walls"], domain=mesh)) == approx(4)
    assert fd.assemble(1 * fd.dx(mesh.regions["plate"], domain=mesh)) == approx(2)


@pytest.mark.parametrize("name", ["ascii41", "ascii22", "binary41", "binary22"])
def test_formats(name):
    assert_is_the_plate(ldt.read_mesh(DATA / f"{name}.msh"))


@pytest.mark.parametrize("name", ["ascii41", "ascii22"])
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("$Comments\nmine\n$EndComments\n" + text.replace("\n", " \n\n").rstrip()).encode(),
    ],
    ids=["crlf", "byte-order mark", "utf-16", "comments and blanks"],
)
def test_text_as_editors_save_it(tmp_path, name, resave):
    path = tmp_path / "my part é.MSH"
    path.write_bytes(resave((DATA / f"{name}.msh").read_text("utf-8")))
    assert_is_the_plate(ldt.read_mesh(str(path)))


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "a.msh").write_bytes((DATA / "ascii22.msh").read_text("utf-8").encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_is_the_plate(ldt.read_mesh(tmp_path / "a.msh"))


def test_names_that_the_mesh_lacks():
    unnamed = ldt.read_mesh(DATA / "unnamed.msh")
    assert fd.assemble(1 * fd.dx(domain=unnamed)) == approx(2)
    with pytest.raises(ldt.ModelError, match="it has none"):
        unnamed.boundaries["inlet"]
    with pytest.raises(KeyError, match="side walls"):
        ldt.read_mesh(DATA / "ascii41.msh").boundaries["walls"]


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("outline.msh", None, "Physical Surface"),
        ("plate.geo", None, "geometry, not a mesh"),
        ("ascii41.msh", lambda content: content[:-40], "cut off"),
        ("binary41.msh", lambda content: content[:-40], "cut off"),
        ("binary22.msh", lambda content: content.replace(b"\n", b"\r\n"), "binary mode"),
        ("ascii41.msh", lambda content: content.replace(b"4.1 0 8", b"4 0 8"), "only 2.2 and 4.1"),
        ("ascii22.msh", lambda content: content.replace(b"$Nodes\n", b"$Nodes\nx"), "text where a number"),
        ("ascii22.msh", lambda content: b"", "not a Gmsh mesh"),
    ],
)
def test_refusals_name_the_remedy(tmp_path, name, damage, message):
    (tmp_path / name).write_bytes((damage or bytes)((DATA / name).read_bytes()))
    with pytest.raises(ldt.ModelError, match=message):
        ldt.read_mesh(tmp_path / name)
