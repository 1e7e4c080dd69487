"""Steady problems with random data."""

import json

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from scipy import stats

import fenics_ldt as ldt
from fenics_ldt.cli import main
from tests.support import problems
from tests.support.approx import approx


@pytest.fixture(scope="module")
def bar():
    parts, fixed = problems.random_bar_parts()
    return ldt.estimate(ldt.RandomPDE(**parts), 2.5), parts, fixed


def test_a_bar_with_lognormal_data_is_exact():
    """Its end moves by load / stiffness."""
    u, v, _ = problems.interval(4)
    load = fd.Constant(7.0)
    stiffness = fd.Constant(7.0)
    model = ldt.RandomPDE(
        u,
        residual=stiffness * u.dx(0) * v.dx(0) * fd.dx - load * v * fd.ds(2),
        bcs=fd.DirichletBC(u.function_space(), 0, 1),
        random={load: stats.lognorm(0.3), stiffness: stats.lognorm(0.4)},
        observable=ldt.PointValue(u, 1),
    )
    estimate = ldt.estimate(model, 10)
    assert estimate.probability(method="breitung") == approx(2.06064e-6, rel=1e-5)
    assert [estimate.importance()[each] for each in (load, stiffness)] == approx([0.36, 0.64])
    assert [estimate.design_point[each] for each in (load, stiffness)] == approx([10**0.36, 10**-0.64])
    assert fd.assemble(estimate.state() * fd.dx) == approx(5)
    assert (float(load), float(stiffness), fd.norm(u)) == (7, 7, 0)


def test_every_input_in_every_place(bar):
    estimate, parts, _ = bar
    assert ldt.verify(estimate.model)
    assert estimate.check()
    shares = estimate.importance()
    (k, pair, source) = parts["random"]
    assert shares[k] + shares[pair] + shares[source] == approx(1) and min(shares.values()) > 0
    values = estimate.design_point
    u = fd.Function(parts["u"].function_space())
    left = fd.DirichletBC(u.function_space(), 0.5 * values[pair[1]] ** 2 + 0.1 * values[source] ** 2, 1)
    known = {each: fd.Constant(value) if each in pair else value for each, value in values.items()}
    fd.solve(fd.replace(parts["residual"], {parts["u"]: u, **known}) == 0, u, bcs=left)
    assert fd.errornorm(u, estimate.state()) < 1e-7


def test_sensitivities(bar):
    estimate, parts, fixed = bar
    for name in ("gain", "length", "scale"):
        assert estimate.sensitivity(fixed[name]) == approx(
            problems.rate_slope(estimate.model, 2.5, fixed[name]), rel=1e-5
        )
    direction = np.cos(np.arange(6))
    for field in (fixed["shape"], list(parts["random"])[2]):
        slope = problems.rate_slope(estimate.model, 2.5, field, direction)
        assert estimate.sensitivity(field).dat.data_ro @ direction == approx(slope, rel=1e-5)
    with pytest.raises(ldt.ModelError, match="is random"):
        estimate.sensitivity(list(parts["random"])[1][0])


def test_sweeps_files_and_restarts(bar, tmp_path):
    estimate, parts, _ = bar
    model = estimate.model
    k = next(iter(parts["random"]))
    first, again = (ldt.sweep(model, [2, 2.5], output=tmp_path) for _ in range(2))
    assert again.prefactors == approx(first.prefactors) and first[1].prefactor == approx(estimate.prefactor, rel=1e-6)
    assert again[1].counts["Hessian actions"] < first[1].counts["Hessian actions"]
    assert ldt.threshold(model, estimate.probability()).z == approx(2.5, rel=1e-5)
    estimate.save(tmp_path / "result.h5")
    loaded = ldt.load(tmp_path / "result.h5", model)
    assert fd.errornorm(loaded.design_point[k], estimate.design_point[k]) == 0
    loaded.write_paraview(tmp_path / "result.pvd")
    text = next(tmp_path.rglob("result_0.vtu")).read_text(errors="ignore")
    assert all(f'Name="{name}"' in text for name in ("instanton", "k", "source"))


