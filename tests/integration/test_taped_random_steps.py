"""The user's own time steps, with Constants and Functions that are drawn once."""

import firedrake as fd
import irksome
import numpy as np
import pytest
from scipy import integrate, stats

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import grid
from tests.support.tapes import random_reaction


def derivatives(model):
    noise, direction = (model.layout.vector(0.7 * model.layout.normal(stream)) for stream in (1, 2))
    point = model.at(noise)
    return np.concatenate([[point.value], point.gradient().array_r, point.hessian(direction).array_r])


@pytest.fixture(scope="module")
def reaction():
    return random_reaction()


def test_a_midpoint_step_equals_the_spde(reaction):
    model, _ = reaction
    before = [target.dat.data_ro.copy() for target in model.targets()]
    assert ldt.verify(model, amplitude=0.5)
    taped, own = (ldt.estimate(each, 3, starts=1) for each in reaction)
    assert (taped.rate, taped.determinant) == approx((own.rate, own.determinant), rel=1e-7)
    assert taped.step_factor == approx(own.step_factor, rel=2e-4) and abs(own.step_factor - 1) > 2e-3
    assert dict(taped.importance()) == approx(dict(own.importance()), rel=1e-5)
    assert fd.errornorm(taped.variance(0.5), own.variance(0.5)) < 1e-6
    assert all(map(np.array_equal, before, [target.dat.data_ro for target in model.targets()]))


def test_every_storage_has_the_derivatives_of_the_spde(reaction):
    expected = derivatives(reaction[1])
    lean = random_reaction(memory=0.95 * reaction[0].storage.size)[0]
    models = {"matrices": reaction[0], "states": lean, "revolve": random_reaction(snapshots=2)[0]}
    for way, model in models.items():
        assert model.storage.way == way
        assert derivatives(model) == approx(expected, rel=1e-7, abs=1e-9)


def test_a_running_observable_and_an_earlier_time():
    u, v, x = problems.interval(4)
    force = fd.Function(u.function_space())
    rate, weight, size = (fd.Constant(1.0) for _ in range(3))
    gauge = ldt.PointValue(u, [1.0])
    model = ldt.TapedSPDE(
        u,
        step=lambda: u.interpolate(u + (weight * force - rate * u**3) / 4),
        force=force,
        noise=ldt.Coloured(ldt.MaternNoise(u.function_space(), 2, sigma=size**2), correlation_time=0.5),
        initial=size * x / 2,
        initial_noise=ldt.ModalNoise(0.1 * v * fd.dx),
        observable=rate * gauge * ldt.At(weight * u**2 * fd.dx, 0.5) + gauge,
        running=size**2 * u**2 * fd.dx,
        random={
            (rate, weight): ldt.Correlated([stats.lognorm(0.2), stats.gamma(30, scale=1 / 30)], 0.4),
            size: stats.lognorm(0.2),
        },
        times=grid(4),
        snapshots=2,
    )
    assert ldt.verify(model, amplitude=0.3)


@pytest.mark.parametrize("by_irksome", [False, True])
def test_an_exact_probability(by_irksome):
    """u' = load - rate u + noise by the midpoint rule is Gaussian given the rate, which leaves one integral."""
    u, v, _ = problems.interval(2)
    space = u.function_space()
    force = fd.Function(space)
    t, dt, rate = (fd.Function(fd.FunctionSpace(space.mesh(), "R", 0), val=value) for value in (0.0, 0.2, 0.0))
    load = fd.Constant(0.0)

    def by_hand():
        u.assign(((1 - dt * rate / 2) * u + dt * (load + force)) / (1 + dt * rate / 2))

    form = (irksome.Dt(u) + rate * u - load - force) * v * fd.dx
    step = irksome.TimeStepper(form, irksome.GaussLegendre(1), t, dt, u).advance if by_irksome else by_hand
    law = stats.lognorm(0.2)
    model = ldt.TapedSPDE(
        u,
        step=step,
        force=force,
        noise=ldt.ModalNoise(v * fd.dx),
        random={rate: law, load: stats.norm(1, 0.5)},
        observable=u * fd.dx,
        times=grid(5),
        time=t,
        dt=dt,
    )

    def given(value):
        weights = ((1 - 0.1 * value) / (1 + 0.1 * value)) ** np.arange(5) * 0.2 / (1 + 0.1 * value)
        return stats.norm(weights.sum(), np.sqrt(weights.sum() ** 2 / 4 + weights @ weights / 0.2)).sf(4)

    exact = integrate.quad(lambda value: law.pdf(value) * given(value), 0.1, 5, epsabs=0)[0]
    estimate = ldt.estimate(model, 4, starts=1)
    assert ldt.verify(model) and estimate.probability(method="hohenbichler") == approx(exact, rel=0.01)
    low, high = ldt.importance_sampling(estimate, samples=300, confidence=0.99).interval
    assert low < exact < high


