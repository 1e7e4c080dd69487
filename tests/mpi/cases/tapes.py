"""Taped models and taped steps."""

import firedrake as fd
import pyadjoint
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from scipy import stats

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.ranks import case
from tests.support.shapes import taped_shape
from tests.support.summaries import derivative_norms, numbers
from tests.support.tapes import conduction, random_reaction


@case(ranks=4, slow=[8])
def taped_model(_):
    field, _, x = problems.interval(8)
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        scalar = fd.Function(fd.FunctionSpace(field.function_space().mesh(), "R", 0))
        functional = ReducedFunctional(
            fd.assemble((x * field + 1) ** 2 * fd.dx + scalar * x * fd.dx), [Control(field), Control(scalar)]
        )
        pyadjoint.pause_annotation()
    return numbers(ldt.estimate(ldt.TapedModel(functional), 4, starts=1))


@case(ranks=4, slow=[8])
def taped_step(_):
    """Firedrake makes no periodic mesh with fewer cells than ranks."""
    return derivative_norms(problems.taped_burgers(16, 2, snapshots=1)[0])


@case(ranks=4)
def taped_model_with_laws(folder):
    """Later runs open the file of the first."""
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        model, _ = conduction()
        pyadjoint.pause_annotation()
    estimate = ldt.estimate(model, 5, starts=1)
    if not model.comm.bcast((folder / "saved.h5").exists()):
        estimate.save(folder / "saved.h5")
    assert ldt.load(folder / "saved.h5", model).rate == approx(estimate.rate)
    return [*numbers(estimate), *estimate.importance().values(), estimate.design_point[1].dat.data_ro[0]]


@case(ranks=4)
def taped_step_with_laws(_):
    taped, own = map(derivative_norms, random_reaction(snapshots=2))
    assert taped == approx(own, rel=1e-8)
    return taped


@case(ranks=4)
def moving_mesh(_):
    """With ranks that own no cell."""

    def script(mesh, shift):
        mesh.coordinates.assign(mesh.coordinates + shift)
        return fd.assemble(fd.SpatialCoordinate(mesh)[0] ** 2 * fd.dx)

    functional = taped_shape(lambda: fd.UnitIntervalMesh(3), script, taped_at=0.1)[1]
    estimate = ldt.estimate(ldt.TapedModel(functional, covariance=1e-4), 0.5, starts=1)
    return [estimate.rate, estimate.probability()]


@case(ranks=4)
def fields_of_a_mixed_state(_):
    """A Dirichlet value reads one field, and the step writes each in turn. Some ranks own nothing of them."""
    new, v, _ = problems.interval(3)
    space = new.function_space()
    state = fd.Function(space * space)
    force = fd.Function(space)
    bc = fd.DirichletBC(space, 1 + state.sub(1) / 2, 1)

    def step():
        fd.solve((new - state[0] - force) * v * fd.dx == 0, new, bcs=bc)
        state.sub(1).assign(state.sub(0))
        state.sub(0).assign(new)

    noise = ldt.ModalNoise(v * fd.dx)
    observable = state[0] * state[1] * fd.dx
    return derivative_norms(
        ldt.TapedSPDE(state, step=step, force=force, noise=noise, observable=observable, times=problems.grid(3))
    )


@case(ranks=4)
def changes_off_the_tape(_):
    """Only one rank owns the condition's node."""
    for change, message in ((fd.DirichletBC.apply, "was applied"), (fd.DirichletBC.zero, "written more often")):
        field, _, _ = problems.interval(8)
        with pyadjoint.set_working_tape():
            pyadjoint.continue_annotation()
            u = fd.Function(field.function_space()).assign(field)
            untouched = ReducedFunctional(fd.assemble(u * fd.dx), Control(field))
            ldt.TapedModel(untouched)
            change(fd.DirichletBC(field.function_space(), 0, 2), u)
            functional = ReducedFunctional(fd.assemble(u * fd.dx), Control(field))
            pyadjoint.pause_annotation()
        with pytest.warns(ldt.AccuracyWarning, match=message):
            ldt.TapedModel(functional)
    return []


@case(ranks=4)
def unbalanced_load(_):
    u, v, _ = problems.interval(3)
    flux = fd.Constant(0.0)
    source = fd.Constant(0.0)
    common = {
        "residual": (u.dx(0) * v.dx(0) - source * v) * fd.dx + flux * v * fd.ds(1) - flux * v * fd.ds(2),
        "observable": u.dx(0) * fd.dx,
        "nullspace": fd.VectorSpaceBasis(constant=True, comm=u.comm),
    }
    with pytest.warns(ldt.AccuracyWarning, match="cannot balance 100 %"):
        ldt.RandomPDE(u, random={flux: stats.norm(), source: stats.norm(0, 1e-3)}, **common)
    return [ldt.find_instanton(ldt.RandomPDE(u, random={flux: stats.norm()}, **common), 4).rate]
