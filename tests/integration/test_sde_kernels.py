"""The compiled shortcuts of an SDE agree with the general code that they stand for."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import fenics_ldt as ldt
from fenics_ldt.linalg.layout import NoiseLayout
from fenics_ldt.prefactor import lyapunov
from tests.support.approx import approx
from tests.support.problems import model_sde


@pytest.mark.parametrize("count", [1, 70, 2000])
def test_compiled_normals_are_the_hashed_ones(count):
    compiled = model_sde(100, initial_noise=np.eye(2)).sampler().layout
    labels = np.arange(count) + 5
    plain = NoiseLayout(MPI.COMM_SELF, compiled.blocks)
    np.testing.assert_allclose(compiled.normals(labels, 3, 4), plain.normals(labels, 3, 4), rtol=1e-13)


def test_stacked_steps_give_the_traces_of_single_ones(monkeypatch):
    monkeypatch.setattr(lyapunov, "_BATCH_ENTRIES", 500)
    model = model_sde(100, initial_noise=np.eye(2))
    point = model.at(model.layout.vector(model.layout.normal(1)))
    single = lyapunov.hessian_traces(list(model.linear_steps(point)))
    assert lyapunov.hessian_traces(model.linear_steps(point)) == approx(single, rel=1e-12)


def test_derivatives_of_steps_that_need_pivoting():
    model = ldt.SDE(
        initial=[1, 0, 0.5],
        drift=lambda x: [40 * x[1], -40 * x[0] - x[1] ** 3, 30 * x[0] - x[2]],
        sigma=lambda x: [[1, 0], [0, 1 + x[2] / 10], [0.5, 0]],
        observable=lambda x: x[0] * x[2],
        running=lambda x: x[1] ** 2,
        times=np.linspace(0, 1, 6),
    )
    point, direction = (model.layout.vector(model.layout.normal(seed)) for seed in (1, 2))
    step = 1e-5
    (above, rising), (below, falling) = (
        (model.value(point + shift * direction), model.gradient().copy()) for shift in (step, -step)
    )
    model.value(point)
    assert model.gradient().dot(direction) == approx((above - below) / (2 * step), rel=1e-6)
    image = model.hessian_action(direction)
    assert (image - (rising - falling) / (2 * step)).norm() < 1e-6 * image.norm()


@pytest.mark.parametrize("scheme", ["euler", "trapezoidal"])
@pytest.mark.parametrize(("size", "modes"), [(1, 2), (2, 1), (2, 2), (3, 2), (4, 4)])
def test_compiled_hessians_of_each_shape(scheme, size, modes):
    """The compiler unrolls each shape differently."""
    model = ldt.SDE(
        initial=[1] * size,
        drift=lambda x: [-x[i] * x[i - 1 if i else size - 1] for i in range(size)],
        sigma=lambda x: [[fd.sqrt(1 + (x[i] * x[j % size]) ** 2 + j) for j in range(modes)] for i in range(size)],
        observable=lambda x: x[0] * x[size - 1] ** 2,
        times=[0, 0.1, 0.2, 0.3],
        scheme=scheme,
    )
    assert ldt.verify(model, amplitude=0.3)
