"""Random targets in time, records, readings before the end, and a nonlinear mass."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fenics_ldt as ldt
from fenics_ldt.fem.forms import terminals
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import grid, relaxing


def everything(scheme="sdirk2", **options):
    """Random targets, records and earlier readings in every place that an SPDE has, and its fixed parameters."""
    u, v, x = problems.interval(4)
    space = u.function_space()
    t = fd.Constant(0.0)
    a = fd.Constant(0.0)
    b = fd.Constant(0.0)
    field = fd.Function(space).assign(1)
    fixed = {name: fd.Constant(value) for name, value in {"gain": 0.5, "length": 0.6, "tau": 0.3, "sigma": 0.4}.items()}
    fixed["shape"] = fd.Function(space).interpolate(1 + x)
    record = ldt.TimeSeries(t, [0, 0.4, 1], [0, 1, 0.5])
    diffusion = -0.2 * a * field * u.dx(0) * v.dx(0) * fd.dx
    reaction = (b * record - a * u**3) * v * fd.dx
    gauge = ldt.PointValue(u * field, 0.6)
    colour = ldt.MaternNoise(space, fixed["length"], sigma=fixed["sigma"] * (1 + t) * a)
    model = ldt.SPDE(
        u,
        drift=reaction if scheme == "imex" else diffusion + reaction,
        stiff=diffusion if scheme == "imex" else None,
        mass=a * (u if scheme == "midpoint" else u + u**3 / 3) * v * fd.dx,
        noise=ldt.ModalNoise(b * fd.cos(u) * v * fd.dx) + ldt.Coloured(colour, correlation_time=fixed["tau"]),
        initial=a * b * x * fixed["shape"] + field / 5,
        initial_noise=ldt.MaternNoise(space, fixed["length"], sigma=0.1 * fixed["shape"]),
        bcs=fd.DirichletBC(space, fixed["gain"] * fixed["shape"] * (b**2 * record + field**2 / 4), 1),
        random={a: stats.lognorm(0.2), b: stats.gumbel_r(0.3, 0.1), field: ldt.MaternNoise(space, 0.5, 0.1)},
        observable=gauge * a + ldt.At(gauge, 0.5) * ldt.At(u * fd.dx, 0) - ldt.At(b * u**2 * fd.dx, 0.9) / 4,
        running=ldt.Integral(b * u * fd.dx) * ldt.PointValue(u, 1) / 5,
        times=grid(3),
        time=t,
        scheme=scheme,
        **options,
    )
    return model, fixed


@pytest.mark.parametrize("scheme", ["midpoint", "sdirk2", "imex"])
def test_derivatives_of_everything(scheme):
    model, _ = everything(scheme)
    assert ldt.verify(model, amplitude=0.5)
    point = model.layout.vector(model.layout.normal(1) / 2)
    numbers = []
    for each in (model, everything(scheme, snapshots=1)[0]):
        numbers.append([each.value(point), *each.gradient().array_r, *each.hessian_action(point).array_r])
    assert numbers[1] == approx(numbers[0], rel=1e-8, abs=1e-11)
    covector = np.cos(np.arange(5))
    instant = model.grid.instant(0.5)
    here = model.at(point)
    assert model.tangent_transpose(here, covector, instant).dot(point) == approx(
        covector @ model.tangent(here, [instant], point)[0]
    )


def test_sensitivities_of_everything():
    model, fixed = everything()
    solution = ldt.find_instanton(model, 2)
    direction = np.cos(np.arange(5))
    before = model.counts["forward solves"]
    slopes = {name: solution.sensitivity(parameter) for name, parameter in fixed.items()}
    assert model.counts["forward solves"] <= before + 1
    for name, parameter in fixed.items():
        change = direction if name == "shape" else 1.0
        values = []
        for sign in (1, -2, 1):
            parameter.dat.data[...] += sign * 1e-5 * change
            values.append(model.value(solution.noise))
        slope = slopes[name].dat.data_ro @ direction if name == "shape" else slopes[name]
        assert slope == approx(-solution.multiplier * (values[0] - values[1]) / 2e-5, rel=1e-5)


def test_every_method_on_everything(tmp_path):
    model, _ = everything()
    estimate = ldt.estimate(model, 2.5, starts=1, output=tmp_path)
    assert ldt.estimate(model, 2.5, starts=1, output=tmp_path).prefactor == approx(estimate.prefactor)
    sampled = ldt.importance_sampling(estimate, samples=300)
    assert estimate.probability(method="hohenbichler") == approx(sampled.probability, abs=3 * sampled.standard_error)
    estimate.save(tmp_path / "result.h5")
    loaded = ldt.load(tmp_path / "result.h5", model)
    assert len(loaded.importance()) == 6 and sum(loaded.importance().values()) == approx(1)
    assert loaded.variance(0.5).dat.data_ro.min() > 0
    assert ldt.find_instanton(model.with_times(grid(6)), 2.5, guess=loaded).rate == approx(estimate.rate, rel=0.2)
    with pytest.raises(ldt.ModelError, match="does not serve"):
        ldt.riccati(estimate)


@pytest.mark.parametrize("kind", ["SDE", "SPDE"])
def test_readings_before_the_end(kind):
    def covariance(s, t):
        return np.exp(-t) * np.sinh(s)

    model = relaxing(kind, lambda each: each, observe=lambda each: ldt.At(each, 1) - 2 * ldt.At(each, 0.4))
    variance = covariance(1, 1) - 4 * covariance(0.4, 1) + 4 * covariance(0.4, 0.4)
    assert ldt.estimate(model, 3, starts=1).rate == approx(4.5 / variance, rel=1e-4)
    assert ldt.find_instanton(model.with_times(grid(333)), 3).rate == approx(4.5 / variance, rel=5e-3)
    with pytest.raises(ldt.ModelError, match="At"):
        model.with_times(grid(10, 0.5))


@pytest.mark.parametrize("scheme", ["trapezoidal", "euler", "backward_euler"])
def test_an_sde_with_everything(scheme):
    a = fd.Constant(0.0)
    b = fd.Constant([0.0, 0.0])
    t = fd.Constant(0.0)
    gain = fd.Constant(0.7)
    record = ldt.TimeSeries(t, [0, 0.4, 1], [[0, 1], [1, 2], [0.5, 0]])
    model = ldt.SDE(
        initial=[gain * a * b[0], 0.2],
        drift=lambda x: [record[0] * x[1] - a * x[0] ** 3, b[1] * gain - x[1]],
        sigma=ldt.Coloured(lambda x: [[record[1] * b[0]], [fd.cos(x[0])]], correlation_time=gain),
        initial_noise=[[0.1], [0.2]],
        random={a: stats.lognorm(0.2), b: ldt.Correlated([stats.gumbel_r(0.5, 0.1), stats.norm(0, gain)], 0.5)},
        observable=ldt.Combined(lambda p, q: p + a * fd.sin(q), lambda x: x[0], ldt.At(lambda x: t * x[1] ** 2, 0.95))
        + ldt.At(lambda x: x[0] * x[1], 0),
        running=lambda x: a * x[1] / 5,
        times=grid(8),
        scheme=scheme,
    )
    assert ldt.verify(model)
    estimate = ldt.estimate(model, 3)
    assert estimate.sensitivity(gain) == approx(problems.rate_slope(model, 3, gain), rel=1e-5)
    sampled = ldt.importance_sampling(estimate, samples=20_000)
    assert estimate.probability(method="hohenbichler") == approx(sampled.probability, rel=0.25)
    assert estimate.state(1).shape == estimate.variance(1).shape == (2,)


def test_decay_at_a_random_rate_without_noise():
    """F = start exp(-rate), whose logarithm is normal."""
    start = fd.Constant(0.0)
    rate = fd.Constant(0.0)
    (u, v, _) = problems.interval(2)
    common = {"random": {start: stats.lognorm(0.3), rate: stats.norm(1, 0.4)}, "times": grid(200)}
    for model in (
        ldt.SDE(initial=[start], drift=lambda x: -rate * x, observable=lambda x: x[0], **common),
        ldt.SPDE(u, initial=start, drift=-rate * u * v * fd.dx, observable=u * fd.dx, **common),
    ):
        estimate = ldt.estimate(model, np.e, starts=1)
        assert (estimate.rate, estimate.determinant, estimate.importance()[rate]) == approx((8, 1, 0.64), rel=1e-4)


def test_the_state_as_a_target_is_a_random_start():
    u, v, _ = problems.interval(8)
    noise = ldt.MaternNoise(u.function_space(), 0.4)
    common = {"observable": ldt.PointValue(u, 0.5), "times": grid(5)}
    drift = -(0.1 * u.dx(0) * v.dx(0) + u**3 * v / 9) * fd.dx
    first, second = (
        ldt.estimate(ldt.SPDE(u, drift=drift, **options, **common), 1.5, starts=1)
        for options in ({"random": {u: noise}}, {"initial_noise": noise})
    )
    assert (first.rate, first.prefactor) == approx((second.rate, second.prefactor), rel=1e-6)
    assert fd.errornorm(first.design_point[u], second.state(0)) < 1e-6


def test_an_envelope_on_a_field_without_drift():
    u, _, _ = problems.interval(8)
    t = fd.Constant(0.0)
    noise = ldt.MaternNoise(u.function_space(), 0.4, sigma=ldt.TimeSeries(t, [0, 0.5, 1], [0, 3, 0]))
    model = ldt.SPDE(u, noise=noise, observable=ldt.PointValue(u, 0.5), times=grid(100))
    assert ldt.estimate(model, 6, starts=1).rate == approx(6, rel=1e-3)


def test_records_of_functions():
    u, v, x = problems.interval(4)
    t = fd.Constant(0.0)
    times = np.linspace(0, 1, 201)
    shape = fd.Function(u.function_space()).interpolate(x)
    records = [fd.Function(u.function_space(), val=time**2 * shape.dat.data_ro) for time in times]
    source = ldt.TimeSeries(t, times, records)
    assert len(terminals(source * v * fd.dx)) == 2
    arguments = {"drift": source * v * fd.dx, "noise": ldt.ModalNoise(v * fd.dx), "observable": u * fd.dx, "time": t}
    assert ldt.SPDE(u, **arguments, times=grid(200)).noise_free_value() == approx(1 / 6, rel=1e-4)
    assert (float(t), fd.norm(source)) == (0, 0)
    with pytest.warns(ldt.AccuracyWarning, match="records from"):
        ldt.SPDE(u, **arguments, times=grid(4, 2))
    with pytest.raises(ldt.ModelError, match="one for each"):
        ldt.TimeSeries(t, times, records[1:])


def test_a_nonlinear_mass_is_conserved_and_of_second_order():
    u, v, x = problems.interval(8)
    u.interpolate(fd.cos(np.pi * x))
    arguments = {"mass": fd.exp(u) * v * fd.dx, "drift": -0.1 * u.dx(0) * v.dx(0) * fd.dx, "times": grid(4)}
    arguments["noise"] = ldt.ModalNoise(v * fd.ds(2))
    content = fd.exp(u) * fd.dx(degree=4)
    estimate = ldt.estimate(ldt.SPDE(u, **arguments, observable=content), fd.assemble(content) + 2, starts=1)
    assert (estimate.rate, estimate.determinant) == approx((2, 1), rel=1e-8)
    with pytest.raises(ldt.ConvergenceError):  # No state has a negative content.
        estimate.model.value(-10 * estimate.noise)
    model = ldt.SPDE(u, **{**arguments, "noise": ldt.ModalNoise(x * v * fd.dx)}, observable=ldt.PointValue(u, 0.5))
    estimate = ldt.estimate(model, 0.8, starts=1)
    assert ldt.riccati(estimate).determinant == approx(estimate.determinant, rel=1e-6)
    rates = [ldt.find_instanton(model.with_times(grid(steps)), 0.8).rate for steps in (16, 32, 64)]
    assert np.log2((rates[0] - rates[1]) / (rates[1] - rates[2])) == approx(2, abs=0.25)
