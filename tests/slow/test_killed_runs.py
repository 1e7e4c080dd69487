"""A run that is killed at each of its stages goes on from its folder."""

import json
import signal
import subprocess
import time

import fenics_ldt as ldt
from tests.support import problems, processes
from tests.support.approx import approx
from tests.support.processes import python

RESTARTED_JOB = """
import json, fenics_ldt as ldt
from tests.support import problems
model = problems.reaction(12, 60)
results = ldt.sweep(model, [1, 1.5], output={folder!r}, prefactor_tolerance=3e-4, starts=1, determinant="eigenvalues")
sampled = ldt.importance_sampling(results[1], 0.1, samples=60, output={folder!r})
print(json.dumps([*results.rates, *results.prefactors, sampled.probability, dict(model.counts)]))
"""


def test_killed_runs_go_on_and_reach_the_same_answer(tmp_path):
    script = RESTARTED_JOB.format(folder=str(tmp_path))
    model = problems.reaction(12, 60)
    results = ldt.sweep(model, [1, 1.5], prefactor_tolerance=3e-4, starts=1, determinant="eigenvalues")
    expected = [*results.rates, *results.prefactors, ldt.importance_sampling(results[1], 0.1, samples=60).probability]
    for pattern, kind in (
        ("instanton-0.h5", signal.SIGTERM),
        ("*probes*.h5", signal.SIGKILL),
        ("tally.h5", signal.SIGKILL),
    ):
        with subprocess.Popen(processes.command(["-c", script]), env=processes.ENVIRONMENT) as child:
            deadline = time.monotonic() + 300
            while not any(tmp_path.rglob(pattern)) and child.poll() is None and time.monotonic() < deadline:
                time.sleep(0.005)
            child.send_signal(kind)
        assert child.returncode != 0 and any(tmp_path.rglob(pattern))
    *numbers, counts = json.loads(python("-c", script).stdout)
    assert numbers == approx(expected, rel=1e-8)
    assert counts["Hessian actions"] < model.counts["Hessian actions"] / 10
    assert counts["forward solves"] < model.counts["forward solves"]
