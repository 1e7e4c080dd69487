"""XDMF files with references and includes, and tags in files of their own."""

import h5py
import meshio
import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.meshes import centre, measures, size_and_outline, write_gmsh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POINTS = np.array([(0.0, 0), (3, 0), (3, 1), (0, 1)])
CELLS = np.array([(0, 1, 2), (0, 2, 3)])


def item(values, kind="Int"):
    size = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{size}" NumberType="{kind}">{" ".join(map(str, np.ravel(values)))}</DataItem>'


def geometry(points=POINTS):
    return f'<Geometry GeometryType="XY">{item(points, "Float")}</Geometry>'


def topology(rows=CELLS, kind="Triangle"):
    return f'<Topology TopologyType="{kind}">{item(rows)}</Topology>'


def attribute(name, values, kind="Int"):
    return f'<Attribute Name="{name}" Center="Cell">{item(values, kind)}</Attribute>'


def include(pointer, href=""):
    return f'<xi:include href="{href}" xpointer="{pointer}"/>'


def write(path, *grids, prologue="", before=""):
    body = before + "".join(f"<Grid>{each}</Grid>" if not each.startswith("<Grid") else each for each in grids)
    path.write_text(f'{prologue}<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>{body}</Domain></Xdmf>')
    return path


MESH = topology() + geometry()
FLOOR = topology([(0, 1), (1, 2)], "PolyLine")
SHARED_NODES = include("xpointer(/Xdmf/Domain/Grid/Geometry)")


@pytest.mark.parametrize(
    "pointer",
    [
        include("xpointer(/Xdmf/Domain/Grid[1]/*[self::Topology or self::Geometry])"),
        include("element(/1/1/1/1)") + include("element(/1/1/1/2)"),
        '<Topology Reference="XML">/Xdmf/Domain/Grid/Topology</Topology><Geometry Reference="//Grid[1]/Geometry"/>',
    ],
)
def test_a_grid_points_past_the_facets_at_the_cells(tmp_path, pointer):
    """The file has as many facets as cells, so only the pointer tells where the last array lies."""
    steps = f"<Grid>{pointer}{attribute('k', [5, 6])}</Grid><Grid>{pointer}{attribute('k', [7, 8])}</Grid>"
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid>'
    path = write(tmp_path / "a.xdmf", MESH, SHARED_NODES + FLOOR + attribute("ft", [1, 2], "Float"), series)
    assert measures(ldt.read_mesh(path)) == (approx({"k=5": 1.5, "k=6": 1.5}), approx({"ft=1": 3, "ft=2": 1}))


def test_includes_of_other_files_with_entities_and_slabs(tmp_path):
    (tmp_path / "sub").mkdir()
    with h5py.File(tmp_path / "sub" / "heavy.h5", "w") as file:
        file["table"] = np.column_stack([np.arange(4), POINTS])
    table = '<DataItem Format="HDF" Dimensions="4 3">&heavy;:/table</DataItem>'
    slab = f'<DataItem ItemType="HyperSlab" Dimensions="4 2">{item([(0, 1), (1, 1), (4, 2)])}{table}</DataItem>'
    mesh = f'{topology()}<Geometry Type="XY">{slab}</Geometry>'
    entity = '<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" [<!ENTITY heavy "heavy.h5">]>'
    write(tmp_path / "sub" / "my mesh.xmf", mesh, prologue=entity)
    for pointer in (include("xpointer(//Grid)", "sub/my%20mesh.xmf"), '<xi:include href="sub/my mesh.xmf"/>'):
        assert size_and_outline(ldt.read_mesh(write(tmp_path / "a.xdmf", before=pointer))) == approx((3, 8))


def test_a_spatial_collection_is_joined(tmp_path):
    pieces = "".join(f"<Grid>{topology([4, 0, 1, 2], 'Mixed')}{geometry(POINTS[cell])}</Grid>" for cell in CELLS)
    path = write(tmp_path / "a.xdmf", f'<Grid GridType="Collection" CollectionType="Spatial">{pieces}</Grid>')
    with pytest.warns(UserWarning, match="several pieces"):
        assert size_and_outline(ldt.read_mesh(path)) == approx((3, 8))


def test_a_lost_field_does_not_spoil_the_mesh(tmp_path):
    field = '<Attribute Name="u"><DataItem Format="HDF" Dimensions="4">u.h5:/u</DataItem></Attribute>'
    with pytest.warns(UserWarning, match=r"u\.h5, which is missing.*'u' is left out"):
        assert size_and_outline(ldt.read_mesh(write(tmp_path / "a.xdmf", MESH + field))) == approx((3, 8))


def test_tag_files_of_meshio(tmp_path):
    """The facets' file has only its own nodes, in another order and precision."""
    meshio.Mesh(POINTS / 7, [("triangle", CELLS)], cell_data={"name_to_read": [[1, 2]]}).write(tmp_path / "mesh.xdmf")
    nodes = np.pad(POINTS[[2, 1, 0]] / 7, ((0, 0), (0, 1))).astype(np.float32)
    meshio.Mesh(nodes, [("line", [[2, 1], [0, 1]])], cell_data={"name_to_read": [[1, 2]]}).write(tmp_path / "mf.xdmf")
    mesh = ldt.read_mesh(tmp_path / "mesh.xdmf", facet_tags=tmp_path / "mf.xdmf")
    assert mesh.boundaries == mesh.regions == {"name_to_read=1": 1, "name_to_read=2": 2}
    assert measures(mesh)[1] == approx({"name_to_read=1": 3 / 7, "name_to_read=2": 1 / 7})


