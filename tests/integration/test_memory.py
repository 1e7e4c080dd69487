"""The memory that a rank counts on, and what `memory` covers."""

import resource
import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import fenics_ldt as ldt
from fenics_ldt.linalg.spectrum import vectors_needed
from fenics_ldt.support.memory import address_space_left, memory_per_rank
from tests.support import problems
from tests.support.approx import approx


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_TASKS_PER_NODE": "64"}, 4),
        ({"SLURM_TASKS_PER_NODE": "2,16(x30)"}, 16),
        ({"SLURM_NTASKS": "9", "SLURM_NNODES": "2"}, 5),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "6", "SLURM_TASKS_PER_NODE": "1"}, 6),
    ],
)
def test_a_node_is_shared_by_the_launcher_s_ranks(monkeypatch, variables, ranks):
    alone = memory_per_rank(MPI.COMM_SELF)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert memory_per_rank(MPI.COMM_SELF) == alone // ranks


def test_slurm_s_own_limit_counts(monkeypatch):
    for name, value in {"SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_ON_NODE": "8", "SLURM_TASKS_PER_NODE": "4"}.items():
        monkeypatch.setenv(name, value)
    assert memory_per_rank(MPI.COMM_SELF) == 200 * 2**20


def test_an_address_space_limit_counts():
    before = resource.getrlimit(resource.RLIMIT_AS)
    try:
        resource.setrlimit(resource.RLIMIT_AS, (2**45, before[1]))
        resource.setrlimit(resource.RLIMIT_AS, (2**45 - int(address_space_left()) + 10**9, before[1]))
        assert memory_per_rank(MPI.COMM_SELF) == approx(1e9, rel=0.05)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_memory_covers_the_krylov_basis():
    free = problems.field_model(steps=20)
    basis = vectors_needed(30) * free.layout.vector_bytes
    model = problems.field_model(steps=20, memory=free.storage.size + basis / 2)
    assert model.storage == free.storage
    with pytest.raises(ldt.ModelError, match=r"Krylov basis for 500 .* `memory`"):
        ldt.estimate(model, 2, eigenvalues=500)
    assert model.storage == free.storage
    estimate = ldt.estimate(model, 2, eigenvalues=30)
    assert model.storage.size + basis <= free.storage.size + basis / 2
    assert estimate.prefactor == approx(ldt.estimate(free, 2, eigenvalues=30).prefactor, rel=1e-8)


def test_a_growing_count_of_eigenvalues_stops_at_the_budget():
    least = problems.field_model(steps=20, snapshots=19)
    memory = least.storage.size + vectors_needed(16) * least.layout.vector_bytes
    model = problems.field_model(steps=20, snapshots=19, memory=memory)
    with pytest.warns(ldt.AccuracyWarning, match="`memory`"):
        estimate = ldt.estimate(model, 2, prefactor_tolerance=1e-9, max_actions=120)
    assert 12 <= len(estimate.eigenvalues) <= 16


def test_kernel_noise_never_holds_the_kernel_s_table():
    """The table would take 390 MB. Brownian motion has the eigenvalues 1 / ((k - 1/2) pi)^2."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(7000), "CG", 1)
    ldt.KernelNoise(problems.interval()[0].function_space(), np.minimum, rank=3)
    tracemalloc.start()
    try:
        noise = ldt.KernelNoise(space, np.minimum, rank=3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40e6
    assert noise.eigenvalues == approx(1 / ((np.arange(3) + 0.5) * np.pi) ** 2, rel=1e-6)
