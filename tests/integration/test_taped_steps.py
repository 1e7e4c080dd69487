"""Time steps that are the user's own code."""

import firedrake as fd
import irksome
import numpy as np
import pyadjoint
import pytest

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import grid


@pytest.fixture(scope="module")
def burgers():
    return [ldt.estimate(model, 2, starts=1) for model in problems.taped_burgers()]


def derivatives(model):
    point = model.layout.vector(model.layout.normal(1))
    return np.concatenate([[model.value(point)], model.gradient().array_r, model.hessian_action(point).array_r])


def test_a_midpoint_step_equals_the_spde(burgers):
    taped, own = burgers
    assert (taped.rate, taped.determinant) == approx((own.rate, own.determinant), rel=1e-8)
    assert taped.prefactor == approx(own.prefactor, rel=1e-5) and abs(own.step_factor - 1) > 5e-4
    assert fd.errornorm(taped.variance(0.5), own.variance(0.5)) < 1e-7
    assert ldt.riccati(taped, rank=8).determinant == approx(ldt.riccati(own, rank=8).determinant, rel=1e-5)
    sampled = [ldt.importance_sampling(each, samples=50).probability for each in burgers]
    assert sampled[0] == approx(sampled[1], rel=1e-5)
    assert fd.norm(taped.model.u) == 0 and not pyadjoint.annotate_tape()


def test_revolve_has_exact_hessians_in_memory_that_does_not_grow(burgers, tmp_path):
    model = problems.taped_burgers(snapshots=3)[0]
    assert derivatives(model) == approx(derivatives(burgers[1].model), rel=1e-9, abs=1e-12)
    assert model.storage.way == "revolve" and model.with_times(grid(2000)).storage.size == model.storage.size
    first, again = (ldt.estimate(model, 2, starts=1, output=tmp_path, guess=burgers[0]) for _ in range(2))
    assert (
        again.prefactor == approx(burgers[0].prefactor)
        and again.counts["Hessian actions"] < first.counts["Hessian actions"]
    )


def test_other_noises_and_observables():
    u, force, _, _ = problems.burgers_parts(6)
    v = fd.TestFunction(u.function_space())
    t = fd.Constant(0.0)
    dt = fd.Constant(1.0)
    scale = fd.Constant(1.0)

    def step():
        u.interpolate(u + dt * (scale * force - u**3))

    gauge = ldt.PointValue(u, [1.0])
    model = ldt.TapedSPDE(
        u,
        step=step,
        force=force,
        noise=ldt.Coloured(ldt.MaternNoise(u.function_space(), 2, sigma=1 + t), correlation_time=0.5),
        initial_noise=ldt.ModalNoise(0.1 * v * fd.dx),
        observable=gauge * ldt.At(gauge, 0.5) + gauge,
        running=u**2 * fd.dx,
        times=grid(4) ** 1.3,
        time=t,
        dt=dt,
    )
    assert ldt.verify(model, amplitude=0.3)
    before = derivatives(model)[0]
    scale.assign(0.5)
    assert abs(derivatives(model)[0] - before) > 1e-3


@pytest.mark.parametrize("tableau", [irksome.RadauIIA(2), irksome.GaussLegendre(1)], ids=["Radau", "Gauss-Legendre"])
def test_irksome(tableau):
    """With Dirichlet values that move, whose stage form holds the state."""
    u, v, x = problems.interval(8)
    space = u.function_space()
    force = fd.Function(u.function_space())
    t, dt = (fd.Function(fd.FunctionSpace(space.mesh(), "R", 0), val=value) for value in (0.0, 0.1))
    drift = -(0.2 * u.dx(0) * v.dx(0) + u**3 * v) * fd.dx
    bcs = fd.DirichletBC(space, t / 2, 1)
    stepper = irksome.TimeStepper((irksome.Dt(u) - force) * v * fd.dx - drift, tableau, t, dt, u, bcs=bcs)
    common = {"noise": ldt.ModalNoise([x * v * fd.dx, x**2 * v * fd.dx]), "observable": u * fd.dx, "time": t}
    model = ldt.TapedSPDE(u, step=stepper.advance, force=force, dt=dt, times=grid(16), **common)
    assert ldt.verify(model)
    own = ldt.SPDE(u, drift=drift, bcs=bcs, times=grid(16), **common)
    if tableau.num_stages == 1:  # One Gauss point is the midpoint rule.
        first, second = (ldt.estimate(each, 1, starts=1) for each in (model, own))
        assert first.rate == approx(second.rate, rel=1e-8) and first.prefactor == approx(second.prefactor, rel=2e-4)
        return
    # A force that is constant over each step leaves any scheme of second order.
    coarse, fine = (ldt.find_instanton(model.with_times(grid(steps)), 1).rate for steps in (16, 32))
    assert (4 * fine - coarse) / 3 == approx(ldt.find_instanton(own.with_times(grid(512)), 1).rate, rel=2e-4)


