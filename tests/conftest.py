import os

os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("POCL_DEVICES", "basic")  # One thread, so that OpenCL does not compete with MPI ranks.

import json
import runpy
import sys

import pyadjoint
import pytest

pytest.register_assert_rewrite("tests.support", "tests.mpi.cases")

import fenics_ldt as ldt
from tests.support import problems
from tests.support.processes import ROOT
from tests.support.ranks import Jobs


@pytest.fixture(scope="session")
def sde_estimate():
    return ldt.estimate(problems.model_sde(), 3)


@pytest.fixture(scope="session")
def kdv_estimate():
    return ldt.estimate(problems.kdv(), problems.KDV_Z)


@pytest.fixture(scope="session")
def reaction_estimate():
    return ldt.estimate(problems.reaction(), 1.5)


@pytest.fixture
def tape():
    """A fresh tape that records."""
    with pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        yield tape
        pyadjoint.pause_annotation()


@pytest.fixture
def run_demo(tmp_path, monkeypatch):
    """Runs a demo with these arguments, and returns its summary."""

    def run(name, *arguments):
        monkeypatch.syspath_prepend(ROOT / "demos")
        monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *arguments])
        with pyadjoint.set_working_tape():
            runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
        assert any(tmp_path.glob("*.pvd")) or (tmp_path / "figure.png").exists()
        return json.loads((tmp_path / "summary.json").read_text())

    return run


@pytest.fixture(scope="module")
def shared_jobs(request, tmp_path_factory):
    """The MPI jobs of those cases of a module that are selected."""
    items = [item for item in request.session.items if item.path == request.path and "jobs" in item.fixturenames]
    plan = {item.callspec.params["case"]: item.callspec.params["counts"] for item in items}
    return Jobs(tmp_path_factory.mktemp("ranks"), plan)


@pytest.fixture
def jobs(request, case, counts, tmp_path):
    # A worker of xdist is not told which tests will be its own, so it runs each case alone.
    if hasattr(request.config, "workerinput"):
        return Jobs(tmp_path, {case: counts})
    return request.getfixturevalue("shared_jobs")
