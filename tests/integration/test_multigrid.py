"""The default solver of large problems, against a direct one that the user asks for."""

import logging

import pytest

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.processes import python
from tests.support.solids import block, cube

DIRECT = {"solver_parameters": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}}


def derivatives(model):
    point = model.at(model.layout.vector(model.layout.normal(0)))
    direction = model.layout.vector(model.layout.normal(1))
    return [point.value, point.gradient().dot(direction), point.hessian(direction).dot(direction)]


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (block, {}),
        (block, {"degree": 1}),
        (cube, {"term": lambda u: 20 * u**3}),
        (cube, {"term": lambda u: 10 * u.dx(0)}),
    ],
    ids=["elasticity", "linear elements", "nonlinear", "not symmetric"],
)
def test_values_and_derivatives(build, options, caplog, capfd):
    with caplog.at_level(logging.INFO, "fenics_ldt"):
        found = derivatives(build(**options, solver_parameters={"ksp_converged_reason": None}))
    assert "CONVERGED_RTOL" in capfd.readouterr().out and "factorised" not in caplog.text
    assert found == approx(derivatives(build(**options, **DIRECT)), rel=1e-6)


def test_an_indefinite_matrix_is_factorised(caplog):
    with caplog.at_level(logging.INFO, "fenics_ldt"):
        found = derivatives(cube(term=lambda u: -900 * u))
    assert caplog.text.count("multigrid did not converge") == 1
    assert found == approx(derivatives(cube(term=lambda u: -900 * u, **DIRECT)), rel=1e-8)


def test_a_singular_problem_is_refused():
    with pytest.raises(ldt.ModelError, match="singular"):
        cube(bcs=None)


@pytest.fixture(scope="module")
def exact():
    model = block(**DIRECT)
    return ldt.estimate(model, 2.5 * model.noise_free_value(), tolerance=1e-8, eigenvalues=12, starts=1)


def test_an_estimate_spends_only_the_digits_that_are_asked(exact, tmp_path):
    model = block()
    estimate = ldt.estimate(model, exact.z)
    assert estimate.rate == approx(exact.rate, rel=1e-6) and estimate.prefactor == approx(exact.prefactor, rel=1e-3)
    assert estimate.counts["Hessian actions"] < exact.counts["Hessian actions"]
    estimate.save(tmp_path / "block.h5")
    assert ldt.load(tmp_path / "block.h5", model).design_point.keys() == estimate.design_point.keys()


def test_a_large_probability_is_sampled_on_a_lower_degree(exact, tmp_path):
    model = block()
    answer = ldt.probability(model, exact.z, refine=False)
    assert answer.interval[0] < exact.probability(method="tvedt") < answer.interval[1]
    assert answer.is_coarse and model.counts["forward solves"] < answer.solves / 10
    answer.save(tmp_path / "answer.h5")
    assert ldt.load(tmp_path / "answer.h5", model).estimate.state().ufl_element().degree() == 1


@pytest.mark.parametrize("tolerance", [0.02, 1e-3])
def test_the_work_follows_the_prefactor_tolerance(tolerance):
    model = problems.reaction(12, 20)
    tight = ldt.estimate(model, 1, starts=1, prefactor_tolerance=1e-5)
    loose = ldt.estimate(model, 1, starts=1, prefactor_tolerance=tolerance)
    assert loose.prefactor == approx(tight.prefactor, rel=tolerance)
    assert loose.counts["Hessian actions"] < tight.counts["Hessian actions"] and loose.iterations <= tight.iterations


TOO_LARGE = """
import resource, firedrake as fd, fenics_ldt as ldt
from scipy import stats
from fenics_ldt.support.memory import address_space_left
mesh = fd.UnitCubeMesh(18, 18, 18)
space = fd.VectorFunctionSpace(mesh, "CG", {degree}, dim={width})
u, v, load = fd.Function(space), fd.TestFunction(space), fd.Constant(1)
resource.setrlimit(resource.RLIMIT_AS, (2**40, 2**40))
resource.setrlimit(resource.RLIMIT_AS, (2**40 - address_space_left() + 400_000_000, 2**40))
try:
    residual = (fd.inner(u, v) - load * v[0]) * fd.dx
    ldt.RandomPDE(u, residual=residual, random={{load: stats.norm()}}, observable={observable})
except ldt.ModelError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("degree", "width", "observable", "message"),
    [
        (3, 3, "u[0] * fd.dx", "A problem with 499,125 unknowns needs"),
        (2, 1, "ldt.MaxInSpace(fd.inner(u, u))", "A MaxInSpace with 1,224,720 sites on a rank needs"),
    ],
)
def test_what_cannot_fit_is_refused(degree, width, observable, message):
    assert message in python("-c", TOO_LARGE.format(degree=degree, width=width, observable=observable)).stdout
