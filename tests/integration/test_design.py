"""Designs against exact optima."""

from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from scipy import optimize, stats

import fenics_ldt as ldt
from tests.support import problems
from tests.support.approx import approx


def parabola():
    d1 = fd.Constant(6.0, name="d1")
    d2 = fd.Constant(20.0, name="d2")
    model = ldt.LimitState(lambda x: x[0] + x[1] ** 2 / (2 * d2) - d1, [stats.norm()] * 2)
    return model, d1, d2


@pytest.mark.parametrize("start", [(6, 20), (1, 50), (-1, 8), (10, 100)])
def test_a_design_that_the_rate_alone_would_miss(start):
    model, d1, d2 = parabola()
    d1.assign(start[0])
    d2.assign(start[1])
    with pytest.warns(ldt.AccuracyWarning, match="different sides") if start[0] < 0 else nullcontext():
        best = ldt.design(model, 0, 1e-6, cost=d1 + 0.01 * d2, variables={d1: (-1, 10), d2: (1, 100)})
    assert (best.values[d1], best.values["d2"]) == approx((4.8292, 9.814), rel=2e-3)
    assert best.cost == approx(4.8292 + 0.09814, rel=1e-4) and best.check
    assert 0.999e-6 < best.estimate.probability() <= 1e-6
    assert (float(d1), float(d2)) == start


def test_no_feasible_design():
    model, d1, d2 = parabola()
    with pytest.raises(ldt.ModelError, match=r"No design .* feasible.*d1: 4, d2: 100"):
        ldt.design(model, 0, 1e-6, cost=d1 + 0.01 * d2, variables={d1: (1, 4), d2: (1, 100)})
    with pytest.warns(ldt.AccuracyWarning, match="pass `tail`"):
        ldt.design(model, 0, 1e-6, cost=d1, variables={d1: (-9, -6)})


def test_a_limit_that_does_not_bind():
    model, d1, _ = parabola()
    assert ldt.design(model, 0, 1e-6, cost=d1**2, variables={d1: (5.5, 9)}).values[d1] == approx(5.5)


def test_a_way_to_fail_that_the_optimiser_walks_into():
    """The second instanton does not exist at the start, and no warm start leads to it."""
    size = fd.Constant(9.0)
    model = ldt.LimitState(lambda x: x[0] + fd.exp(6 * (x[1] - 4.8)) * 6 - size, [stats.norm()] * 2)
    best = ldt.design(model, 0, 1e-6, cost=size, variables={size: (3, 12)}, method="breitung", samples=4000)
    assert len(best.estimate.instantons) == 2 and best.probability == approx(1e-6, rel=0.02)


def test_a_corner_whose_curvature_is_a_variable():
    d1 = fd.Constant(5.0)
    d2 = fd.Constant(20.0)
    model = ldt.LimitState(lambda x: ldt.MinOf(x[0] + x[2] ** 2 / (2 * d2) - d1, x[1] - d1), [stats.norm()] * 3)
    best = ldt.design(model, 0, 1e-6, cost=d1 + 0.01 * d2, variables={d1: (1, 6), d2: (3, 50)})
    sizes = np.linspace(3, 4, 10_001)
    radii = sizes / (1 - (stats.norm.sf(sizes) ** 2 / 1e-6) ** 2)
    assert best.cost == approx((sizes + 0.01 * radii)[radii > sizes].min(), rel=1e-3)


@pytest.mark.filterwarnings("ignore::fenics_ldt.AccuracyWarning")
def test_a_start_that_a_bounded_law_keeps_from_failing():
    area = fd.Constant(5.0)
    model = ldt.LimitState(lambda x: x[0] / area, [stats.uniform(1, 1)])
    best = ldt.design(model, 1, 1e-2, cost=area, variables={area: (0.1, 10)}, method="form")
    assert best.values[area] == approx(1.99, rel=1e-4)


def test_a_constant_of_a_taped_model():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    gain = fd.Constant([2e11, 0.0])
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        control = fd.Function(space)
        value = fd.assemble((2e11 / gain[0] * control - 1e4 * gain[1]) * fd.dx)
        functional = ReducedFunctional(value, Control(control))
        pyadjoint.pause_annotation()
    model = ldt.TapedModel(functional)
    hazard = stats.norm.pdf(4) / stats.norm.sf(4)
    slopes = ldt.estimate(model, 4).log_probability_derivative(gain, method="form")
    assert slopes == approx([-hazard * 4 / 2e11, -hazard * 1e4], rel=1e-3)
    best = ldt.design(model, 4, 1e-6, cost=gain[0], variables={gain: ([1e11, 0], [4e11, 0])}, method="form")
    assert best.cost == approx(2e11 * stats.norm.isf(1e-6) / 4, rel=1e-4)


def test_a_system():
    a = fd.Constant(6.0)
    b = fd.Constant(6.0)
    model = ldt.LimitState(lambda x: ldt.MaxOf(x[0] / a, x[1] / b), [stats.norm()] * 2)
    best = ldt.design(model, 1, 1e-6, cost=a + 3 * b, variables={a: (2, 9), b: (2, 9)}, method="breitung")
    exact = optimize.minimize_scalar(
        lambda s: stats.norm.isf(s * 1e-6) + 3 * stats.norm.isf((1 - s) * 1e-6), bounds=(0, 1)
    )
    assert best.cost == approx(exact.fun, rel=1e-5)


def test_a_thickness_field_and_its_restart(tmp_path):
    model, area = problems.tapered_bar()
    arguments = {"cost": area * fd.dx, "variables": {area: (0.1, 5)}, "method": "form", "output": tmp_path}
    best = ldt.design(model, 1, 1e-6, **arguments)
    spent = model.counts["gradients"]
    roots = np.sqrt(
        1 - fd.Function(area.function_space()).interpolate(area.function_space().mesh().coordinates[0]).dat.data_ro
    )
    exact = stats.gumbel_r(1, 0.2).isf(1e-6) * roots.mean() * roots
    assert best.values[area].dat.data_ro == approx(exact, rel=5e-3)
    assert (area.dat.data_ro == 2).all()
    assert ldt.design(model, 1, 1e-6, **arguments).cost == approx(best.cost, rel=1e-9)
    assert model.counts["gradients"] - spent < spent / 2


def test_mistakes():
    model, d1, d2 = parabola()
    for arguments, text in [
        ({"cost": d1, "variables": {d1: (5, 1)}}, "swap"),
        ({"cost": d1, "variables": {d1: (1, np.inf)}}, "finite"),
        ({"cost": d1, "variables": {d1: 3}}, "pair"),
        ({"cost": d2, "variables": {d1: (1, 9)}}, "none of the `variables`"),
        ({"cost": lambda: 1, "variables": {d1: (1, 9)}}, "UFL"),
        ({"cost": d1, "variables": {d1: (1, 9), fd.Constant(1.0): (0, 1)}}, "not in the model"),
    ]:
        with pytest.raises(ldt.ModelError, match=text):
            ldt.design(model, 0, 1e-6, **arguments)
    bar, area = problems.tapered_bar()
    with pytest.raises(ldt.ModelError, match="holds the state"):
        ldt.design(bar, 1, 1e-6, cost=(area + bar.u) * fd.dx, variables={area: (1, 5)})
