"""Tapes whose controls have laws."""

import shutil

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import AdjFloat
from scipy import stats

import fenics_ldt as ldt
from fenics_ldt.seam.abilities import Branches, ParameterGradients
from tests.support import problems
from tests.support.approx import approx
from tests.support.processes import ROOT
from tests.support.tapes import conduction, loosely_integrated, released_models, taped

pytestmark = pytest.mark.usefixtures("tape")


@pytest.mark.parametrize("hessian", ["exact", "finite_difference"])
def test_correlated_numbers_equal_the_limit_state(hessian):
    def formula(x):
        return x[0] * x[1] / x[2]

    joint = ldt.Correlated([stats.lognorm(0.1, scale=3), stats.gumbel_r(2, 0.3)], 0.5)
    last = stats.weibull_min(12)
    model = ldt.TapedModel(taped(lambda *x: formula(x), 1, 1, 1), random={(0, 1): joint, 2: last}, hessian=hessian)
    laws = [stats.lognorm(0.1, scale=3), stats.gumbel_r(2, 0.3), last]
    own = ldt.LimitState(formula, ldt.Correlated(laws, [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]))
    first, second = (ldt.estimate(each, 22) for each in (model, own))
    assert (first.probability(), *first.controls) == approx((second.probability(), *second.controls), rel=1e-5)
    for method in ("whitened", "elliptical"):
        assert dict(first.importance(method)) == approx(dict(second.importance(method)), rel=1e-5)
    assert model.ability(Branches) is None and model.ability(ParameterGradients) is None
    with pytest.warns(ldt.AccuracyWarning, match="only at eps = 1"):
        first.probability(0.5)


def test_a_field_and_a_number_equal_the_random_pde(tmp_path):
    model, own = conduction()
    assert ldt.verify(model)
    first, second = (ldt.estimate(each, 5, starts=1, output=tmp_path / str(i)) for i, each in enumerate((model, own)))
    assert (first.rate, first.prefactor) == approx((second.rate, second.prefactor))
    assert fd.errornorm(first.controls[0], second.controls[0]) < 1e-6
    assert first.design_point[1].dat.data_ro[0] == approx(second.controls[1])
    assert list(first.importance().values()) == approx(list(second.importance().values()))
    sampled = [ldt.importance_sampling(each, samples=50).probability for each in (first, second)]
    assert sampled[0] == approx(sampled[1], rel=1e-5)
    first.save(tmp_path / "saved.h5")
    assert ldt.load(tmp_path / "saved.h5", model).probability() == approx(first.probability())
    assert ldt.load(tmp_path / "saved.h5").has_laws
    again = ldt.estimate(model, 5, starts=1, output=tmp_path / "0")
    assert again.counts["Hessian actions"] < first.counts["Hessian actions"] / 3
    finer = conduction(12)[0]
    cold, warm = (ldt.find_instanton(finer, 5, guess=guess) for guess in (None, first))
    assert warm.rate == approx(cold.rate) and warm.counts["forward solves"] < cold.counts["forward solves"]


def test_each_kind_of_key():
    law = stats.gumbel_r(1, 0.5)
    field, _, _ = problems.interval(3)
    weight = fd.Function(fd.FunctionSpace(field.function_space().mesh(), "R", 0), val=1)
    number = AdjFloat(2.0)
    controls = [Control(weight), Control(number)]
    functional = ReducedFunctional(fd.assemble(weight * fd.dx) * number, controls)
    for keys, value in (([weight, controls[0], 0], 4), ([number, controls[1], Control(number), np.int64(1)], 8)):
        for key in keys:
            solution = ldt.find_instanton(ldt.TapedModel(functional, random={key: law}), 8)
            assert stats.norm.sf((2 * solution.rate) ** 0.5) == approx(law.sf(value))


