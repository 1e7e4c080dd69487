"""The default solver and the assembly of large problems. test_parallel.py repeats these on several ranks."""

import firedrake as fd
import numpy as np
import pytest
from pytest import approx

import fenics_ldt as ldt
from fenics_ldt.adjoint import internals
from fenics_ldt.adjoint.substructure import SubstructuredLU, substructured

from . import matrix_cases, problems
from .test_solvers import derivatives


@pytest.mark.parametrize("direct", [True, False])
def test_kernels_equal_assemble(direct, monkeypatch):
    monkeypatch.setattr(internals, "DIRECT_CALLS", direct)
    matrix_cases.check_kernels()


@pytest.mark.parametrize("name", matrix_cases.FORMS)
def test_replayed_assembly_and_factors(name):
    matrix_cases.check_replay(name)
    matrix_cases.check_factors(name)


@pytest.mark.parametrize("name", matrix_cases.HARD_BLOCKS)
def test_substructuring_declines_what_it_cannot_solve(name):
    assert matrix_cases.is_declined(name)


@pytest.mark.parametrize("density", [0, 0.02, 0.1, 1])
def test_factors_of_any_pattern(density):
    generator = np.random.default_rng(0)
    array = generator.uniform(-1, 1, (70, 70)) * (generator.random((70, 70)) < density)
    matrix = matrix_cases.from_dense(array + np.diag(1 + np.abs(array).sum(axis=1)))
    matrix_cases.check_solves(matrix, substructured(matrix))


def test_units_do_not_count_as_a_need_for_pivoting():
    array = np.diag([1e-40, 1, 1e40]) @ (np.eye(3) + 0.3) @ np.diag([1, 1e-70, 1e20])
    assert substructured(matrix_cases.from_dense(array))


@pytest.mark.parametrize("imex", [False, True])
def test_a_large_model_against_petsc_s_lu_without_kept_matrices(imex):
    parts = {**problems.reaction_parts(fd.UnitSquareMesh(125, 125), imex), "times": problems.grid(2, 0.2)}
    model, plain = ldt.SPDE(**parts), ldt.SPDE(**parts, snapshots=1, solver_parameters={"pc_type": "lu"})
    assert derivatives(model) == approx(derivatives(plain), rel=1e-9)
    assert isinstance(model.sweeps.curved_steps()[0].solves[1].__self__, SubstructuredLU)