def test_pressure_projection():
    """Chorin's scheme, against the same steps by Firedrake itself."""
    mesh = fd.UnitSquareMesh(3, 3)
    velocities = fd.VectorFunctionSpace(mesh, "CG", 2)
    pressures = fd.FunctionSpace(mesh, "CG", 1)
    u, tentative, force, p = (fd.Function(each) for each in [velocities] * 3 + [pressures])
    w = fd.TrialFunction(velocities)
    v = fd.TestFunction(velocities)
    q = fd.TrialFunction(pressures)
    r = fd.TestFunction(pressures)
    (x, y) = fd.SpatialCoordinate(mesh)
    h = 0.1
    walls = fd.DirichletBC(velocities, 0, "on_boundary")
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    momentum = (fd.inner((w - u) / h + fd.grad(w) * u - force, v) + 0.05 * fd.inner(fd.grad(w), fd.grad(v))) * fd.dx

    def step():
        fd.solve(fd.lhs(momentum) == fd.rhs(momentum), tentative, bcs=walls)
        divergence = fd.assemble(-fd.div(tentative) / h * r * fd.dx)
        fd.solve(fd.inner(fd.grad(q), fd.grad(r)) * fd.dx == divergence, p, nullspace=constants)
        u.project(tentative - h * fd.grad(p), solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})

    mode = fd.as_vector([4 * y, -4 * x * y])
    noise = ldt.ModalNoise(fd.inner(mode, v) * fd.dx)
    observable = u[0] * y * fd.dx
    model = ldt.TapedSPDE(u, step=step, force=force, noise=noise, observable=observable, times=grid(3, 0.3))
    assert ldt.verify(model)
    solution = ldt.find_instanton(model, 0.1)
    for entry in solution.noise.array_r:
        force.interpolate(fd.Constant(entry / h**0.5) * mode)
        step()
    assert fd.assemble(observable) == approx(0.1, rel=1e-6)


def refused_steps():
    u, _, _ = problems.interval(3)
    force = fd.Function(u.function_space())
    memory = fd.Function(u.function_space(), name="memory")
    t = fd.Constant(0.0)
    clock = fd.Constant(1.0)
    calls = []

    def two_step():
        memory.assign(u + 0.3 * memory)
        u.assign(memory + force)

    def counted():
        calls.append(1)
        u.assign(u + len(calls) * force)

    def switching():
        u.assign(u + force)
        if 0.5 < float(t) < 0.7:
            u.assign(2 * u)

    def ticking():
        clock.assign(float(clock) + 1)
        u.assign(u + clock * force)

    def off_tape():
        u.assign(u + force + memory)
        memory.dat.data[:] += 1

    steps = {
        "hidden state.*'memory' as the last call left it": two_step,
        "does something else": counted,
        "changes its own structure: at t = 0.6": switching,
        "does something else at": ticking,
        "changes 'memory' off the tape|does something else": off_tape,
        "does not depend on `force`": lambda: u.assign(2 * u),
        "does not change `u`": lambda: memory.assign(force),
    }
    return u, force, t, steps


@pytest.mark.parametrize("message", refused_steps()[3])
def test_refusals(message):
    u, force, t, steps = refused_steps()
    noise = ldt.ModalNoise(fd.TestFunction(u.function_space()) * fd.dx)
    with pytest.raises(ldt.ModelError, match=message):
        ldt.TapedSPDE(u, step=steps[message], force=force, noise=noise, observable=u * fd.dx, times=grid(5), time=t)


def test_a_branch_that_only_the_instanton_takes():
    u, v, _ = problems.interval(3)
    force = fd.Function(u.function_space())

    def step():
        u.assign(u + force / 4)
        if u.dat.data_ro.max() > 6:
            u.assign(6.0)

    noise = ldt.ModalNoise(v * fd.dx)
    model = ldt.TapedSPDE(u, step=step, force=force, noise=noise, observable=u * fd.dx, times=grid(4))
    assert ldt.estimate(model, 5).rate == approx(12.5)
    with pytest.raises(ldt.ModelError, match="changes its own structure"):
        ldt.estimate(model, 7)
