import ast
import inspect
import re

import pytest

import fenics_ldt as ldt
from tests.support.processes import ROOT

BELOW_THE_SEAM = ["support", "linalg", "fem", "files", "adjoint", "meshes", "observables", "inputs"]
METHODS = [
    *("laplace", "prefactor", "instanton", "events", "sampling", "transitions", "refinement", "sensitivity"),
    *("checking", "results", "questions", "plot"),
]
LAYERS = [*BELOW_THE_SEAM, "seam", *METHODS, "models", "analysis", "examples", "cli"]
RESULTS = (
    *("Estimate", "Solution", "Sweep", "Convergence", "CrossingRate", "Transition", "Design", "Check", "Finding"),
    *(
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
