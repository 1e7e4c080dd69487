"""Assembly, and the matrices of large problems."""

import firedrake as fd
import pytest

import fenics_ldt as ldt
from fenics_ldt.fem import internals
from tests.support import assembly, problems
from tests.support.approx import approx
from tests.support.problems import derivatives


@pytest.mark.parametrize("direct", [True, False])
def test_kernels_equal_assemble(direct, monkeypatch):
    monkeypatch.setattr(internals, "DIRECT_CALLS", direct)
    assembly.check_kernels()


@pytest.mark.parametrize("imex", [False, True])
def test_a_large_model_with_and_without_kept_matrices(imex):
    parts = {**problems.reaction_parts(fd.UnitSquareMesh(125, 125), imex), "times": problems.grid(2, 0.2)}
    model = ldt.SPDE(**parts)
    plain = ldt.SPDE(**parts, snapshots=1, solver_parameters={"pc_type": "lu"})
    assert derivatives(model) == approx(derivatives(plain), rel=1e-9)