@pytest.mark.parametrize(
    ("options", "mean", "variance"),
    [
        ({}, 14, 4),
        ({"mean": 0}, 1, 4),
        ({"mean": [None, 0, None]}, 10, 4),
        ({"covariance": 1}, 14, 17),
        ({"covariance": [None, None, 2]}, 14, 22),
        ({"covariance": [[1, 0.5], [0.5, 1]]}, 14, 23),
    ],
    ids=str,
)
def test_a_control_without_a_law_is_fixed_or_has_its_covariance(options, mean, variance):
    model = ldt.TapedModel(taped(lambda a, b, c: a + 2 * b + 3 * c, 7, 2, 3), random={0: stats.norm(1, 2)}, **options)
    estimate = ldt.estimate(model, 30)
    assert estimate.rate == approx((30 - mean) ** 2 / (2 * variance))
    assert estimate.importance()[0] == approx(4 / variance)
    assert np.dot(estimate.controls, [1, 2, 3]) == approx(30)


@pytest.mark.parametrize("callbacks", [{}, {"eval_cb_pre": lambda _: None}], ids=["compiled", "by pyadjoint"])
def test_laws_in_another_order_than_the_controls(callbacks):
    plain = taped(lambda a, b, c, d: a * b + 3 * c + d * d, 1, 2, 3, 4)
    functional = ReducedFunctional(plain.functional, list(plain.controls), **callbacks)
    model = ldt.TapedModel(functional, random={2: stats.norm(0, 2), 3: stats.norm(0, 0.1), 0: stats.norm(0, 4)})
    estimate = ldt.estimate(model, 40)
    assert estimate.controls == approx([12.8, 2, 4.8, 0], abs=1e-6)
    assert estimate.determinant == approx(1 - 0.4 * 0.02)


def test_a_fixed_control_needs_no_derivative():
    """That of a root is infinite at zero."""
    model = ldt.TapedModel(taped(lambda a, b: a * a * a * (1 + b**0.5), 1, 0), random={0: stats.norm(1, 1)})
    assert ldt.estimate(model, 125).rate == approx(8)


def test_a_noise_is_added_to_the_mean():
    field, v, x = problems.interval(4)
    functional = ReducedFunctional(fd.assemble(x * field * fd.dx), Control(field))
    model = ldt.TapedModel(functional, random={field: ldt.ModalNoise(3 * x * v * fd.dx)}, mean=2)
    assert ldt.estimate(model, 5).rate == approx(8) and not model.has_laws


def test_bounded_and_rough_laws():
    functional = taped(lambda a, b: a + b, 1, 2)
    with pytest.raises(ldt.ModelError, match="'control_1' cannot exceed 3"):
        ldt.estimate(ldt.TapedModel(functional, random={1: stats.uniform(0, 3)}), 5)
    gap = stats.rv_histogram(([55, 0, 45], [0, 1, 10, 11]), density=False)
    rough = ldt.TapedModel(functional, random={1: gap})
    low, high = ldt.monte_carlo(rough, 1 + 9.9, samples=4000, confidence=0.999).interval
    assert rough.is_smoothed and low < 0.45 < high
    with pytest.warns(ldt.AccuracyWarning, match="'control_1' is rough"):
        ldt.estimate(rough, 1 + 10.01)


def test_a_constant_in_a_law_has_a_derivative_and_a_design():
    location = fd.Constant(1.0)
    model = ldt.TapedModel(taped(lambda a, b: a * b, 1, 2), random={0: stats.gumbel_r(location, 0.5)})

    def exact(value):
        """Laplace's formula for one number."""
        beta = stats.norm.isf(stats.gumbel_r(value, 0.5).sf(6))
        return stats.norm.logpdf(beta) - np.log(beta)

    derivative = ldt.estimate(model, 12).log_probability_derivative(location)
    assert derivative == approx((exact(1.001) - exact(0.999)) / 0.002, rel=1e-4)
    best = ldt.design(model, 12, 1e-6, cost=-location, variables={location: (-3, 2)}, method="breitung")
    assert best.values[location] == approx(6 - stats.gumbel_r(0, 0.5).isf(1e-6), rel=2e-3)


