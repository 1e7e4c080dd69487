"""Switching rates, against exact values and published ones."""

import firedrake as fd
import numpy as np
import pytest
from scipy import integrate

import fenics_ldt as ldt
from tests.support.approx import approx


def sde(drift, initial, sigma=None, **options):
    sigma = np.eye(len(initial)) if sigma is None else sigma
    return ldt.SDE(initial=initial, drift=drift, sigma=sigma, observable=lambda x: x[0], times=[0, 1], **options)


def maier_stein(b):
    b = fd.Constant(b)
    return sde(lambda x: [x[0] - x[0] ** 3 - b * x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]], [-1, 0])


def allen_cahn(length=1.0, cells=32, noise=None):
    space = fd.FunctionSpace(fd.IntervalMesh(cells, length), "CG", 1)
    u = fd.Function(space).assign(-1)
    v = fd.TestFunction(space)
    return ldt.SPDE(
        u,
        drift=(-u.dx(0) * v.dx(0) + (u - u**3) * v) * fd.dx,
        noise=noise(u, v) if noise else ldt.WhiteNoise(space),
        observable=u * fd.dx,
        times=[0, 1],
    )


def test_double_well():
    result = ldt.transition(sde(lambda x: [x[0] - x[0] ** 3], [-0.7]), [2])
    assert (result.rate, result.prefactor, result.mean_time(0.05)) == approx((0.5, 0.225079, 97861), rel=1e-5)
    assert np.ravel([result.start, result.saddle, result.end]) == approx([-1, 0, 1], abs=1e-9)
    assert result.path[[0, -1], 0] == approx([-1, 1], abs=0.01) and (np.diff(result.times) > 0).all()
    with pytest.warns(ldt.AccuracyWarning, match="not rare"):
        result.frequency(1)


@pytest.mark.parametrize(("b", "prefactor"), [(1, 1 / np.pi), (2, 0.4832)])
def test_maier_stein(b, prefactor):
    result = ldt.transition(maier_stein(b), [1, 0])
    assert result.rate == approx(0.5, rel=1e-5)
    assert result.frequency(0.02) * np.exp(25) == approx(prefactor, rel=3e-3)


def test_maier_stein_leaves_the_axis_on_both_sides():
    result = ldt.transition(maier_stein(10), [1, 0])
    assert result.rate == approx(0.34, abs=2e-3)
    assert np.abs(result.path[:, 1]).max() > 0.3 and str(result).count(f"{result.rate:.4f}"[:-1]) == 3


def test_a_flat_well_warns():
    def drift(x):
        bump = 1 - x[0] ** 2
        return [x[0] * bump + 2 * x[0] * bump * x[1] ** 2, -(1e-4 + bump**2) * x[1] - x[1] ** 3]

    with pytest.warns(ldt.AccuracyWarning, match="flat"):
        ldt.transition(sde(drift, [-1, 0]), [1, 0]).frequency(0.05)


def test_a_beam_that_is_timed_in_seconds():
    w = 1e5
    model = sde(lambda x: [x[1], w**2 * (x[0] - x[0] ** 3) - w * x[1]], [-0.9, 0], [[0], [(2 * w**3) ** 0.5]])
    result = ldt.transition(model, [1, 0])
    assert (result.rate, result.prefactor / w) == approx((0.25, (1.25**0.5 - 0.5) * 2**0.5 / (2 * np.pi)), rel=3e-3)


def test_a_bifurcation_of_paths_warns():
    with pytest.warns(ldt.AccuracyWarning, match="splitting"):
        ldt.transition(maier_stein(3.8), [1, 0]).frequency(0.05)


