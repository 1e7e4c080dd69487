import firedrake as fd
import pyadjoint
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import AutoregressiveCovariance, Control, ReducedFunctional

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx
from tests.support.tapes import taped

pytestmark = pytest.mark.usefixtures("tape")


@pytest.mark.parametrize("hessian", ["exact", "finite_difference"])
def test_rp22(hessian):
    """A problem of otbenchmark."""
    model = ldt.TapedModel(taped(lambda a, b: (a + b) / 2**0.5 - 0.1 * (a - b) * (a - b), 0, 0), hessian=hessian)
    estimate = ldt.estimate(model, 2.5)
    assert (estimate.rate, estimate.determinant) == approx((3.125, 2))
    assert [estimate.probability(1, each) for each in ("breitung", "hohenbichler", "tvedt")] == approx(
        [4.3909e-3, 4.2557e-3, 4.1951e-3], rel=2e-5
    )
    assert estimate.controls == approx([2.5 / 2**0.5] * 2)
    low, high = ldt.importance_sampling(estimate, samples=2000, confidence=0.99).interval
    assert low < 4.20731e-3 < high


def test_rp75():
    estimate = ldt.estimate(ldt.TapedModel(taped(lambda a, b: a * b, 0, 0)), 3)
    assert [(each.rate, each.determinant) for each in estimate.instantons] == [approx((3, 2))] * 2
    assert estimate.probability(1, "breitung") == approx(1.01158e-2, rel=1e-5)
    low, high = ldt.importance_sampling(estimate, samples=2000, confidence=0.99).interval
    assert low < 9.81930e-3 < high


@pytest.mark.parametrize(
    ("options", "mean", "variance"),
    [
        ({}, 5, 5),
        ({"covariance": 4}, 5, 20),
        ({"covariance": [4, 9], "mean": [0, 1]}, 2, 40),
        ({"covariance": [[4, 1], [1, 9]]}, 5, 44),
    ],
    ids=str,
)
def test_mean_and_covariance_of_scalars(options, mean, variance):
    model = ldt.TapedModel(taped(lambda a, b: a + 2 * b, 1, 2), **options)
    assert ldt.estimate(model, 30).rate == approx((30 - mean) ** 2 / (2 * variance))


def test_field_and_scalar_controls_with_each_kind_of_covariance():
    field, v, x = problems.interval(40)
    space = field.function_space()
    scalar = fd.Function(fd.FunctionSpace(space.mesh(), "R", 0), val=1)
    functional = ReducedFunctional(fd.assemble((x * field + scalar) * fd.dx), [Control(field), Control(scalar)])
    with pyadjoint.stop_annotating():
        load = fd.assemble(x * v * fd.dx)
        operator = AutoregressiveCovariance(space, L=0.1, sigma=2, m=2)
        variances = {
            None: load.dat.data_ro @ load.dat.data_ro,
            ldt.WhiteNoise(space): 1 / 3,
            ldt.KernelNoise(space, lambda x, y: x[0] * y[0], rank=1): 1 / 9,
            operator: load.dat.data_ro @ operator.apply_action(load).dat.data_ro,
        }
    for covariance, variance in variances.items():
        model = ldt.TapedModel(functional, covariance=[covariance, 0.25])
        assert ldt.estimate(model, 4).rate == approx(9 / (2 * (variance + 0.25)))


def test_a_checkpointed_tape(tape):
    def decay(steps):
        u, v, x = problems.interval(4)
        control = Control(u.interpolate(x))
        new = fd.Function(u.function_space())
        old = fd.Function(u.function_space()).assign(u)
        solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem((new - old + 0.05 * new**3) * v * fd.dx, new),
            solver_parameters={"snes_rtol": 1e-13},
        )
        for _ in steps:
            solver.solve()
            old.assign(new)
        return ReducedFunctional(fd.assemble(old * fd.dx), control)

    with pyadjoint.set_working_tape():
        exact = ldt.estimate(ldt.TapedModel(decay(range(3))), 1, starts=1)
    tape.enable_checkpointing(Revolve(3, 1))
    estimate = ldt.estimate(ldt.TapedModel(decay(tape.timestepper(iter(range(3))))), 1, starts=1)
    assert (estimate.rate, estimate.prefactor) == approx((exact.rate, exact.prefactor), rel=1e-5)


def test_the_tape_is_left_at_the_user_s_point(tape):
    functional = taped(lambda a, b: a * a * a + b, 1, 2)
    blocks = len(tape.get_blocks())
    assert ldt.verify(ldt.TapedModel(functional))
    ldt.estimate(ldt.TapedModel(functional), 30)
    assert functional.derivative() == approx([3, 1])
    assert len(tape.get_blocks()) == blocks and pyadjoint.annotate_tape()


def test_refusals():
    with pytest.raises(ldt.ModelError, match="ReducedFunctional"):
        ldt.TapedModel(lambda x: x)
    with pytest.raises(ldt.ModelError, match="positive semi-definite"):
        ldt.TapedModel(taped(lambda a, b: a + b, 0, 0), covariance=[[1, 2], [2, 1]])
    with pytest.raises(ldt.ModelError, match="does not apply"):
        ldt.riccati(ldt.estimate(ldt.TapedModel(taped(lambda a, b: a + b, 0, 0)), 3))