def test_refusals():
    law = stats.norm(1, 1)
    field, v, _ = problems.interval(3)
    weight = fd.Function(fd.FunctionSpace(field.function_space().mesh(), "R", 0), val=1)
    a, b = AdjFloat(3.0), AdjFloat(3.0)
    controls = [Control(each) for each in (field, weight, a, b)]
    functional = ReducedFunctional(fd.assemble((field + weight) * fd.dx) * a + b, controls)
    noise = ldt.ModalNoise(v * fd.dx)
    with pyadjoint.stop_annotating():
        stranger = fd.Function(field.function_space(), name="stranger")
    for message, options in [
        ("a dict from controls", {"random": [law]}),
        ("no control is random", {"random": {}}),
        ("'stranger', which is no control", {"random": {stranger: noise}}),
        ("4, which is no control", {"random": {4: law}}),
        ("control 1 twice", {"random": {weight: law, controls[1]: law}}),
        ("cannot tell such keys apart", {"random": {a: law, b: stats.norm(2, 1)}}),
        ("'control_0', a field, must be a noise", {"random": {field: law}}),
        ("a noise is for one Function", {"random": {weight: noise}}),
        ("is for 2 numbers, but its key has 1", {"random": {2: ldt.Correlated([law, law], 0.5)}}),
        ("is discrete", {"random": {2: stats.poisson(3)}}),
        ("Control 1 has a `covariance`", {"random": {1: law}, "covariance": [None, 1, 1, 1]}),
        ("Control 0 has a `covariance`", {"random": {0: noise, (1, 2, 3): law}, "covariance": 1}),
        ("Control 2 has a `mean`", {"random": {2: law}, "mean": [None, None, 1, None]}),
        ("Control 0 has a `mean`", {"random": {0: ldt.RandomField(noise, law)}, "mean": [1, None, None, None]}),
        ("holds control 1, which is random", {"random": {1: law, 2: stats.norm(weight, 1)}}),
    ]:
        with pytest.raises(ldt.ModelError, match=message):
            ldt.TapedModel(functional, **options)


@pytest.mark.parametrize("release", ["release_1", "release_2"])
def test_the_files_and_restart_folders_of_the_releases(release, tmp_path):
    shutil.copytree(ROOT / "tests" / "data" / "tapes" / release, tmp_path, dirs_exist_ok=True)
    for name, (model, z) in released_models().items():
        fresh = ldt.estimate(model, z)
        saved = ldt.load(tmp_path / f"{name}.h5", model)
        resumed = ldt.estimate(model, z, output=tmp_path / name)
        for each in (saved, resumed):
            assert (each.rate, each.prefactor) == approx((fresh.rate, fresh.prefactor))
            assert dict(each.importance()) == approx(dict(fresh.importance()))
        assert resumed.counts["Hessian actions"] <= fresh.counts["Hessian actions"] / 4


def test_a_file_whose_derivatives_had_another_quadrature(tmp_path):
    """Release 0.1 wrote it, with pyadjoint's own derivatives."""
    shutil.copytree(ROOT / "tests" / "data" / "tapes" / "release_1", tmp_path, dirs_exist_ok=True)
    model = loosely_integrated()
    fresh = ldt.estimate(model, 1.6)
    saved = ldt.load(tmp_path / "quadrature.h5", model)
    assert saved.rate == approx(fresh.rate, rel=1e-4) and saved.prefactor == approx(fresh.prefactor, rel=0.02)
    for _ in range(2):
        assert ldt.estimate(model, 1.6, output=tmp_path / "quadrature").prefactor == approx(fresh.prefactor, rel=1e-6)
    with pytest.raises(ldt.ModelError, match="another model"):
        ldt.load(tmp_path / "quadrature.h5", loosely_integrated(1.001))


def test_a_control_on_the_r_space_is_shown_and_saved_as_a_number(tmp_path):
    estimate = ldt.estimate(conduction()[0], 6, starts=1)
    source = float(estimate.controls[1])
    assert f"control_1: {source:.6g}" in repr(estimate.design_point) and f"{source:.6g}" in str(estimate)
    estimate.save(tmp_path / "rod.h5")
    assert ldt.load(tmp_path / "rod.h5").design_point.names == {"control_1": approx(source)}
    with pytest.raises(KeyError, match="no input"):
        estimate.design_point[0.0]
