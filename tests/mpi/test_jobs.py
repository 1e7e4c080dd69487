"""Whole jobs under mpiexec: the command line, ranks that fail, restarts and device types."""

import json

import fenics_ldt as ldt
from fenics_ldt.cli import main
from tests.support import problems
from tests.support.approx import approx
from tests.support.devices import DEVICE, needs_device
from tests.support.processes import python


def test_a_user_s_error_on_one_rank_ends_all(tmp_path):
    (tmp_path / "m.py").write_text("from mpi4py import MPI\nassert MPI.COMM_WORLD.rank == 0\nMPI.COMM_WORLD.barrier()")
    result = python("-m", "fenics_ldt", "estimate", tmp_path / "m.py", "--z", 1, ranks=2, timeout=120, code=2)
    assert "AssertionError" in result.stderr


STUCK_JOB = """
import fenics_ldt as ldt
from tests.support import problems
model = problems.model_sde(100)
guess, sweep = ldt.find_instanton(model, 3), model._second_order
def second_order(*arguments):
    if model.comm.rank == 1 and model.counts["Hessian actions"] > guess.counts["Hessian actions"] + 5:
        raise MemoryError("none left")
    sweep(*arguments)
model._second_order = second_order
try:
    ldt.estimate(model, 3, guess=guess)
except MemoryError:
    pass
"""


def test_a_rank_that_fails_while_the_others_wait_ends_the_job():
    result = python("-c", STUCK_JOB, ranks=2, timeout=180, code=1)
    assert "MemoryError: none left" in result.stderr and "the job ends" in result.stderr


def test_a_job_is_killed_on_one_count_of_ranks_and_resumed_on_another(tmp_path):
    (tmp_path / "m.py").write_text(
        "import os, signal, pathlib\n"
        "from tests.support import problems\n"
        "model = problems.reaction(4, 60)\n"
        "sweep = model._second_order\n"
        "def second_order(*arguments):\n"
        "    if any(pathlib.Path('out').rglob(pathlib.Path('kill at').read_text())):\n"
        "        os.kill(os.getpid(), signal.SIGKILL)\n"
        "    sweep(*arguments)\n"
        "model._second_order = second_order\n"
    )
    arguments = ["-m", "fenics_ldt", "estimate", "m.py", "--z", 1.5, "--eigenvalues", 50, "--starts", 1, "--out", "out"]
    for ranks, pattern in ((4, "instanton-0.h5"), (1, "spectrum-0.h5"), (3, "never")):
        (tmp_path / "kill at").write_text(pattern)
        result = python(*arguments, ranks=ranks, cwd=tmp_path, code=None)
        assert (result.returncode == 0) == (pattern == "never"), result.stderr
    resumed = ldt.load(tmp_path / "out" / "estimate.h5")
    fresh = ldt.estimate(problems.reaction(4, 60), 1.5, eigenvalues=50, starts=1)
    assert [resumed.rate, resumed.prefactor] == approx([fresh.rate, fresh.prefactor], rel=1e-8)
    assert resumed.counts["Hessian actions"] < fresh.counts["Hessian actions"] / 2


@needs_device
def test_device_types_on_two_ranks(tmp_path):
    (tmp_path / "m.py").write_text("from tests.support import problems\nmodel = problems.field_model(steps=4)")
    options = [word for name, value in DEVICE.items() for word in (f"-ldt_{name}", value)]
    arguments = [
        "estimate",
        tmp_path / "m.py",
        "--z",
        2,
        "--eigenvalues",
        2,
        "--starts",
        1,
        "--out",
        tmp_path,
        "-ldt_eps_view_vectors",
        "::ascii_info",
    ]
    assert "mpiviennacl" in python("-m", "fenics_ldt", *arguments, *options, ranks=2).stdout
    host = ldt.estimate(problems.field_model(steps=4), 2, eigenvalues=2)
    assert ldt.load(tmp_path / "estimate.h5").prefactor == approx(host.prefactor, rel=1e-8)


def test_estimate_and_show_under_mpiexec(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", None)  # The command replaces it.
    assert main(["example", "sde"]) == 0
    arguments = ["estimate", "sde.py", "--z", 3, "--eps", 0.5, "--out", "a $b; c", "-log_view"]
    result = python("-m", "fenics_ldt", *arguments, ranks=2, cwd=tmp_path)
    assert result.stdout.count("e-06 at eps = 0.5") == 1 and "LDTHessianAction" in result.stdout
    assert result.stderr.count("instanton: iteration") == 1
    capsys.readouterr()
    assert main(["show", "a $b; c", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["probabilities"][0]["probability"] == approx(9.017e-6, rel=1e-3)
