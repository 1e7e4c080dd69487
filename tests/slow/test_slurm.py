"""The script of docs/clusters.md under a real Slurm of one node, whose daemons the test starts on 127.0.0.1."""

import getpass
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.processes import ENVIRONMENT, ROOT

pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged"))) or getpass.getuser() != "root",
    reason="it needs root, and Debian's slurmctld, slurmd, slurm-client and munge",
)

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmix
KillWait=5
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=4
PartitionName=all Nodes=ALL Default=YES State=UP
"""
MODEL = """
import firedrake as fd, numpy as np
import fenics_ldt as ldt

space = fd.FunctionSpace(fd.UnitSquareMesh(24, 24), "CG", 1)
u, v = fd.Function(space), fd.TestFunction(space)
model = ldt.SPDE(
    u,
    drift=(-0.05 * fd.inner(fd.grad(u), fd.grad(v)) - u**3 * v) * fd.dx,
    noise=ldt.MaternNoise(space, 0.3, sigma=0.5),
    observable=20 * ldt.PointValue(u, [0.5, 0.5]),
    times=np.linspace(0, 1, 101),
)
"""


def wait_for(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def slurm():
    """A function that runs one of its commands."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # A socket's path must be short.
        for name in ("state", "spool"):
            (folder / name).mkdir()
        host = socket.gethostname().split(".")[0]
        (folder / "slurm.conf").write_text(
            CONFIGURATION.format(host=host, folder=folder, ports=(free_port(), free_port()))
        )
        environment = {**ENVIRONMENT, "SLURM_CONF": str(folder / "slurm.conf")}

        def start(*command):
            daemon = stack.enter_context(subprocess.Popen(command, env=environment))
            stack.callback(daemon.terminate)

        def run(*command, cwd=None, **variables):
            options = {"env": environment | variables, "cwd": cwd, "capture_output": True, "text": True, "timeout": 60}
            return subprocess.run(command, check=False, **options).stdout.strip()

        subprocess.run(["mungekey", "--create", f"--keyfile={folder}/key"], check=True)
        files = {"socket": "munge.socket", "key-file": "key", "pid-file": "munged.pid", "seed-file": "seed"}
        start("munged", "--foreground", "--force", *(f"--{name}={folder / each}" for name, each in files.items()))
        wait_for((folder / "munge.socket").exists, 30)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_for(lambda: run("sinfo", "--noheader", "--format=%t") == "idle", 60)
        stack.callback(run, "scancel", "--user=root")
        yield run


def test_a_cancelled_job_goes_on_with_other_tasks(slurm, tmp_path):
    script = re.search(r"(?ms)^```sh\n(#!/bin/bash\n#SBATCH.*?)^```", (ROOT / "docs" / "clusters.md").read_text())[1]
    (tmp_path / "job.sh").write_text(script)
    (tmp_path / "model.py").write_text(MODEL)
    programs = tmp_path / "venv-firedrake" / "bin"
    programs.mkdir(parents=True)
    (programs / "activate").write_text(f'export PATH="{programs}:$PATH" HOME="{Path.home()}"')
    (programs / "fenics-ldt").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m fenics_ldt "$@"')
    (programs / "fenics-ldt").chmod(0o755)

    def submit(tasks):
        flags = "--parsable", "--nodes=1", f"--ntasks-per-node={tasks}"
        return slurm("sbatch", *flags, "job.sh", cwd=tmp_path, HOME=str(tmp_path), SCRATCH=str(tmp_path))

    def has_ended():
        return not slurm("squeue", "--noheader")

    job = submit(2)
    wait_for(lambda: any(tmp_path.rglob("model-0.h5")) or has_ended())
    slurm("scancel", job)
    wait_for(has_ended)
    assert "CANCELLED" in (tmp_path / f"slurm-{job}.out").read_text() and not any(tmp_path.rglob("estimate*.h5"))
    job = submit(3)
    wait_for(has_ended)
    assert "with 3 process" in (tmp_path / f"slurm-{job}.out").read_text()
    (resumed,) = map(ldt.load, (tmp_path / "strain").glob("estimate*.h5"))
    names = {}
    exec(MODEL, names)
    whole = ldt.estimate(names["model"], -25)
    assert resumed.rate == approx(whole.rate, rel=1e-7) and resumed.prefactor == approx(whole.prefactor, rel=1e-3)
    assert resumed.counts["gradients"] < whole.counts["gradients"]
