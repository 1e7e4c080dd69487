"""A point keeps its own derivatives, whatever happens to its model afterwards."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt.observables.pieces import Pin
from tests.support.approx import approx
from tests.support.kinds import KINDS, TIMES, Z, spde

BUILT_IN = [kind for kind in KINDS if kind != "Your own"]


def noise(model, stream):
    return model.layout.vector(model.layout.normal(stream))


def numbers(point):
    return [point.value, *point.gradient().array_r, *point.hessian(noise(point.model, 9)).array_r]


def same(expected):
    return approx(expected, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_other_work_does_not_move_a_point(kind):
    model = KINDS[kind](fd.Constant(1.0))
    expected = numbers(model.at(noise(model, 0)))
    point = model.at(start := noise(model, 0))
    start.scale(2)
    assert numbers(model.at(start)) != same(expected)
    assert numbers(point) == same(expected)
    ldt.estimate(model, Z, starts=1)
    ldt.monte_carlo(model, Z / 100, samples=20, tail="upper")
    assert numbers(point) == same(expected)


@pytest.mark.parametrize("kind", BUILT_IN)
def test_a_point_keeps_its_constants(kind):
    model = KINDS[kind](strength := fd.Constant(1.0))
    point = model.at(noise(model, 0))
    expected = numbers(point)
    strength.assign(2)
    assert numbers(model.at(noise(model, 0))) != same(expected)
    assert numbers(point) == same(expected) and float(strength) == 2


def test_only_a_stale_point_solves_again():
    model = spde(fd.Constant(1.0))
    first, second = (model.at(noise(model, stream)) for stream in range(2))
    for _ in range(2):
        numbers(second)
    assert model.counts == {"forward solves": 2, "gradients": 1, "Hessian actions": 2}
    numbers(first)
    assert model.counts == {"forward solves": 3, "gradients": 2, "Hessian actions": 3}


def test_a_model_on_another_grid_shares_the_solvers_safely():
    model = spde(fd.Constant(1.0), has_law=True)
    expected = numbers(model.at(noise(model, 0)))
    twin = model.with_times(TIMES[::2])
    point = model.at(noise(model, 0))
    numbers(twin.at(3 * noise(twin, 1)))
    assert numbers(point) == same(expected)


def test_branches_are_models_of_their_own():
    strength = fd.Constant(1.0)
    whole = spde(strength, lambda first, second, u: ldt.MaxInTime(ldt.MaxOf(first, second)))
    start = noise(whole, 0)
    pins = [Pin.of(piece)._replace(time=time) for time in (0.5, 1.0) for piece in range(2)]
    points = [whole.branch(pin).at(start) for pin in pins]
    assert whole.at(start).value >= max(each.value for each in points)
    for pin, point in zip(pins, points, strict=True):
        plain = spde(strength, lambda *parts, pin=pin: ldt.At(parts[pin.piece], pin.time))
        assert numbers(point) == same(numbers(plain.at(start)))


def test_the_shorthand_for_scripts():
    model = spde(strength := fd.Constant(1.0))
    with pytest.raises(ldt.ModelError, match="at no point"):
        model.gradient()
    for value, point in ((model.noise_free_value, 0 * noise(model, 0)), (None, noise(model, 0))):
        found = [value() if value else model.value(point)]
        ldt.estimate(model, Z, starts=1)
        found += [*model.gradient().array_r, *model.hessian_action(noise(model, 9)).array_r]
        assert np.array(found) == same(numbers(model.at(point)))
    strength.assign(2)
    with pytest.raises(ldt.ModelError, match="has changed since"):
        model.gradient()
