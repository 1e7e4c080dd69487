"""Every Python snippet of the README and the docs runs, and every link leads somewhere."""

import re
from contextlib import nullcontext

import pyadjoint
import pytest

import fenics_ldt as ldt
from tests.support.processes import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text())


@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.name)
def test_snippets_run_in_order(page, tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    names = {}
    with pyadjoint.set_working_tape():
        for snippet in snippets(page):
            with pytest.warns(ldt.AccuracyWarning) if "# This warns." in snippet else nullcontext():
                exec(compile(snippet, str(page), "exec"), names)
    assert "ldt" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: fenics_ldt\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert set(ldt.__all__) - set(listed) == {"__version__"}


def test_the_gallery_has_every_demo():
    shown = re.findall(r"figures/(\w+)\.png", (ROOT / "docs" / "demos.md").read_text())
    assert {path.stem for path in (ROOT / "demos").glob("*.py")} - set(shown) == {"common"}
