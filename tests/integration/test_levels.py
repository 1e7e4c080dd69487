"""The continuous problem's probability from a coarse model, and what is said where there is none."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from fenics_ldt.fem.halving import Halving
from tests.support import continuous, kinds, known
from tests.support.approx import approx
from tests.support.processes import ROOT


@pytest.mark.parametrize(
    "problem",
    [
        continuous.membrane,
        continuous.graded_membrane,
        continuous.prism,
        continuous.extruded_prism,
        continuous.rough_bar,
        pytest.param(partial(continuous.rough_bar, family="CG"), id="continuous field"),
        continuous.pipe,
        continuous.string_frequency,
        continuous.ring,
        continuous.heated_rod,
        continuous.relaxation,
        continuous.brownian_peak,
    ],
)
def test_the_interval_holds_the_continuous_problem(problem):
    model, z, truth = problem()
    answer = ldt.probability(model, z)
    low, high = answer.interval
    assert low < truth < high and (high - low) / 2 <= 0.101 * answer.probability
    assert answer.uncovered == () and answer.errors.keys() == {"sampling", *answer.levels}
    posed = ldt.probability(model, z, refine=False)
    assert posed.uncovered == tuple(answer.levels) and not posed.interval[0] < truth < posed.interval[1]


def test_a_smaller_tolerance_takes_further_levels():
    model, z, truth = continuous.relaxation()
    loose, tight = (ldt.probability(model, z, tolerance=each) for each in (0.5, 0.03))
    assert len(tight.levels["time step"]) > len(loose.levels["time step"]) and tight.probability == approx(
        truth, rel=0.03
    )


def test_subset_simulation_is_corrected_too():
    """Two Brownian motions must both have passed z, which has no instanton."""
    both = ldt.MinOf(ldt.MaxInTime(lambda x: x[0]), ldt.MaxInTime(lambda x: x[1]))
    model = ldt.SDE(
        initial=[0, 0], drift=lambda x: [0 * x[0]] * 2, sigma=np.eye(2), observable=both, times=np.linspace(0, 1, 41)
    )
    answer = ldt.probability(model, 2, tolerance=0.15)
    assert answer.method == "subset simulation" and answer.interval[0] < 4 * stats.norm.sf(2) ** 2 < answer.interval[1]
    assert np.exp(answer.levels["time step"]["as posed"]) < answer.interval[0]


def test_a_large_spde_is_sampled_on_a_lower_degree():
    """One sine mode decays at the rate pi^2 / 10."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(3000), "CG", 2)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    (x,) = fd.SpatialCoordinate(space.mesh())
    model = ldt.SPDE(
        u,
        stiff=-0.1 * u.dx(0) * v.dx(0) * fd.dx,
        noise=ldt.ModalNoise(fd.sin(np.pi * x) * v * fd.dx),
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
        observable=ldt.PointValue(u, [0.5]),
        times=np.linspace(0, 1, 101),
    )
    answer = ldt.probability(model, 3)
    rate = np.pi**2 / 5
    assert answer.is_coarse and answer.probability == approx(
        stats.norm.sf(3 / (-np.expm1(-rate) / rate) ** 0.5), rel=0.02
    )


def test_the_side_that_is_not_rare():
    model, z, truth = continuous.membrane()
    answer = ldt.probability(model, z, tail="lower")
    assert 1 - answer.interval[1] < truth < 1 - answer.interval[0]


def test_a_polygon_around_a_hole_does_not_settle():
    model, z, _ = continuous.pipe(is_curved=False)
    with pytest.warns(ldt.AccuracyWarning, match="does not settle") as caught:
        answer = ldt.probability(model, z)
    place = str(caught[0].message).split("near (")[1].rstrip(").").split(",")
    assert np.hypot(*map(float, place)) < 1.2
    assert answer.errors["mesh"] == np.inf and answer.interval[1] == 1
    assert answer.log_probability == approx(answer.levels["mesh"]["as posed"], rel=1e-12)


def test_a_tape_says_that_it_cannot_refine():
    model = kinds.KINDS["TapedModel"](fd.Constant(1.0))
    with pytest.warns(ldt.AccuracyWarning, match="does not cover the mesh, as a tape"):
        assert ldt.probability(model, kinds.Z).uncovered == ("mesh",)
    assert ldt.estimate(model, kinds.Z).check().findings["mesh"].text.startswith("not tested")
    with pytest.raises(ldt.ModelError, match="no finer level"):
        ldt.converge(model, kinds.Z)


def test_a_budget_that_ends_the_levels_widens_the_interval():
    model, z, truth = continuous.membrane()
    with pytest.warns(ldt.AccuracyWarning, match="mesh leaves P uncertain.*max_solves"):
        answer = ldt.probability(model, z, max_solves=900)
    assert answer.errors["mesh"] > 0.1 and answer.interval[0] < truth < answer.interval[1]


