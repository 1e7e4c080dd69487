"""Models that have changed since they were used, or are not what they seem."""

import itertools
import json

import firedrake as fd
import h5py
import numpy as np
import pytest
from scipy.stats import norm

import fenics_ldt as ldt
from fenics_ldt.fem.nodes import entry_keys
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import brownian, grid
from tests.support.processes import python


def at_rest(u, noise, observable, **options):
    """u(1) is the noise's own field."""
    drift = fd.Constant(0) * fd.inner(u, fd.TestFunction(u.function_space())) * fd.dx
    return ldt.SPDE(u, drift=drift, noise=noise, observable=observable, times=[0, 1], **options)


@pytest.mark.parametrize("keeps_fingerprint", [True, False], ids=["present files", "files of release 0.1"])
def test_a_change_that_the_instanton_does_not_feel_is_refused(tmp_path, keeps_fingerprint):
    unused = fd.Constant(0.0)
    model = brownian(lambda x: x[0] - x[1] ** 2 / 20 + unused * x[2] ** 2, size=3)
    estimate = ldt.estimate(model, 2, eigenvalues=1, output=tmp_path)
    if not keeps_fingerprint:
        next(tmp_path.rglob("model-0.h5")).unlink()
    estimate.save(tmp_path / "a.h5")
    if not keeps_fingerprint:
        with h5py.File(tmp_path / "a.h5", "r+") as file:
            record = json.loads(file.pop("record")[()])
            file["record"] = json.dumps({name: value for name, value in record.items() if name != "fingerprint"})
    assert ldt.load(tmp_path / "a.h5", model).rate == approx(2)
    unused.assign(1e-3 if keeps_fingerprint else -3)
    for _ in range(2):
        with pytest.raises(ldt.ModelError, match="another model"):
            ldt.estimate(model, 2, eigenvalues=1, output=tmp_path)
    with pytest.raises(ldt.ModelError, match="another model"):
        ldt.load(tmp_path / "a.h5", model)
    unused.assign(0)
    assert ldt.estimate(model, 2, eigenvalues=1, output=tmp_path).prefactor == approx(estimate.prefactor)


@pytest.mark.parametrize("sample", [ldt.monte_carlo, ldt.subset_simulation])
def test_a_change_that_the_first_sample_does_not_feel_is_refused(tmp_path, sample):
    edge = fd.Constant(2.5)
    model = brownian(lambda x: x[0] + 9 * fd.max_value(abs(x[1]) - edge, 0))
    sample(model, 3, output=tmp_path)
    edge.assign(2.4)
    with pytest.raises(ldt.ModelError, match="generic noise"):
        sample(model, 3, output=tmp_path)


def test_a_moved_mesh_moves_neither_the_point_nor_the_kernel():
    u, v, x = problems.interval(8)
    kernel = ldt.KernelNoise(u.function_space(), lambda x, y: x[0] * y[0], rank=1)
    models = [at_rest(u, noise, ldt.PointValue(u, [0.5])) for noise in (ldt.ModalNoise(x * v * fd.dx), kernel)]
    before = [ldt.estimate(model, 2) for model in models]
    u.function_space().mesh().coordinates.dat.data[:] *= 2
    for model, old in zip(models, before, strict=True):
        assert ldt.estimate(model, 2).rate == approx(8)
        assert old.state(1).dat.data_ro.max() == approx(4)
    u.function_space().mesh().coordinates.dat.data[:] += 1
    with pytest.raises(ldt.ModelError, match="outside the mesh"):
        ldt.estimate(models[0], 2)


@pytest.mark.parametrize("kind", ["kernel", "spectrum"])
def test_a_constant_inside_a_python_function(kind):
    u = problems.interval(8)[0]
    variance = fd.Constant(1.0)
    plain = np.ones(1)

    def value(*_):
        return float(variance) * plain[0]

    space = u.function_space()
    noise = ldt.KernelNoise(space, value, rank=1) if kind == "kernel" else ldt.FourierNoise(space, value, cutoff=1)
    model = at_rest(u, noise, u * fd.dx)
    first = ldt.estimate(model, 2)
    variance.assign(4)
    assert (first.rate, ldt.estimate(model, 2).rate) == approx((2, 0.5))
    assert first.sensitivity(variance) == approx(-2, rel=1e-6)
    plain[0] = 2
    assert ldt.estimate(model, 2).rate == approx(0.25)
    with pytest.raises(ldt.ModelError, match="has changed"):
        first.state(1)


@pytest.mark.parametrize("name", ["bcs", "drift", "noise", "observable"])
@pytest.mark.parametrize("mixed", [True, False], ids=["mixed", "vector"])
def test_a_part_of_the_state_that_would_not_evolve_is_refused(name, mixed):
    mesh = fd.UnitIntervalMesh(4)
    scalars = fd.FunctionSpace(mesh, "CG", 1)
    space = scalars * scalars if mixed else fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    w = fd.Function(space)
    v = fd.TestFunction(space)
    parts = {"drift": -w[0] * v[0] * fd.dx, "noise": ldt.ModalNoise(v[1] * fd.dx), "observable": w[0] * fd.dx}
    frozen = {
        "bcs": lambda: fd.DirichletBC(space.sub(0), 2 * w.sub(1), 1),
        "drift": lambda: w.sub(1) * v[0] * fd.dx,
        "noise": lambda: ldt.MaternNoise(space.sub(0), 0.5, sigma=1 + w.sub(1)),
        "observable": lambda: ldt.PointValue(w[0] + w.sub(1), 0.5),
    }
    with pytest.raises(ldt.ModelError, match=f"`{name}` holds u.sub"):
        ldt.SPDE(w, **{**parts, name: frozen[name]()}, times=[0, 1])


