"""The dense Riccati recursion, against the eigenvalues and the tube."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import brownian, grid


def test_riccati_with_a_mass_matrix_and_a_curved_observable(reaction_estimate):
    result = ldt.riccati(reaction_estimate)
    assert result.determinant == approx(np.linalg.det(np.eye(36) - problems.dense_hessian(reaction_estimate)))
    variance = reaction_estimate.variance(1)
    assert variance.dat.data_ro == approx(result.covariance.diagonal(), rel=1e-8)
    covariance = reaction_estimate.covariance(1)
    space = reaction_estimate.model.space
    load = fd.assemble(fd.TestFunction(space) * fd.dx)
    assert covariance.apply(load).dat.data_ro == approx(result.covariance @ load.dat.data_ro, abs=1e-10)
    low_rank = sum(np.outer(left.dat.data_ro, right.dat.data_ro) for left, right in covariance.factors)
    assert low_rank == approx(result.covariance, abs=1e-8)


def test_riccati_on_kdv():
    estimate = ldt.estimate(problems.kdv(64, 125), problems.KDV_Z, starts=1)
    result = ldt.riccati(estimate)
    assert result.prefactor == approx(estimate.prefactor, rel=1e-3)
    variance = estimate.variance(1)
    at_wave, beside = fd.PointEvaluator(variance.function_space().mesh(), [[1e-9], [0.2]]).evaluate(variance)
    assert abs(at_wave) < 1e-9 * beside


def test_riccati_passes_a_removable_singularity():
    """Without the constraint, the running part alone would be unstable after t = pi / 4."""
    model = brownian(lambda x: x[0] - 20 * x[1] ** 2, size=2, steps=200, running=lambda x: 2 * x[1] ** 2)
    estimate = ldt.estimate(model, 1)
    result = ldt.riccati(estimate)
    assert result.singularities == approx([np.pi / 4], abs=0.01)
    assert result.determinant == approx(np.cos(2) + 20 * np.sin(2), rel=1e-3)
    assert result.prefactor == approx(estimate.prefactor, rel=1e-4)


def test_riccati_takes_a_large_state_at_low_rank_but_refuses_its_dense_covariance():
    parts = problems.heat_parts(200_000)
    estimate = ldt.estimate(ldt.SPDE(**{**parts, "times": grid(2)}), 3)
    result = ldt.riccati(estimate)
    assert (result.rank, result.determinant) == (8, approx(1))
    with pytest.raises(ldt.ModelError, match="200001 unknowns needs about"):
        _ = result.covariance