def test_irksome_with_a_random_field_and_a_random_wall():
    u, v, x = problems.interval(6)
    space = u.function_space()
    force = fd.Function(space)
    k = fd.Function(space)
    t, dt, wall = (fd.Constant(value) for value in (0.0, 0.25, 0.0))
    drift = -(0.2 * k * u.dx(0) * v.dx(0) + u**3 * v) * fd.dx
    bcs = fd.DirichletBC(space, wall * t, 1)
    form = (irksome.Dt(u) - force) * v * fd.dx - drift
    common = {
        "noise": ldt.ModalNoise(x * v * fd.dx),
        "random": {k: ldt.RandomField(ldt.MaternNoise(space, 0.5), stats.lognorm(0.3)), wall: stats.gumbel_r(0.5, 0.2)},
        "observable": u * fd.dx,
        "times": grid(4),
        "time": t,
    }
    stepper = irksome.TimeStepper(form, irksome.GaussLegendre(1), t, dt, u, bcs=bcs)
    model = ldt.TapedSPDE(u, step=stepper.advance, force=force, dt=dt, **common)
    assert derivatives(model) == approx(derivatives(ldt.SPDE(u, drift=drift, bcs=bcs, **common)), rel=1e-7, abs=1e-9)


def test_no_noise_and_a_random_part_of_the_state():
    """Two steps make the second field 2 gain times the first, whose logarithm is normal."""
    scalars = problems.interval(3)[0].function_space()
    u = fd.Function(scalars * scalars)
    location = fd.Constant(1.0)
    gain = fd.Constant(0.0)
    level = ldt.RandomField(ldt.ModalNoise(fd.TestFunction(scalars) * fd.dx), stats.lognorm(0.3))
    model = ldt.TapedSPDE(
        u,
        step=lambda: u.sub(1).assign(u.sub(1) + gain * u.sub(0)),
        random={u.sub(0): level, gain: stats.lognorm(0.4, scale=location)},
        observable=u[1] * fd.dx,
        times=grid(2),
    )
    estimate = ldt.estimate(model, 2 * np.exp(2))
    assert estimate.probability(method="breitung") == approx(stats.norm.sf(4))
    assert estimate.importance()[gain] == approx(0.64)
    assert estimate.log_probability_derivative(location) == approx(2 * (4 + 1 / 4), rel=1e-3)


def test_a_block_that_is_not_compiled_takes_a_function_but_no_constant():
    u, v, _ = problems.interval(3)
    space = u.function_space()
    force = fd.Function(space)
    new = fd.Function(space)
    uncompiled = {"snes_type": "vinewtonrsls", "snes_rtol": 1e-12}

    def model(gain):
        def step():
            new.assign(u)
            fd.solve((new + gain * new**3 - u - force) * v * fd.dx == 0, new, solver_parameters=uncompiled)
            u.assign(new)

        return ldt.TapedSPDE(
            u,
            step=step,
            force=force,
            noise=ldt.ModalNoise(v * fd.dx),
            random={gain: stats.lognorm(0.2)},
            observable=u * fd.dx,
            times=grid(3),
        )

    with pytest.raises(ldt.ModelError, match=r"Constant that is random.*R space"):
        model(fd.Constant(1.0))
    assert ldt.verify(model(fd.Function(fd.FunctionSpace(space.mesh(), "R", 0))))


def refused():
    u, v, _ = problems.interval(3)
    space = u.function_space()
    force = fd.Function(space)
    k = fd.Constant(1.0, name="k")
    law = {k: stats.lognorm(0.3)}
    new = fd.Function(space)
    problem = fd.LinearVariationalProblem(
        (1 + k) * fd.TrialFunction(space) * v * fd.dx, (u + force) * v * fd.dx, new, constant_jacobian=True
    )
    frozen = fd.LinearVariationalSolver(problem)

    def plain():
        u.assign(u + k * force)

    def written():
        k.assign(2.0)
        plain()

    def stale():
        frozen.solve()
        u.assign(new)

    def off_the_tape():
        plain()
        k.dat.data[...] += 1

    common = {"u": u, "step": plain, "force": force, "noise": ldt.ModalNoise(v * fd.dx), "random": law}
    common |= {"observable": u * fd.dx, "times": grid(3)}
    follows = "follows the random 'k' otherwise"
    cases = {
        "unread": ("'k', which neither the tape", {"step": lambda: u.assign(u + float(k) * force)}),
        "observed": (follows, {"step": lambda: u.assign(u + float(k) * force), "observable": k * u * fd.dx}),
        "slight": (follows, {"step": lambda: u.assign(u + (1 + 1e-4 * float(k)) * force), "observable": k * u * fd.dx}),
        "stale": (follows, {"step": stale}),
        "written": ("writes to 'k'", {"step": written}),
        "off the tape": ("changes 'k' off the tape", {"step": off_the_tape}),
        "force": ("`random` holds `force`", {"random": {force: ldt.ModalNoise(v * fd.dx)}}),
        "time": ("has `time`", {"time": k}),
        "correlation": ("correlation holds", {"noise": ldt.MaternNoise(space, k)}),
        "initial noise": ("`initial_noise` holds", {"initial_noise": ldt.ModalNoise(k * v * fd.dx)}),
        "initial": ("initial state does not hold", {"random": {u: ldt.ModalNoise(v * fd.dx)}, "initial": 1.0}),
        "no force": ("`force` must be", {"force": None}),
        "nothing": ("Nothing in this TapedSPDE", {"force": None, "noise": None, "random": None}),
    }
    return common, cases


@pytest.mark.parametrize("name", refused()[1])
def test_refusals(name):
    common, cases = refused()
    message, changes = cases[name]
    with pytest.raises(ldt.ModelError, match=message):
        ldt.TapedSPDE(**common | changes)