@pytest.mark.parametrize(
    "build",
    [lambda: fd.UnitIcosahedralSphereMesh(1), lambda: fd.CircleManifoldMesh(7), lambda: fd.UnitDiskMesh(0)],
    ids=["sphere", "circle", "disc"],
)
def test_points_of_the_true_surface_are_accepted_and_others_not(build):
    mesh = build()
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    for point in np.random.default_rng(0).normal(size=(6, mesh.geometric_dimension)):
        located = ldt.PointValue(u, point := point / np.linalg.norm(point))
        found = [fd.assemble(x * located.weight * located.measure) for x in fd.SpatialCoordinate(mesh)]
        assert found == approx(point, abs=0.11)
        with pytest.raises(ldt.ModelError, match="outside"):
            ldt.PointValue(u, 1.25 * point)


@pytest.mark.parametrize("point", [(1.02, 0.4), (1.02, 0.9), (1.02, 1), (1.02, 1.02)])
def test_a_straight_boundary_leaves_no_such_room(point):
    with pytest.raises(ldt.ModelError, match="outside"):
        ldt.PointValue(fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)), point)


def test_point_values_after_irksome_was_imported():
    script = "import irksome, fenics_ldt as ldt; from tests.support import problems\n"
    script += "print(ldt.estimate(ldt.SPDE(**problems.heat_parts(16, 2)), 3, starts=1).rate)"
    assert float(python("-c", script).stdout.split()[0]) == approx(9 / (2 * (1 - np.exp(-2))), rel=1e-4)


def test_nodes_that_coincide_have_random_numbers_of_their_own(tmp_path):
    model = problems.cracked_bar()
    assert len(set(entry_keys(model.space).tolist())) == model.space.dim()
    estimate = ldt.estimate(model, 3)
    assert estimate.rate == approx(9 / 4)
    low, high = ldt.monte_carlo(model, np.sqrt(2), samples=1500, confidence=0.99).interval
    assert low < norm.sf(1) < high
    estimate.save(tmp_path / "a.h5")
    assert ldt.load(tmp_path / "a.h5", problems.cracked_bar(reorder=False)).rate == estimate.rate


def square():
    return fd.FunctionSpace(fd.UnitSquareMesh(50, 50), "CG", 1)


TOO_LARGE = {
    "`cutoff`": lambda e: ldt.FourierNoise(square(), lambda k: 1, cutoff=1e5),
    "`cutoff` = 1e.300": lambda e: ldt.FourierNoise(square(), lambda k: 1, cutoff=1e300),
    "`rank`": lambda e: ldt.KernelNoise(square(), lambda x, y: 1, rank=10**9),
    "`smoothness`": lambda e: ldt.MaternNoise(square(), 0.3, smoothness=1e6),
    "`forms`": lambda e: ldt.ModalNoise(itertools.repeat(None)),
    "`times`": lambda e: e.model.with_times(range(10**12)),
    "`times` or noise modes": lambda e: at_rest(
        u := fd.Function(square()), ldt.MaternNoise(u.function_space(), 0.3), u * fd.dx
    ).with_times(grid(10**7)),
    "`initial`": lambda e: problems.model_sde(initial=np.zeros(10**5)),
    "`sigma`": lambda e: problems.model_sde(sigma=np.ones((2, 10**4))),
    "`starts`": lambda e: ldt.estimate(e.model, 3, starts=10**9),
    "`eigenvalues`": lambda e: ldt.estimate(e.model.with_times(grid(6000)), 3, eigenvalues=11_000),
    "`zs`": lambda e: ldt.sweep(e.model, itertools.count(1)),
    "`samples` is 1e.15": lambda e: ldt.monte_carlo(e.model, 3, samples=1e15),
    "`samples` is 1e.09": lambda e: ldt.subset_simulation(e.model, 3, samples=1e9),
    "`paths`": lambda e: ldt.importance_sampling(e, samples=1e11, paths=1e11),
    "`count`": lambda e: e.draw_paths(count=1e11),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_sizes_past_a_limit_are_refused(sde_estimate, name):
    with pytest.raises(ldt.ModelError, match=f"{name}.*limit|memory.*{name}"):
        TOO_LARGE[name](sde_estimate)


def test_overlapping_ids_count_a_plain_integral_once():
    base = fd.UnitSquareMesh(4, 4)
    x = fd.SpatialCoordinate(base)[0]
    cells = fd.FunctionSpace(base, "DG", 0)
    facets = fd.FunctionSpace(base, "HDiv Trace", 0)
    marks = [fd.Function(cells).interpolate(fd.conditional(each, 1, 0)) for each in (x < 0.75, x > 0.25)]
    rim = fd.Function(facets)
    fd.DirichletBC(facets, 1, "on_boundary").apply(rim)
    u = fd.Function(fd.FunctionSpace(fd.RelabeledMesh(base, [*marks, rim], [11, 12, 13]), "CG", 1))
    v = fd.TestFunction(u.function_space())
    parts = {"noise": ldt.ModalNoise(v * fd.dx), "observable": u * fd.dx, "times": [0, 1]}
    model = ldt.SPDE(u, drift=v * fd.dx + 10 * v * fd.dx(11) + 100 * v * fd.dx(12), **parts)
    assert model.noise_free_value() == approx(1 + 7.5 + 75)
    assert ldt.SPDE(u, drift=v * fd.ds(13) + 10 * v * fd.ds(1), **parts).noise_free_value() == approx(14)
    with pytest.raises(ldt.ModelError, match="1 and 13, which overlap"):
        ldt.SPDE(u, drift=v * fd.ds + v * fd.ds(13) + 10 * v * fd.ds(1), **parts)
