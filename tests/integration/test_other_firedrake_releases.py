"""The route through Firedrake's public interface, which any release but the tested one takes."""

import warnings

import firedrake as fd
import pytest
from firedrake.adjoint import Control, ReducedFunctional

import fenics_ldt as ldt
from fenics_ldt.fem import internals
from tests.support import assembly, problems
from tests.support.approx import approx
from tests.support.problems import derivatives
from tests.support.tapes import taped


@pytest.fixture
def slow_route(monkeypatch):
    monkeypatch.setattr(internals, "DIRECT_CALLS", False)
    internals._warn_of_slow_route.cache_clear()
    yield
    internals._warn_of_slow_route.cache_clear()


def solve_an_sde():
    assert ldt.estimate(problems.model_sde(), 3).rate == approx(4.61038, rel=1e-5)


def solve_a_tape():
    """The line a + 2 b = 5 is sqrt(5) from the origin."""
    assert ldt.estimate(ldt.TapedModel(taped(lambda a, b: a + 2 * b, 0, 0)), 5).rate == approx(2.5)


def warnings_of(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        work()
        work()
    return [each for each in caught if "fast kernels" in str(each.message)]


@pytest.mark.parametrize("work", [assembly.check_kernels, solve_an_sde, solve_a_tape])
def test_another_release_warns_once(work, slow_route, monkeypatch, request):
    if work is solve_a_tape:
        request.getfixturevalue("tape")
    monkeypatch.setattr(internals, "FIREDRAKE_VERSION", "2027.4.0")
    (warning,) = warnings_of(work)
    assert warning.category is UserWarning
    assert "this is 2027.4.0" in str(warning.message) and "Install Firedrake 2026.10" in str(warning.message)


def test_the_slow_route_is_silent_if_it_was_chosen(slow_route):
    assert not warnings_of(assembly.check_kernels)


def test_a_taped_solve_has_its_exact_rate(slow_route, tape):
    """-u'' = exp(a) with fixed ends has u(1/2) = exp(a) / 8, and on two cells the integral exp(a) / 16."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    a = fd.Function(fd.FunctionSpace(space.mesh(), "R", 0))
    control = Control(a)
    fd.solve((u.dx(0) * v.dx(0) - fd.exp(a) * v) * fd.dx == 0, u, bcs=fd.DirichletBC(space, 0, "on_boundary"))
    model = ldt.TapedModel(ReducedFunctional(fd.assemble(u * fd.dx), control))
    assert ldt.estimate(model, fd.exp(3.0) / 16).rate == approx(4.5)


def test_a_taped_step_has_the_derivatives_of_its_spde(slow_route):
    by_tape, by_forms = problems.taped_burgers(cells=6, steps=3)
    assert derivatives(by_tape) == approx(derivatives(by_forms), rel=1e-6, abs=1e-10)
