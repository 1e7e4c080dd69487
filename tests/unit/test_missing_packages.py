"""A missing package is reported before the work."""

import sys

import pytest

import fenics_ldt as ldt
from fenics_ldt.cli import codes, main
from tests.support.meshes import DATA
from tests.support.processes import ROOT

DESIGN = """
from firedrake import *
from scipy import stats
import fenics_ldt as ldt
mesh = UnitIntervalMesh(4)
V = FunctionSpace(mesh, "CG", 1)
u, k, load = Function(V), Function(V).assign(1), Constant(0)
residual = (k * u - load) * TestFunction(V) * dx
model = ldt.RandomPDE(u, residual=residual, random={load: stats.norm()}, observable=ldt.Integral(u * dx))
cost = k * dx
variables = {k: (1, 9)}
"""


def hide(monkeypatch, package):
    for name in [package, *(name for name in sys.modules if name.startswith(f"{package}."))]:
        monkeypatch.setitem(sys.modules, name, None)


@pytest.mark.parametrize("command", [["estimate", "--paraview"], ["design", "--probability", "1e-3"]])
def test_commands_that_write_fields(tmp_path, monkeypatch, capsys, command):
    (tmp_path / "model.py").write_text(DESIGN)
    hide(monkeypatch, "vtkmodules")
    code = main([*command, str(tmp_path / "model.py"), "--z", "1", "--out", str(tmp_path / "out")])
    assert code == codes.BAD_INPUT
    assert "pip install vtk" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "name", sorted(path.stem for path in (ROOT / "demos").glob("*.py") if "write_paraview" in path.read_text())
)
def test_demos_that_write_fields(run_demo, monkeypatch, name):
    hide(monkeypatch, "vtkmodules")
    with pytest.raises(ldt.ModelError, match="pip install vtk") as error:
        run_demo(name, "--coarse")
    assert "parser" in [entry.name for entry in error.traceback]


@pytest.mark.parametrize(("package", "wanted", "name"), [("vtkmodules", "vtk", "a.vtk"), ("lxml", "lxml", "a.xdmf")])
def test_mesh_readers(tmp_path, monkeypatch, package, wanted, name):
    (tmp_path / name).write_bytes((DATA / "disc.vtk").read_bytes())
    hide(monkeypatch, package)
    with pytest.raises(ldt.ModelError, match=f"pip install {wanted}"):
        ldt.read_mesh(tmp_path / name)
