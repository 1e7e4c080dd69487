"""Assembly and linear solves."""

import contextlib

import firedrake as fd
import pytest

import fenics_ldt as ldt
from tests.support import assembly, problems
from tests.support.approx import approx
from tests.support.problems import KRYLOV, MUMPS, grid
from tests.support.ranks import WORLD, case
from tests.support.summaries import derivative_norms


@case(ranks=4, slow=[8])
def flow(_):
    return derivative_norms(ldt.SPDE(**problems.stokes_parts(fd.UnitSquareMesh(3, 3), imex=True)))


@case(ranks=8, slow=[4])
def stale_halos(_):
    """A coefficient is a component of a vector field that is written before and after the model is made."""
    mesh = fd.UnitSquareMesh(4, 4)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    wind = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    wind.dat.data[:] = 2
    noise = ldt.ModalNoise([v * fd.dx])
    model = ldt.SPDE(u, drift=wind.sub(1) * v * fd.dx, noise=noise, observable=u * fd.dx, times=[0, 1])
    means = [model.value(model.layout.vector())]
    wind.dat.data[:] = 3
    means.append(model.value(model.layout.vector()))
    assert means == approx([2, 3], rel=1e-12)
    return means


@case(ranks=8, slow=[4])
def matrices(_):
    assembly.check_kernels()
    assembly.check_kernels(cells=1)
    return []


@case(ranks=8, slow=[4])
def pivoting(_):
    """The mass matrix has a tiny diagonal, so the factorisation must pivot."""
    space = fd.VectorFunctionSpace(fd.UnitIntervalMesh(6), "CG", 1, dim=2)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    model = ldt.SPDE(
        u,
        mass=(u[0] * v[1] + u[1] * v[0] + 1e-13 * fd.inner(u, v)) * fd.dx,
        drift=-u[0] * v[1] * fd.dx,
        noise=ldt.ModalNoise(v[1] * fd.dx),
        observable=u[0] * fd.dx,
        times=grid(2),
        solver_parameters={"pc_factor_mat_solver_type": "mumps"} if WORLD.size == 1 else None,
    )
    return derivative_norms(model)


@case(ranks=4, slow=[8])
def failed_factorisations(_):
    """Some samples leave the square root's domain, and the model must outlive them."""
    u, v, x = problems.interval(6)
    found = []
    python = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
    for parameters in (MUMPS, KRYLOV, {**python, "assembled": {"pc_type": "lu", **MUMPS}}):
        model = ldt.SPDE(
            u,
            drift=(-0.02 * u.dx(0) * v.dx(0) + fd.sqrt(1 + u) * v - v) * fd.dx,
            noise=ldt.ModalNoise([x * v * fd.dx]),
            observable=u * fd.dx,
            times=grid(2),
            solver_parameters=parameters,
        )
        before = model.value(model.layout.vector(0.3))
        with pytest.raises(ldt.ConvergenceError):
            model.value(model.layout.vector(-5.0))
        assert model.value(model.layout.vector(0.3)) == approx(before, rel=1e-10)
        found += [before, model.gradient().norm()]
    model = ldt.SPDE(u, drift=u**2 * v * fd.dx, noise=ldt.ModalNoise(v * fd.dx), observable=u * fd.dx, times=[0, 1])
    state = model.sweeps.equation.workspace.vector()
    for value in (1.0, 0.5):  # The stage's matrix is (1 - u) M.
        state.set(value)
        with model.session(), contextlib.suppress(ldt.ConvergenceError):
            model.sweeps.equation.implicit.shared(state, 0.0, 0.5)
    return [*found, model.value(model.layout.vector(0.25))]


@case(ranks=4, slow=[8])
def each_rank_is_charged_for_its_own_factor(_):
    model = problems.reaction(100, 1, solver_parameters=MUMPS)
    solver = model.sweeps.equation.implicit.shared(model.sweeps.final, 0.0, 0.5, may_lag=True)
    total = solver.ksp.pc.getFactorMatrix().getMumpsInfog(29)
    assert WORLD.allreduce(solver.factor_entries()) == approx(total, rel=0.02)
    return []