@pytest.mark.parametrize(("turning", "stiffness", "coupling"), [(0.7, 2, 0.4), (1.5, 0.4, 0), (0.2, 0.3, 0.1)])
def test_a_rotation_that_keeps_the_potential(turning, stiffness, coupling):
    """Then only the unstable eigenvalue differs from the gradient's (Bouchet and Reygner, arXiv:1507.02104)."""
    c = fd.Constant([turning, stiffness, coupling])

    def drift(x):
        a = x[0] - x[0] ** 3 - c[2] * x[1] ** 2 / 2
        b = -(c[1] + c[2] * x[0]) * x[1]
        return [a + c[0] * b, b - c[0] * a]

    unstable = np.linalg.eigvals(np.array([[1, turning], [-turning, 1]]) @ np.diag([1, -stiffness])).max()
    ratio = 2 * (stiffness - coupling) / stiffness
    result = ldt.transition(sde(drift, [-1, 0]), [1, 0])
    assert (result.rate, result.prefactor) == approx((0.5, unstable * ratio**0.5 / (2 * np.pi)), rel=3e-3)


@pytest.mark.parametrize("friction", [0.5, 3])
def test_kramers_with_inertia(friction):
    model = sde(lambda x: [x[1], x[0] - x[0] ** 3 - friction * x[1]], [-1, 0], [[0], [(2 * friction) ** 0.5]])
    result = ldt.transition(model, [1, 0])
    unstable = (friction**2 / 4 + 1) ** 0.5 - friction / 2
    assert (result.rate, result.prefactor) == approx((0.25, unstable * 2**0.5 / (2 * np.pi)), rel=3e-3)


def multiplicative():
    """I and k_0 of dX = (X - X^3) dt + (1 + 0.3 X) dB, from the exact mean time's two integrals."""
    rate = integrate.quad(lambda x: -2 * (x - x**3) / (1 + 0.3 * x) ** 2, -1, 0)[0]
    return rate, 2**0.5 * 0.7 / (2 * np.pi)


def test_multiplicative_noise():
    result = ldt.transition(sde(lambda x: [x[0] - x[0] ** 3], [-1], lambda x: [[1 + 0.3 * x[0]]]), [1])
    assert (result.rate, result.prefactor) == approx(multiplicative(), rel=3e-3)


def test_allen_cahn():
    result = ldt.transition(allen_cahn(), 1)
    assert (result.rate, result.prefactor) == approx((0.5, 0.287016), rel=1e-2)
    assert fd.norm(result.saddle) < 1e-8


def test_a_long_bar_switches_from_either_end():
    result = ldt.transition(allen_cahn(7, 40), 1)
    assert result.rate == approx(4 * 2**0.5 / 3, rel=1e-2)  # Twice the energy of a kink.
    assert sorted(np.sign(each.dat.data_ro[0]) for each in result.saddles) == [-1, 1]


def test_a_field_with_transport_that_averages_out():
    """On a circle, transport is a change of frame."""
    space = fd.FunctionSpace(fd.PeriodicIntervalMesh(12, 2), "CG", 1)
    u = fd.Function(space).assign(-1)
    v = fd.TestFunction(space)
    speed = fd.Constant(0.0)
    drift = (-u.dx(0) * v.dx(0) + (u - u**3 - speed * u.dx(0)) * v) * fd.dx
    model = ldt.SPDE(u, drift=drift, noise=ldt.WhiteNoise(space), observable=u * fd.dx, times=[0, 1])
    still = ldt.transition(model, 1)
    speed.assign(1.5)
    moving = ldt.transition(model, 1)
    assert moving.prefactor_error > 0 and still.prefactor_error == 0
    assert (moving.rate, moving.prefactor) == approx((still.rate, still.prefactor), rel=3e-3)


def test_a_field_with_one_multiplicative_mode():
    model = allen_cahn(cells=4, noise=lambda u, v: ldt.ModalNoise((1 + 0.3 * u) * v * fd.dx))
    result = ldt.transition(model, fd.Constant(1))
    assert (result.rate, result.prefactor) == approx(multiplicative(), rel=3e-3)