def test_restarts_and_files(tmp_path):
    model, z, _ = continuous.rough_bar()
    first, again = (ldt.probability(model, z, output=tmp_path) for _ in range(2))
    first.save(tmp_path / "answer.h5")
    assert again.log_interval == approx(first.log_interval, rel=1e-9) and ldt.load(tmp_path / "answer.h5") == first


def test_check_finds_a_coarse_mesh():
    coarse, z, _ = continuous.membrane()
    with pytest.warns(ldt.AccuracyWarning, match="mesh: with 288 cells"):
        assert ldt.estimate(coarse, z).check().troubles == ["mesh"]
    assert ldt.estimate(continuous.membrane(32)[0], z).check()


@pytest.mark.parametrize(
    "problem", [continuous.membrane, continuous.prism, continuous.heated_rod, continuous.relaxation]
)
def test_converge_needs_only_a_model(problem):
    model, z, truth = problem()
    result = ldt.converge(model, z, levels=4)
    assert len(result.estimates) == 4 and result.probability(method="breitung") == approx(truth, rel=result.error())


def test_converge_refuses_a_formula():
    with pytest.raises(ldt.ModelError, match="nothing to refine"):
        ldt.converge(*known.band()[:2])


def test_indicators_add_up_to_the_change_with_the_degree():
    model, z, _ = continuous.membrane(12)
    estimate = ldt.estimate(model, z)
    shortfall = z * (continuous.TORSION / model.noise_free_value() * continuous.LOAD.median() - 1)
    assert estimate.mesh_indicators().dat.data_ro.sum() == approx(estimate.multiplier * shortfall, rel=0.02)
    with pytest.raises(ldt.ModelError, match="steady"):
        ldt.estimate(*continuous.relaxation()[:2]).mesh_indicators()


def test_a_halved_mesh_keeps_its_names_and_its_curved_cells():
    mesh = ldt.read_mesh(ROOT / "meshes" / "fillet.msh")
    fine = Halving(mesh).mesh
    assert fine.num_cells() == 8 * mesh.num_cells()
    area = fd.assemble(1 * fd.ds(fine.boundaries["fillet"], domain=fine, degree=4))
    assert area == approx(np.pi / 2 * 0.01 * 0.06, rel=2e-4)


def test_a_users_multigrid_keeps_its_hierarchy():
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 1)[-1]
    model = continuous.poisson(fd.FunctionSpace(mesh, "CG", 1), solver_parameters={"ksp_type": "cg", "pc_type": "mg"})
    before = model.noise_free_value()
    assert ldt.probability(model, 0.08).probability == approx(continuous.LOAD.sf(0.08 / continuous.TORSION), rel=0.1)
    again = continuous.poisson(model.space, solver_parameters={"ksp_type": "cg", "pc_type": "mg"})
    assert again.noise_free_value() == approx(before, rel=1e-9)


def _on_halved_mesh(model):
    with model.session():
        return model.finer().build()


def _stokes(cells):
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(space)
    u, p = fd.split(w)
    v, q = fd.TestFunctions(space)
    speed = fd.Constant(1.0)
    x, _ = fd.SpatialCoordinate(mesh)
    bcs = [fd.DirichletBC(space.sub(0), 0, "on_boundary"), fd.DirichletBC(space.sub(0).sub(0), speed * x * (1 - x), 4)]
    constant = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    return ldt.RandomPDE(
        w,
        residual=(fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx,
        bcs=bcs,
        nullspace=fd.MixedVectorSpaceBasis(space, [space.sub(0), constant]),
        random={speed: stats.lognorm(0.1)},
        observable=ldt.Integral(fd.inner(u, u) * fd.dx) + ldt.PointValue(u[0], [0.3, 0.8]),
    )


def _recorded_waves(cells):
    """Hermite elements, an initial state, a time on the R space, and a record of fields."""
    mesh = fd.UnitIntervalMesh(cells)
    space = fd.FunctionSpace(mesh, "Hermite", 3)
    (x,) = fd.SpatialCoordinate(mesh)
    u = fd.Function(space).project(x**2 * (1 - x))
    v = fd.TestFunction(space)
    time = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    linear = fd.FunctionSpace(mesh, "CG", 1)
    record = ldt.TimeSeries(time, [0, 1], [fd.Function(linear).interpolate(each) for each in (x, 1 - 3 * x)])
    return ldt.SPDE(
        u,
        drift=(-0.1 * u.dx(0) * v.dx(0) + (record * time - u**3) * v) * fd.dx,
        noise=ldt.Coloured(ldt.ModalNoise(x * v * fd.dx), correlation_time=0.3),
        observable=ldt.PointValue(u, [0.3]) - ldt.At(u * fd.dx, 0.5),
        times=np.linspace(0, 1, 9),
        time=time,
    )


@pytest.mark.parametrize("build", [_stokes, _recorded_waves])
def test_a_halved_model_is_the_one_written_by_hand(build):
    values = [
        model.at(model.layout.vector(model.layout.normal(0))).value for model in (_on_halved_mesh(build(3)), build(6))
    ]
    assert values[0] == approx(values[1], rel=1e-7)
