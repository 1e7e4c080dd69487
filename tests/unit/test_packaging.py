import ast
import inspect
import re
import shutil
import subprocess
import sys

import pytest

import fenics_ldt as ldt

from .processes import ENVIRONMENT, ROOT, python

LAYERS = [
    *("support", "linalg", "fem", "files", "adjoint", "meshes", "observables", "inputs", "models"),
    *("laplace", "sampling", "analysis", "cli"),
]
RESULTS = ("Estimate", "Solution", "Sweep", "Convergence", "CrossingRate", "Transition", "Design")


def test_a_wheel_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "fenics_ldt", source / "fenics_ldt")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    python("-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation", "--target", site, source)
    for arguments in (["example", "sde"], ["estimate", "sde.py", "--z", "3"]):
        output = subprocess.check_output(
            [sys.executable, site / "bin" / "fenics-ldt", *arguments],
            cwd=tmp_path,
            env={**ENVIRONMENT, "PYTHONPATH": str(site)},
            text=True,
            timeout=300,
        )
    assert "4.6103" in output


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    imported = {
        node.module.split(".")[0]
        for path in (ROOT / "fenics_ldt" / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module and node.level == len(path.relative_to(ROOT).parts) - 1
    }
    assert imported <= {"errors", "version", *LAYERS[: LAYERS.index(layer)]}


def test_private_modules_are_imported_in_one_place_and_on_demand():
    for path in (ROOT / "fenics_ldt").rglob("*.py"):
        tree = ast.parse(path.read_text())
        nodes = tree.body if path.name == "internals.py" else ast.walk(tree)
        for node in nodes:
            names = [each.name for each in node.names] if isinstance(node, ast.Import) else []
            names += [node.module] if isinstance(node, ast.ImportFrom) and not node.level else []
            assert not [name for name in names if name.startswith(("pyop2", "tsfc", "firedrake.assemble"))], path


@pytest.mark.parametrize("name", [name for name in ldt.__all__ if name != "__version__"])
def test_help_names_every_argument(name):
    item = getattr(ldt, name)
    text = inspect.getdoc(item)
    assert text and item.__doc__
    if name not in RESULTS and (inspect.isfunction(item) or "__init__" in vars(item)):
        listed = re.findall(r"\w+", " ".join(re.findall(r"(?m)^([*\w, ]+?)(?: : .*)?\n    ", text)))
        assert set(inspect.signature(item).parameters) <= set(listed)


def test_type_checkers_see_the_real_types(tmp_path):
    names = [name for name in ldt.__all__ if name != "__version__"]
    lines = ["import fenics_ldt as ldt", *(f"reveal_type(ldt.{name})" for name in names), "ldt.estimat"]
    (tmp_path / "user.py").write_text("\n".join(lines))
    output = python("-m", "mypy", "--cache-dir", tmp_path / "cache", tmp_path / "user.py", code=1).stdout
    assert len(re.findall(r'Revealed type is "(def|Overload)', output)) == len(names), output
    assert 'has no attribute "estimat"' in output