@pytest.mark.parametrize("towards", [[2, 0], [-1.01, 0], [0, 500]])
def test_a_ship_capsizes_to_the_side_that_is_asked_for(towards):
    ship = sde(lambda x: [x[1], -x[0] + x[0] ** 3 - 0.5 * x[1]], [0, 0], [[0], [0.15]])
    result = ldt.transition(ship, towards)
    kramers = ((0.25**2 + 2) ** 0.5 - 0.25) / 2**0.5 / (2 * np.pi) * np.exp(-0.25 / 0.15**2)
    with pytest.warns(ldt.AccuracyWarning, match="opposite side"):
        assert result.frequency() == approx(kramers, rel=5e-3)
    assert np.ravel(result.saddles) == approx([np.sign(sum(towards)), 0], abs=1e-9)
    assert result.end is None and 1.5 < np.abs(result.path[:, 0]).max() < 3 and len(result.times) == len(result.path)


@pytest.mark.parametrize(
    ("force", "beyond", "eps"),
    [
        (lambda x: x**2 - x, 2, 0.01),
        (lambda x: fd.tanh(x**2 - x), 2, 0.01),
        (lambda x: 0.1 / (1 - x) ** 2 - x, 0.8, 0.001),
        (lambda x: x**2 - x * fd.sqrt(2 - x), 1.9, 0.01),
    ],
    ids=["cubic well", "steady drift", "pole", "end of the domain"],
)
def test_an_escape_takes_the_mean_first_passage_time(force, beyond, eps):
    x = np.linspace(-0.2 if eps < 0.01 else -0.6, beyond, 4001)
    energy = -integrate.cumulative_trapezoid([float(force(each)) for each in x], x, initial=0)
    inner = integrate.cumulative_trapezoid(np.exp(-2 * energy / eps), x, initial=0)
    exact = 2 / eps * integrate.trapezoid(np.exp(2 * energy / eps) * inner, x)
    assert ldt.transition(sde(lambda x: [force(x[0])], [0]), [beyond]).mean_time(eps) == approx(exact, rel=0.02)


def test_a_field_blows_up():
    """On a short bar the saddle is uniform, and the modes' ratio of eigenvalues has a closed form."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(32), "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    drift = (-u.dx(0) * v.dx(0) + (u**2 - u) * v) * fd.dx
    result = ldt.transition(
        ldt.SPDE(u, drift=drift, noise=ldt.WhiteNoise(space), observable=u * fd.dx, times=[0, 1]), 3
    )
    assert (result.rate, result.prefactor) == approx((1 / 3, (np.sinh(1) / np.sin(1)) ** 0.5 / (2 * np.pi)), rel=1e-2)


def test_mistakes():
    def well(x):
        return [x[0] - x[0] ** 3]

    def cycle_around_a_rest(x):
        growth = -(x[0] ** 2 + x[1] ** 2 - 1) * (x[0] ** 2 + x[1] ** 2 - 4) / 10
        return [growth * x[0] - x[1], growth * x[1] + x[0]]

    t = fd.Constant(0.0)
    cases = [
        (sde(well, [-1]), [-0.5], "same rest"),
        (sde(well, [-1]), [1, 0], "2 entries"),
        (sde(well, [0]), [1], "unstable"),
        (sde(lambda x: [x[0] - x[0] ** 3 + t], [-1], time=t), [1], "`time`"),
        (sde(lambda x: [x[0] ** 2 - 1], [2]), [-1], "initial state does not come to rest"),
        (sde(cycle_around_a_rest, [0, 0]), [3, 0], "oscillates"),
        (sde(lambda x: [x[0] * (x[0] - 1) * (x[0] - 2) * (x[0] - 3)], [0]), [4], "several stages"),
        (sde(lambda x: [fd.sin(np.pi * x[0])], [-1]), [3], "several stages"),
    ]
    for model, towards, text in cases:
        with pytest.raises(ldt.Error, match=text):
            ldt.transition(model, towards)
