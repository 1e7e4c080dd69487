import ast
import inspect
import pkgutil
import re
from graphlib import TopologicalSorter

import pytest

import fenics_ldt as ldt
from tests.support.processes import ROOT

PACKAGE = ROOT / "fenics_ldt"
PAGE = (ROOT / "docs" / "architecture.md").read_text()
LAYERS = re.findall(r"(?m)^\| `(\w+)` \|", PAGE.split("## The folders")[1])[::-1]
METHODS = LAYERS[LAYERS.index("seam") + 1 : LAYERS.index("models")]
RESULTS = (
    *("Estimate", "Solution", "Sweep", "Convergence", "CrossingRate", "Transition", "Design", "Check", "Finding"),
    *(
        "Probability",
        "RiccatiResult",
        "MomentGeneratingFunction",
        "Verification",
        "Covariance",
        "Place",
        "SampledProbability",
        "Point",
    ),
)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    imported = {
        node.module.split(".")[0]
        for path in (ROOT / "fenics_ldt" / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module and node.level == len(path.relative_to(ROOT).parts) - 1
    }
    assert imported <= {"errors", "version", *LAYERS[: LAYERS.index(layer)]}


def test_the_architecture_page_names_real_places():
    assert set(LAYERS) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert {"instanton", "events", "sampling", "results", "questions", "plot"} <= set(METHODS)
    assert [name for name in re.findall(r"`([\w/]+\.py)`", PAGE) if not any(PACKAGE.rglob(name))] == []


def imported_files(path):
    """Also those that only a type checker or a function imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            yield from (each.with_suffix(".py") for each in [base, *(base / name.name for name in node.names)])


def test_no_files_import_each_other():
    graph = {path: set(imported_files(path)) for path in PACKAGE.rglob("*.py")}
    assert set(graph) <= set(TopologicalSorter(graph).static_order())


def test_no_method_uses_the_last_point():
    calls = {
        (path.name, ast.unparse(node.func))
        for layer in METHODS
        for path in (PACKAGE / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call)
    }
    shorthand = r"(model|branch|finer)\.(value|gradient)|\.(hessian_action|noise_free_value)"
    assert [call for call in calls if re.search(f"({shorthand})$", call[1])] == []


@pytest.mark.parametrize(
    "path",
    [
        "analysis.trust.Check",
        "analysis.whereabouts.Place",
        "analysis.covariance.Covariance",
        "analysis.riccati.RiccatiResult",
        "analysis.generating.MomentGeneratingFunction",
        "sampling.result.SampledProbability",
    ],
)
def test_the_paths_that_a_release_documented(path):
    assert pkgutil.resolve_name(f"fenics_ldt.{path}") is getattr(ldt, path.split(".")[-1])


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
