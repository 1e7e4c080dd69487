"""Tapes that read and write a Function through its fields and components."""

import firedrake as fd
import irksome
import pytest
from firedrake.adjoint import Control, ReducedFunctional

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.waves import assert_steps_as_irksome


def test_irksome_on_a_mixed_space_with_a_dirichlet_value():
    assert_steps_as_irksome(irksome.BackwardEuler())


def cell():
    return fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)


@pytest.mark.usefixtures("tape")
def test_fields_and_second_names_are_followed():
    """F = 3 a + 2 b for the control (a, b)."""
    space = cell()
    control = fd.Function(space * space)
    other = fd.Function(space * space)
    alias = fd.Function(space, val=other.dat[0])
    other.sub(1).assign(control.sub(0))
    second = other.sub(1)
    second *= 3
    alias.assign(control.sub(1))
    value = fd.assemble((other[1] + 2 * other[0]) * fd.dx)
    assert ldt.find_instanton(ldt.TapedModel(ReducedFunctional(value, Control(control))), 13).rate == approx(6.5)
    value = fd.assemble((fd.Function(space, val=control.dat[0]) + control[1]) * fd.dx)
    with pytest.raises(ldt.ModelError, match=r"pyadjoint must replay.*does not see that .* varies"):
        ldt.TapedModel(ReducedFunctional(value, Control(control), eval_cb_post=lambda *_: None))


@pytest.mark.usefixtures("tape")
def test_an_equation_in_a_view_of_its_unknown_is_refused():
    space = cell()
    control = fd.Function(space)
    u = fd.Function(space)
    alias = fd.Function(space, val=u.dat)
    fd.solve((u + alias / 2 - control) * fd.TestFunction(space) * fd.dx == 0, u)
    with pytest.raises(ldt.ModelError, match=r"write u\[i\] or split"):
        ldt.TapedModel(ReducedFunctional(fd.assemble(u * fd.dx), Control(control)))


def test_a_step_that_assigns_to_a_component():
    force = fd.Function(cell())
    u = fd.Function(fd.VectorFunctionSpace(force.function_space().mesh(), "DG", 0, dim=2))
    noise = ldt.ModalNoise(fd.TestFunction(force.function_space()) * fd.dx)
    common = {"force": force, "noise": noise, "observable": (u[0] + 2 * u[1]) * fd.dx, "times": [0, 1]}
    model = ldt.TapedSPDE(u, step=lambda: u.sub(1).assign(force), **common)
    assert ldt.find_instanton(model, 8).rate == approx(8)
    with pytest.raises(ldt.ModelError, match="which Firedrake cannot tape"):
        ldt.TapedSPDE(u, step=lambda: u.sub(1).assign(force + u.sub(0)), **common)