def test_the_command_line(bar, tmp_path, capsys):
    source = "import fenics_ldt as ldt, tests.support.problems as p\nmodel = ldt.RandomPDE(**p.random_bar_parts()[0])"
    (tmp_path / "m.py").write_text(source)
    assert main(["estimate", str(tmp_path / "m.py"), "--z", "2.5", "--out", str(tmp_path / "out"), "--paraview"]) == 0
    assert "load = " in capsys.readouterr().out
    assert main(["show", str(tmp_path / "out"), "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert (shown["rate"], shown["importance"]["k"]) == approx((bar[0].rate, bar[0].importance()["k"]))


def test_refinement_carries_a_field_to_the_next_mesh():
    limit = ldt.converge(lambda cells: ldt.RandomPDE(**problems.random_bar_parts(cells)[0]), 2.5, [5, 15, 45], starts=1)
    assert limit.order == approx(2, abs=0.4) and limit.estimates[-1].iterations < limit.estimates[0].iterations


@pytest.mark.parametrize("family", [("CG", 1), ("CG", 2), ("DG", 0)])
def test_a_translation_field_has_its_law_at_each_node(family):
    u, v, x = problems.interval(6)
    field = fd.Function(fd.FunctionSpace(u.function_space().mesh(), *family))
    law = stats.gamma(3, scale=2)
    noise = ldt.MaternNoise(field.function_space(), 0.3, sigma=3 + x, smoothness=0.5)
    point = 0.25 if family[0] == "DG" else 0.5
    for each in (noise, noise + ldt.KernelNoise(field.function_space(), lambda x, y: 1 + x[0] * y[0], 2)):
        model = ldt.RandomPDE(
            u,
            residual=(u - field) * v * fd.dx,
            random={field: ldt.RandomField(each, marginal=law)},
            observable=ldt.PointValue(field, point),
        )
        assert ldt.estimate(model, 50).probability(method="breitung") == approx(law.sf(50), rel=1e-6)


def test_one_factorisation_serves_all_hessian_actions(bar):
    PETSc.Log.begin()
    event = PETSc.Log.Event("MatLUFactorNum")
    with bar[0].at_instanton("test") as point:
        model = point.model
        point.gradient()
        before = event.getPerfInfo()["count"]
        for index in range(5):
            point.hessian(model.layout.vector(model.layout.normal(index)))
        assert event.getPerfInfo()["count"] == before
        model.value(0.5 * bar[0].noise)
        assert event.getPerfInfo()["count"] > before


def test_load_steps_reach_what_newton_cannot():
    """Moving the end at once would fold the last cell over, where the residual is not finite."""
    u, v, _ = problems.interval(40)
    end = fd.Constant(0.0)
    stretch = 1 + u.dx(0)
    arguments = {
        "residual": fd.ln(stretch) * v.dx(0) * fd.dx,
        "bcs": [fd.DirichletBC(u.function_space(), 0, 1), fd.DirichletBC(u.function_space(), -end, 2)],
        "random": {end: stats.beta(5, 5)},
    }
    model = ldt.RandomPDE(u, **arguments, observable=-fd.ln(stretch) * fd.dx)
    assert model.noise_free_value() == approx(np.log(2))
    assert ldt.estimate(model, 3).probability(method="form") == approx(stats.beta(5, 5).sf(1 - np.exp(-3)), rel=1e-6)


def string(cells=24, index=0):
    """With a random density, and a tension that comes from the state."""
    u, v, x = problems.interval(cells, 2)
    space = u.function_space()
    load = fd.Constant(0.0)
    density = fd.Function(u.function_space())
    trial = fd.TrialFunction(space)
    ends = fd.DirichletBC(space, 0, "on_boundary")
    eigenvalue = ldt.Eigenvalue(u * trial.dx(0) * v.dx(0) * fd.dx, density * trial * v * fd.dx, bcs=ends, index=index)
    return u, {"residual": (u - load) * v * fd.dx, "observable": eigenvalue}, load, density, x


@pytest.mark.parametrize("index", [0, 2])
def test_eigenvalues_of_a_string(index):
    u, arguments, load, density, _ = string(index=index)
    density.assign(2)
    model = ldt.RandomPDE(u, **arguments, random={load: stats.lognorm(0.2)})
    nominal = (np.pi * (index + 1)) ** 2 / 2
    assert ldt.estimate(model, nominal / 3).rate == approx((np.log(3) / 0.2) ** 2 / 2, rel=1e-4)
    field = ldt.RandomField(ldt.MaternNoise(u.function_space(), 0.3), stats.lognorm(0.3))
    assert ldt.verify(ldt.RandomPDE(u, **arguments, random={load: stats.gamma(20), density: field}))


@pytest.fixture(params=["petsc", "mumps"])
def each_factorisation(request):
    options = fd.PETSc.Options()
    name = "ldt_eigenvalue_pc_factor_mat_solver_type"
    options[name] = request.param
    yield
    del options[name]


@pytest.mark.usefixtures("each_factorisation")
def test_an_eigenvalue_beyond_a_rigid_motion_and_a_buckling_factor():
    u, v, x = problems.interval(30, 2)
    trial = fd.TrialFunction(u.function_space())
    k = fd.Constant(0.0)
    stiffness = k * trial.dx(0) * v.dx(0) * fd.dx
    ends = fd.DirichletBC(u.function_space(), 0, "on_boundary")
    exact = {
        ldt.Eigenvalue(stiffness, trial * v * fd.dx, index=1): np.pi**2,
        ldt.Eigenvalue(stiffness - 20 * trial * v * fd.dx, trial * v * fd.dx, bcs=ends): np.pi**2 - 20,
        # tan(s / 2) = -tanh(s / 2)
        ldt.Eigenvalue(stiffness, fd.sign(x - 0.5) * trial * v * fd.dx, bcs=ends): 4.730041**2,
    }
    for observable, value in exact.items():
        model = ldt.RandomPDE(u, residual=u * v * fd.dx, random={k: stats.lognorm(0.1)}, observable=observable)
        assert model.noise_free_value() == approx(value, rel=1e-4)
        assert ldt.verify(model)


def test_a_multiple_eigenvalue_warns():
    space = fd.VectorFunctionSpace(fd.UnitIntervalMesh(8), "CG", 2, dim=2)
    u = fd.Function(space)
    trial = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    k = fd.Constant(0.0)
    forms = k * fd.inner(trial.dx(0), v.dx(0)) * fd.dx, fd.inner(trial, v) * fd.dx
    for index in (0, 1):
        observable = ldt.Eigenvalue(*forms, bcs=fd.DirichletBC(space, 0, "on_boundary"), index=index)
        model = ldt.RandomPDE(u, residual=fd.inner(u, v) * fd.dx, random={k: stats.lognorm(0.2)}, observable=observable)
        with pytest.warns(ldt.AccuracyWarning, match="nearly multiple"):
            assert ldt.estimate(model, np.pi**2 / 3).rate == approx((np.log(3) / 0.2) ** 2 / 2, rel=1e-4)


REFUSALS = {
    "does not hold: write": lambda u, v, k: {"random": {k: stats.norm(), fd.Constant(1): stats.norm()}},
    "is empty": lambda u, v, k: {"random": {}},
    "keyed by Constants": lambda u, v, k: {"random": {"k": stats.norm()}},
    "a noise is for one Function": lambda u, v, k: {"random": {k: ldt.MaternNoise(u.function_space(), 0.5)}},
    "a field, must be a noise": lambda u, v, k: {"random": {u.copy(True): stats.norm()}},
    "is for 2 numbers": lambda u, v, k: {"random": {k: ldt.Correlated([stats.norm()] * 2, 0.5)}},
    "is discrete": lambda u, v, k: {"random": {k: stats.binom(5, 0.5)}},
    "holds a random target": lambda u, v, k: {"random": {k: stats.norm(k, 1)}},
    "`residual` does not hold `u`": lambda u, v, k: {"residual": k * v * fd.dx},
    "singular Jacobian": lambda u, v, k: {"residual": (0.37 * u.dx(0) * v.dx(0) - k * v) * fd.dx},
    "has no time": lambda u, v, k: {"observable": ldt.At(u * fd.dx, 1)},
    "serves only an SDE": lambda u, v, k: {"observable": lambda x: x[0]},
    "must be symmetric": lambda u, v, k: {
        "observable": ldt.Eigenvalue(fd.derivative((k * u + u.dx(0)) * v * fd.dx, u), fd.derivative(u * v * fd.dx, u))
    },
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    u, v, _ = problems.interval(7)
    k = fd.Constant(1.0)
    arguments = {"residual": (u - k) * v * fd.dx, "random": {k: stats.lognorm(1)}, "observable": u * fd.dx}
    with pytest.raises(ldt.ModelError, match=message):
        ldt.RandomPDE(u, **{**arguments, **REFUSALS[message](u, v, k)})
