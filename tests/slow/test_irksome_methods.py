"""Irksome's tableaux and stage types, with Dirichlet values on fields and components."""

import firedrake as fd
import irksome
import pyadjoint
import pytest
from firedrake.adjoint import Control, ReducedFunctional

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.waves import assert_steps_as_irksome, wave

METHODS = {
    "Radau": (irksome.RadauIIA(2), "mixed", {}),
    "component": (irksome.BackwardEuler(), "vector", {}),
    "component of a field": (irksome.GaussLegendre(1), "nested", {}),
    "ODE conditions": (irksome.BackwardEuler(), "mixed", {"bc_type": "ODE"}),
    "values": (irksome.GaussLegendre(1), "mixed", {"stage_type": "value"}),
    "DIRK": (irksome.Alexander(), "mixed", {"stage_type": "dirk"}),
    "DIRK, component": (irksome.QinZhang(), "vector", {"stage_type": "dirk"}),
    "explicit": (irksome.SSPButcherTableau(2, 2), "mixed", {"stage_type": "explicit"}),
    "discontinuous Galerkin": (irksome.DiscontinuousGalerkinScheme(1), "mixed", {}),
    "Petrov-Galerkin": (irksome.ContinuousPetrovGalerkinScheme(1), "mixed", {}),
}


@pytest.mark.parametrize(("method", "layout", "options"), METHODS.values(), ids=METHODS)
def test_a_taped_step(method, layout, options):
    assert_steps_as_irksome(method, layout, **options)


@pytest.mark.parametrize("name", ["Radau", "DIRK"])
def test_a_whole_tape(name):
    method, layout, options = METHODS[name]

    def run(level):
        stepper, parts = wave(method, layout, **options)
        push = fd.Function(fd.FunctionSpace(parts["force"].function_space().mesh(), "R", 0), val=level)
        with pyadjoint.set_working_tape():
            pyadjoint.continue_annotation()
            parts["force"].assign(push)
            for index in range(2):
                parts["time"].assign(index * float(parts["dt"]))
                stepper.advance()
            functional = ReducedFunctional(fd.assemble(parts["observable"]), Control(push))
            pyadjoint.pause_annotation()
        return functional

    assert ldt.find_instanton(ldt.TapedModel(run(0.0)), float(run(4.0).functional)).rate == approx(8)
