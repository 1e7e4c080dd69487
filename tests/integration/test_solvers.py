"""Constraints, facet terms, and solver options."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt.fem.direct import make_direct
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import derivatives, grid

FIELDSPLIT = {
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "jacobi"},
}


@pytest.mark.parametrize("imex", [False, True])
def test_incompressible_flow_with_direct_and_fieldsplit_solvers(imex):
    parts = problems.stokes_parts(fd.UnitSquareMesh(3, 3), imex)
    direct = ldt.SPDE(**parts)
    split = ldt.SPDE(**parts, solver_parameters=FIELDSPLIT)
    assert ldt.verify(direct)
    assert derivatives(split) == approx(derivatives(direct), abs=1e-9)
    assert not imex or ldt.verify(split)
    velocity, _ = fd.split(ldt.estimate(direct, 0.5).state(0.5))
    divergence = fd.assemble(fd.div(velocity) * fd.TestFunctions(direct.space)[1] * fd.dx)
    assert np.abs(divergence.dat.data_ro[1]).max() < 1e-12


def test_pressure_is_right_at_the_final_time():
    """A uniform force t (1, 0) in a closed box is balanced by the pressure t x."""
    parts = problems.stokes_parts(fd.UnitSquareMesh(3, 3), imex=False)
    t = fd.Constant(0.0)
    space = parts["u"].function_space()
    parts["drift"] += t * fd.TestFunctions(space)[0][0] * fd.dx
    pressure = fd.split(parts["u"])[1]
    parts.update(bcs=fd.DirichletBC(space.sub(0), 0, "on_boundary"), observable=pressure.dx(0) * fd.dx)
    assert ldt.SPDE(**parts, time=t).noise_free_value() == approx(0.5)


@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "gmres", "pc_type": "gamg"},
        {"ksp_type": "fgmres", "pc_type": "mg"},
        {"ksp_type": "bcgs", "pc_type": "jacobi", "mat_type": "matfree"},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-12},
    ],
    ids=lambda parameters: parameters["pc_type"],
)
def test_other_solvers_give_the_same_derivatives(parameters):
    parts = problems.reaction_parts(fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1])
    model = ldt.SPDE(**parts, times=grid(3), solver_parameters=parameters)
    assert derivatives(model) == approx(derivatives(ldt.SPDE(**parts, times=grid(3))), abs=1e-9)
    assert ldt.verify(model)


def test_options_reach_mumps_and_outlast_a_new_factorisation():
    parameters = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 0, "mat_mumps_icntl_14": 37}
    model = problems.reaction(steps=2, solver_parameters=parameters)
    for size in (1.0, 2.0):
        model.value(model.layout.vector(size))
        model.gradient()
    factors = next(model.sweeps.curved_forwards()).solvers[1].ksp.pc.getFactorMatrix()
    assert (factors.getMumpsIcntl(7), factors.getMumpsIcntl(14)) == (0, 37)


@pytest.mark.parametrize(("cells", "package"), [((4, 4, 4), "petsc"), ((100, 100), "petsc"), ((20, 20, 20), "mumps")])
def test_the_default_factorisation_suits_the_dimension(cells, package):
    mesh = (fd.UnitSquareMesh if len(cells) == 2 else fd.UnitCubeMesh)(*cells)
    ksp = fd.PETSc.KSP().create()
    make_direct(ksp, fd.FunctionSpace(mesh, "CG", 1))
    assert (ksp.pc.getFactorSolverType() or "petsc") == package


def test_options_reach_every_kind_of_solve(capfd):
    model = problems.reaction(steps=2, solver_parameters={"ksp_converged_reason": None}, options_prefix="mine")
    noise = model.layout.vector(1.0)
    counts = []
    for work in (lambda: model.value(noise), model.gradient, lambda: model.hessian_action(noise)):
        capfd.readouterr()
        work()
        counts.append(capfd.readouterr().out.count("Linear mine_ solve converged"))
    assert counts[0] >= 2
    assert counts[1:] == [2, 4]


def test_a_failing_linear_solver_is_named():
    model = problems.reaction(solver_parameters={"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1})
    with pytest.raises(ldt.ConvergenceError, match="DIVERGED_MAX_IT"):
        ldt.estimate(model, 1.5)
    with pytest.raises(ldt.ModelError, match="solver_parameters"):
        problems.reaction(solver_parameters={"pc_type": "nonsense"})


def test_discontinuous_galerkin_with_facet_terms():
    mesh = fd.PeriodicUnitIntervalMesh(8)
    space = fd.FunctionSpace(mesh, "DG", 1)
    (x,) = fd.SpatialCoordinate(mesh)
    n = fd.FacetNormal(mesh)[0]
    u = fd.Function(space).interpolate(1 + x * (1 - x))
    v = fd.TestFunction(space)
    flux = fd.avg(u**2 / 2) * n("+") + 2 * fd.jump(u)
    model = ldt.SPDE(
        u,
        drift=u**2 / 2 * v.dx(0) * fd.dx - flux * fd.jump(v) * fd.dS,
        noise=ldt.ModalNoise([fd.sin(2 * np.pi * x) * v * fd.dx, fd.avg(u * v) / 50 * fd.dS]),
        observable=u**2 * fd.dx + fd.jump(u) ** 2 * fd.dS,
        times=grid(10, 0.2),
    )
    assert ldt.verify(model)


def test_damping_scheme_tames_a_rough_initial_state():
    parts = problems.heat_parts(128)
    parts["u"].assign(1)
    parts.update(times=grid(20), observable=ldt.PointValue(parts["u"], 1 / 64))
    exact = 4 / np.pi * np.exp(-1) * np.sin(np.pi / 64)
    assert ldt.SPDE(**parts, scheme="sdirk2").noise_free_value() == approx(exact, rel=5e-3)
    with pytest.warns(ldt.AccuracyWarning, match="sdirk2"):
        ldt.estimate(ldt.SPDE(**parts), 2)


def test_stiff_sde_takes_long_steps():
    model = ldt.SDE(
        initial=[0, 0],
        drift=lambda x: [-x[0], -1e4 * (x[1] + x[1] ** 3 - x[0])],
        sigma=[[1], [0]],
        observable=lambda x: x[1],
        times=grid(400),
        scheme="backward_euler",
    )
    assert ldt.estimate(model, 1).rate == approx(4 / (1 - np.exp(-2)), rel=3e-3)
