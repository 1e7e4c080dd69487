import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt import plot
from tests.support import problems
from tests.support.approx import approx


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close(figure)


def test_tail(sde_estimate, ax):
    sampled = ldt.importance_sampling(sde_estimate, 0.5)
    assert plot.tail(ldt.sweep(sde_estimate.model, [3, 2]), 0.5, [sampled], ax=ax) is ax
    assert ax.lines[0].get_xydata()[1] == approx([3, 9.017e-6], rel=1e-3)
    assert ax.collections[0].get_segments()[0][:, 1] == approx(sampled.interval)


def test_interval(sde_estimate, ax):
    answer = ldt.probability(sde_estimate.model, 3, 0.5)
    assert plot.interval(answer, ax=ax) is ax
    assert ax.lines[0].get_xydata()[-1] == approx([answer.solves, answer.probability / 1e-6])
    assert ax.lines[-1].get_ydata()[0] == approx(9.017, rel=0.02)
    assert plot.tail(sde_estimate, 0.5, answer).collections[0].get_segments()[0][:, 1] == approx(answer.interval)


def test_spectrum(sde_estimate, ax):
    assert plot.spectrum(sde_estimate, ax=ax) is ax
    assert ax.figure.axes[1].lines[0].get_ydata()[-1] == approx(np.prod(1 - sde_estimate.eigenvalues))


@pytest.mark.parametrize("draw", [plot.instanton, plot.tube])
def test_paths_of_an_sde(sde_estimate, ax, draw):
    assert draw(sde_estimate, ax=ax) is ax
    assert [line.get_ydata()[-1] for line in ax.lines] == approx([1.70919, 0.64541], abs=1e-4)


def test_fields_in_one_and_two_dimensions(kdv_estimate, reaction_estimate, ax):
    assert plot.instanton(kdv_estimate, ax=ax).collections[0].get_array().max() == approx(8.39125, rel=1e-2)
    drawn = plot.tube(reaction_estimate, eps=4, ax=ax).collections[1].get_array()
    assert drawn.max() == approx(2 * np.sqrt(reaction_estimate.variance(1).dat.data_ro.max()))


@pytest.mark.parametrize("hexahedral", [False, True])
def test_the_skin_of_a_mixed_field_in_three_dimensions(ax, hexahedral):
    mesh = fd.UnitCubeMesh(2, 2, 2, hexahedral=hexahedral)
    w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1))
    w.sub(1).interpolate(3 * fd.SpatialCoordinate(mesh)[2])
    whole = plot.field(w, component=3, ax=ax).collections[0]
    assert len(whole.get_paths()) == 6 * 8 * 16 and ax.figure.axes[1].get_ylim() == approx((0, 3))
    half = plot.field(w, component=lambda w: w[3] ** 2, view=(80, 0), cut=[0, 0, 0.5], ax=ax).collections[1]
    assert len(half.get_paths()) == 4 * 8 * 16 and ax.figure.axes[2].get_ylim() == approx((0, 1.5**2))
    with pytest.raises(ldt.ModelError, match="component"):
        plot.field(w, component=4, ax=ax)


def test_history_and_notebooks(ax):
    estimate = ldt.estimate(problems.brownian(ldt.MaxInTime(lambda x: x[0]), 1), 1)
    assert plot.history(estimate, 0.1, ax=ax).lines[0].get_xydata()[-1] == approx([1, estimate.probability(0.1)])
    assert "F &gt;= 1" in estimate._repr_html_() and "<table>" in estimate.check(0.1)._repr_html_()
