"""A steady flow with a random lid, under direct and fieldsplit solvers."""

import firedrake as fd
import pytest
from scipy import stats

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx

SCHUR = {
    "ksp_type": "fgmres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
    "fieldsplit_1": {"ksp_type": "gmres", "pc_type": "none"},
}


def test_a_flow_with_a_random_lid_under_any_solver():
    parts = problems.stokes_parts(fd.UnitSquareMesh(3, 3), imex=False)
    w = parts["u"]
    speed = fd.Constant([0.0, 0.0])
    friction = fd.Constant(0.0)
    space = w.function_space()
    (x, _) = fd.SpatialCoordinate(w.function_space().mesh()[0])
    (u, p) = fd.split(w)
    (v, _) = fd.TestFunctions(space)
    arguments = {
        "residual": friction * fd.inner(u, v) * fd.dx - parts["drift"],
        "bcs": [parts["bcs"][1], fd.DirichletBC(space.sub(0), 0, 4)],
        "random": {speed: stats.uniform(1, 1), friction: stats.lognorm(0.5)},
        "observable": ldt.PointValue(p, [0.9, 0.9]) - ldt.PointValue(p, [0.1, 0.9]),
    }
    arguments["bcs"].append(fd.DirichletBC(space.sub(0).sub(0), x * (1 - x) * speed[0] * speed[1], 4))
    with pytest.raises(ldt.Error, match="nullspace"):
        ldt.RandomPDE(w, **arguments).noise_free_value()
    numbers = []
    for parameters in (None, SCHUR):
        model = ldt.RandomPDE(w, **arguments, nullspace=parts["nullspace"], solver_parameters=parameters)
        assert parameters or ldt.verify(model)
        point = model.layout.vector([0.5, -1, 1.5])
        numbers.append([model.value(point), *model.gradient().array_r, *model.hessian_action(point).array_r])
    assert numbers[1] == approx(numbers[0], rel=1e-7)
