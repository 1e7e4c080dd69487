"""How much memory one rank may count on."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from ..errors import ModelError

_LAUNCHER_COUNTS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE")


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


def memory_per_rank(comm: MPI.Comm) -> int:
    """Bytes of the node, or of the job's limit, divided by the ranks on the node."""
    total = min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_control_group_limits()])
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    launched = [int(count) for name in _LAUNCHER_COUNTS if (count := os.environ.get(name, "")).isdigit()]
    neighbours = max([node.size, *launched])
    node.Free()
    return comm.allreduce(total // neighbours, op=MPI.MIN)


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
            f"but {in_words(available)} is available: {remedy}."
        )
