"""MPI ranks and PETSc's device types."""

import json

import pytest
from firedrake.petsc import PETSc
from pytest import approx

import fenics_ldt as ldt
from fenics_ldt.support.options import type_works

from . import parallel_cases, problems
from .processes import python

# MUMPS is slow when ranks outnumber cores, so only the tiny cases run on 4 and 8.
ALL, LARGER = [case.__name__ for case in parallel_cases.CASES], ["modal_with_revolve", "matern_field"]
LARGER += ["hot_spots_and_samples", "questions_of_an_sde", "decisions"]
TINY = [name for name in ALL if name not in LARGER]
CASES_ON = {2: ALL, 3: LARGER, 4: TINY, 8: TINY}
DEVICE = {
    "vec_type": "viennacl",
    "mat_type": "aijviennacl",
    "bv_type": "vecs",
    "ksp_type": "gmres",
    "pc_type": "jacobi",
}
needs_device = pytest.mark.skipif(not type_works("vec_type", "viennacl"), reason="this PETSc lacks ViennaCL")


@pytest.fixture(scope="module")
def on_ranks(tmp_path_factory):
    """The run on 2 ranks comes first, since the others load its file."""
    folder = tmp_path_factory.mktemp("parallel")
    runs = {
        ranks: python("-m", "tests.parallel_cases", folder, *cases, ranks=ranks, timeout=1800).stdout
        for ranks, cases in CASES_ON.items()
    }
    return folder, {ranks: json.loads(text.splitlines()[-1]) for ranks, text in runs.items()}


@pytest.mark.mpiexec
@pytest.mark.parametrize("case", parallel_cases.CASES, ids=lambda case: case.__name__)
def test_same_numbers_on_any_number_of_ranks(on_ranks, case):
    folder, results = on_ranks
    serial = case(folder)
    for ranks in (ranks for ranks, cases in CASES_ON.items() if case.__name__ in cases):
        assert results[ranks][case.__name__] == approx(serial, rel=1e-8, abs=1e-11)


@pytest.mark.mpiexec
def test_a_user_s_error_on_one_rank_ends_all(tmp_path):
    (tmp_path / "m.py").write_text("from mpi4py import MPI\nassert MPI.COMM_WORLD.rank == 0\nMPI.COMM_WORLD.barrier()")
    result = python("-m", "fenics_ldt", "estimate", tmp_path / "m.py", "--z", 1, ranks=2, timeout=120, code=2)
    assert "AssertionError" in result.stderr


STUCK_JOB = """
import fenics_ldt as ldt
from tests import problems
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


@pytest.mark.mpiexec
def test_a_rank_that_fails_while_the_others_wait_ends_the_job():
    result = python("-c", STUCK_JOB, ranks=2, timeout=180, code=1)
    assert "MemoryError: none left" in result.stderr and "the job ends" in result.stderr


@pytest.mark.mpiexec
def test_a_job_is_killed_on_one_count_of_ranks_and_resumed_on_another(tmp_path):
    (tmp_path / "m.py").write_text(
        "import os, signal, pathlib\n"
        "from tests import problems\n"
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
    resumed, fresh = (
        ldt.load(tmp_path / "out" / "estimate.h5"),
        ldt.estimate(problems.reaction(4, 60), 1.5, eigenvalues=50, starts=1),
    )
    assert [resumed.rate, resumed.prefactor] == approx([fresh.rate, fresh.prefactor], rel=1e-8)
    assert resumed.counts["Hessian actions"] < fresh.counts["Hessian actions"] / 2


@needs_device
def test_whole_estimate_on_device_types():
    options = PETSc.Options("device_")
    try:
        for name, value in DEVICE.items():
            options[name] = value
        model = problems.reaction(steps=20, options_prefix="device")
        estimate = ldt.estimate(model, 1.5, starts=1)
        step = next(model.sweeps.curved_forwards())
    finally:
        for name in DEVICE:
            del options[name]
    vectors = [estimate.noise, estimate.minima[0].curvature.vectors[0], step.values[1], step.adjoints[1]]
    matrices = [step.curvatures[1], step.solvers[1].ksp.getOperators()[0]]
    assert {each.getType() for each in vectors + matrices} == {"seqviennacl", "seqaijviennacl"}
    host = ldt.estimate(problems.reaction(steps=20), 1.5)
    assert (estimate.rate, estimate.prefactor) == approx((host.rate, host.prefactor), rel=1e-8)


@pytest.mark.mpiexec
@needs_device
def test_device_types_on_two_ranks(tmp_path):
    (tmp_path / "m.py").write_text("from tests import problems\nmodel = problems.field_model(steps=4)")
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
