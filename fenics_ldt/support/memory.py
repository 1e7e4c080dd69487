"""How much memory one rank may count on."""

import os
import re
import resource
from contextlib import suppress
from functools import cache
from math import ceil, inf
from pathlib import Path

from mpi4py import MPI

from ..errors import ModelError

_LAUNCHER_COUNTS = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "PMI_LOCAL_SIZE",
)


@cache
def _control_group_limits() -> list[int]:
    """Docker and Slurm limit memory through the process's control group or one of its parents."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            for folder in (group, *group.parents):
                for file in (f"{folder}/memory.max", f"/memory{folder}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup" + file).read_text()))
    return limits


def _variable(name: str) -> int:
    """A whole number from the environment, or 0."""
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def _slurm_tasks() -> int:
    """The most tasks on a node, or 0 outside Slurm. Lists read like "4(x2),3"."""
    for name in ("SLURM_STEP_TASKS_PER_NODE", "SLURM_TASKS_PER_NODE", "SLURM_NTASKS_PER_NODE"):
        if counts := re.findall(r"(?:^|,)(\d+)", os.environ.get(name, "")):
            return max(map(int, counts))
    return ceil(_variable("SLURM_NTASKS") / max(_variable("SLURM_JOB_NUM_NODES"), _variable("SLURM_NNODES"), 1))


def _ranks_on_node(comm: MPI.Comm) -> int:
    """Of the whole job. `comm` may be one group of it, and the other groups cannot be asked."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    own = node.size
    node.Free()
    launched = max(map(_variable, _LAUNCHER_COUNTS)) or _slurm_tasks()
    if not launched and comm.size < MPI.COMM_WORLD.size:
        launched = min(MPI.COMM_WORLD.size, os.cpu_count() or 1)
    return max(own, launched)


def _slurm_limits() -> list[int]:
    """The job's memory on this node, for sites that enforce it without control groups."""
    megabytes = _variable("SLURM_MEM_PER_NODE"), _variable("SLURM_MEM_PER_CPU") * _variable("SLURM_CPUS_ON_NODE")
    return [each * 2**20 for each in megabytes if each]


def address_space_left() -> float:
    """Bytes that `ulimit -v` and `ulimit -d` still allow this process: infinite without them."""
    left = inf
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        used = 0
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError, IndexError):
                used = 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])
            left = min(left, max(limit - used, 0))
    return left


def memory_per_rank(comm: MPI.Comm) -> int:
    """Bytes of the node or the job, divided by the ranks on the node, and within the process's own limits."""
    node = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    share = min([node, *_control_group_limits(), *_slurm_limits()]) // _ranks_on_node(comm)
    return comm.allreduce(int(min(share, address_space_left())), op=MPI.MIN)


def in_words(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def require_memory(needed: float, available: float, what: str, remedy: str) -> None:
    if needed > available:
        raise ModelError(
            f"{what} needs about {in_words(needed)} of memory per rank, "
            f"but {in_words(max(available, 0))} is available: {remedy}."
        )
