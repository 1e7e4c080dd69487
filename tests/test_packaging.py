import ast
import shutil
import subprocess
import sys

import pytest

from .processes import ENVIRONMENT, ROOT, python

LAYERS = [
    *("support", "linalg", "fem", "files", "adjoint", "meshes", "observables", "inputs", "models"),
    *("laplace", "sampling", "analysis", "cli"),
]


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
