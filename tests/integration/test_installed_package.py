"""The package as pip installs it and as a type checker sees it."""

import re
import shutil
import subprocess
import sys

import fenics_ldt as ldt
from tests.support.processes import ENVIRONMENT, ROOT, python


def test_a_wheel_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    site = tmp_path / "site"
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


def test_type_checkers_see_the_real_types(tmp_path):
    names = [name for name in ldt.__all__ if name != "__version__"]
    lines = ["import fenics_ldt as ldt", *(f"reveal_type(ldt.{name})" for name in names), "ldt.estimat"]
    (tmp_path / "user.py").write_text("\n".join(lines))
    output = python("-m", "mypy", "--cache-dir", tmp_path / "cache", tmp_path / "user.py", code=1).stdout
    assert len(re.findall(r'Revealed type is "(def|Overload)', output)) == len(names), output
    assert 'has no attribute "estimat"' in output