def test_tag_files_of_dolfinx_have_no_nodes(tmp_path):
    path = write(tmp_path / "mesh.xdmf", MESH + attribute("old", [7, 7]))
    facets = write(tmp_path / "ft.xdmf", SHARED_NODES + FLOOR + attribute("ft", [4, 9], "Float"))
    cells = write(tmp_path / "ct.xdmf", SHARED_NODES + topology([(3, 0, 2)]) + attribute("ct", [7]))
    mesh = ldt.read_mesh(path, facet_tags=[str(facets)], cell_tags=cells)
    assert measures(mesh) == (approx({"ct=7": 1.5, "old=7": 3}), approx({"ft=4": 3, "ft=9": 1}))
    assert mesh.regions["ct=7"] == 7
    with pytest.raises(ldt.ModelError, match="pass it as `facet_tags`"):
        ldt.read_mesh(facets)
    with pytest.raises(ldt.ModelError, match=r"ft\.xdmf has no integer array or set on cells.*`facet_tags`"):
        ldt.read_mesh(path, cell_tags=facets)


def test_a_mesh_function_of_legacy_fenics(tmp_path):
    """It lists every facet, and marks the untagged ones with the largest size_t."""
    unset = 2**64 - 1
    values = np.array([unset, 0, unset, unset, 3], dtype=np.uint64)
    every = topology([(0, 1), (0, 2), (1, 2), (2, 3), (0, 3)], "PolyLine")
    facets = write(tmp_path / "f.xdmf", every + geometry() + attribute("f", values, "UInt"))
    path = write_gmsh(tmp_path / "a.msh", np.pad(POINTS[::-1], ((0, 0), (0, 1))), 2, ["4 3 2", "4 2 1"])
    mesh = ldt.read_mesh(path, facet_tags=facets)
    assert mesh.boundaries == {"f=0": 0, "f=3": 3}
    assert centre(mesh, "f=3") == approx([0, 0.5], abs=1e-12)


def test_legacy_fenics_writes_tags_as_text_without_a_type(tmp_path):
    nodes = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
    facets = FLOOR + nodes + attribute("f", [4, 2**64 - 1], "")
    path = write(tmp_path / "a.xdmf", MESH + attribute("f", [1, 2], "") + attribute("k", [3, 3], "Float"), facets)
    assert measures(ldt.read_mesh(path)) == (approx({"f=1": 1.5, "f=2": 1.5}), approx({"f=4": 3}))


def test_tags_on_one_side_of_a_crack(tmp_path):
    nodes = geometry(POINTS[CELLS.ravel()])
    path = write(tmp_path / "mesh.xdmf", topology([(0, 1, 2), (3, 4, 5)]) + nodes)
    facets = write(tmp_path / "f.xdmf", topology([(3, 4), (3, 5)], "PolyLine") + nodes + attribute("f", [1, 1]))
    assert measures(ldt.read_mesh(path, facet_tags=facets))[1] == approx({"f=1": 1 + np.sqrt(10)})
    assert measures(ldt.read_mesh(path, facet_tags=facets, merge_nodes=True))[1] == approx({"f=1": 1})


def test_tags_of_another_mesh_are_refused(tmp_path):
    path = write(tmp_path / "mesh.xdmf", MESH)
    for grid in (FLOOR + geometry(1.1 * POINTS), topology([(1, 3), (0, 1)], "PolyLine") + geometry()):
        with pytest.raises(ldt.ModelError, match=r"f\.xdmf has \d facets that the mesh lacks"):
            ldt.read_mesh(path, facet_tags=write(tmp_path / "f.xdmf", grid + attribute("f", [1, 2])))
    with pytest.raises(ldt.ModelError, match=r"absent\.xdmf: No such file"):
        ldt.read_mesh(path, facet_tags=tmp_path / "absent.xdmf")


@pytest.mark.parametrize(
    ("grids", "cause", "is_damaged"),
    [
        ([topology() + include("xpointer(//Geometry)", "absent.xdmf")], "absent.xdmf, which is missing", False),
        ([topology() + include("xpointer(//Geometry)", "scheme://b.xdmf")], "only local files", False),
        ([topology() + '<Geometry Reference="//Geometry"/>'], "in a circle", False),
        ([MESH + include("xpointer(/Xdmf/Domain/Grid)")], "includes itself", False),
        ([topology() + '<Geometry Reference="//Nodes"/>'], "refers to //Nodes", False),
        ([topology([range(6)], "Wedge") + geometry()], "wedge", False),
        ([MESH, topology() + geometry(2 * POINTS)], "several meshes", False),
        ([MESH + attribute("k", [1, 2, 3])], "3 values for 2 cells", True),
        ([MESH + "<Attribute"], "not well-formed", True),
    ],
)
def test_refusals_give_their_own_cause(tmp_path, grids, cause, is_damaged):
    with pytest.raises(ldt.ModelError, match=cause) as refusal:
        ldt.read_mesh(write(tmp_path / "a.xdmf", *grids))
    assert ("is damaged" in str(refusal.value)) == is_damaged
