"""The version, the table of releases and the pages at the repository's root agree with each other."""

import re
import shutil
from importlib.metadata import Distribution

import pytest
from packaging.version import Version

import fenics_ldt as ldt
from tests.support.processes import ROOT, python


def releases():
    """Each release's commit, from the table."""
    rows = re.findall(r"(?m)^\| ([\d.]+) \| `([0-9a-f]{7,40})` \|$", (ROOT / "CONTRIBUTING.md").read_text())
    assert len(rows) >= 2
    return dict(rows)


def test_the_version_is_above_every_release():
    assert Version(ldt.__version__) > max(map(Version, releases()))


def test_the_metadata_has_the_version(tmp_path):
    shutil.copytree(ROOT / "fenics_ldt", tmp_path / "fenics_ldt", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    python("-c", "from setuptools import build_meta; build_meta.prepare_metadata_for_build_wheel('.')", cwd=tmp_path)
    (metadata,) = tmp_path.glob("*.dist-info")
    assert Distribution.at(metadata).version == ldt.__version__


def test_the_changelog_has_every_release_and_the_coming_one():
    sections = re.findall(r"(?m)^## ([\d.]+)$", (ROOT / "CHANGELOG.md").read_text())
    assert list(map(Version, sections)) == sorted(map(Version, [*releases(), ldt.__version__]), reverse=True)


def test_the_manual_names_releases_by_number():
    pages = [ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").glob("*.md")]
    commits = releases().values()
    assert [page.name for page in pages if any(commit in page.read_text() for commit in commits)] == []


def test_the_hooks_and_make_lint_use_one_ruff():
    pins = [
        re.findall(r"ruff==([\d.]+)", (ROOT / name).read_text()) for name in ("setup.cfg", ".pre-commit-config.yaml")
    ]
    assert pins[0] == pins[1] != []


@pytest.mark.parametrize("name", ["CONTRIBUTING.md", "CHANGELOG.md"])
def test_links(name):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", (ROOT / name).read_text())
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []
