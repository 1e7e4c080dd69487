"""Events on unstructured and curved meshes in 3D, against plain Firedrake solves."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from scipy import stats

import fenics_ldt as ldt
from tests.support.approx import approx
from tests.support.meshes import DATA
from tests.support.processes import ROOT
from tests.support.solids import STIFFNESS, eigenvalue_model, rate_of_a_fall, stress, von_mises

RAYS = np.array([[np.cos(angle), np.sin(angle)] for angle in np.linspace(0, 2 * np.pi, 720, endpoint=False)])
HEATER_VOLUME = 1.35e-5


def beyond(distances):
    """The probability that two standard normal numbers lie beyond these distances along the RAYS."""
    return np.exp(-(np.asarray(distances) ** 2) / 2).mean()


def lattice(mesh, degree, shape=()):
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    options = {"variant": "equispaced"} if degree else {}
    return (
        fd.TensorFunctionSpace(mesh, family, degree, shape, **options)
        if shape
        else fd.FunctionSpace(mesh, family, degree, **options)
    )


def test_the_peak_stress_of_a_cast_bracket():
    """The stress is proportional to the load, and the modulus moves it by a few per cent."""
    mesh = ldt.read_mesh(ROOT / "meshes" / "bracket.msh")
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    nodes = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    modulus = fd.Function(nodes)
    load = fd.Constant(0.0)
    law = stats.gumbel_r(4000, 500)
    casting = ldt.RandomField(ldt.MaternNoise(nodes, 0.05, smoothness=2.5), stats.lognorm(0.1, scale=2e11))
    model = ldt.RandomPDE(
        u,
        residual=fd.inner(stress(u, modulus), fd.grad(v)) * fd.dx + load / HEATER_VOLUME * v[2] * fd.dx(4),
        bcs=fd.DirichletBC(space, 0, 1),
        random={load: law, modulus: casting},
        observable=ldt.MaxInSpace(von_mises(stress(u, modulus))),
    )
    z = 2.5 * model.noise_free_value()
    estimate = ldt.estimate(model, z)
    # Given the modulus, the load's own law is the probability.
    conditional = []
    for sample in range(80):
        noise = model.layout.vector(model.layout.normal(3, sample))
        drawn = next(value for target, _, value in model.design_point(noise) if target is load)
        conditional.append(law.sf(z / model.value(noise) * drawn))
    assert estimate.probability(method="breitung") == approx(np.mean(conditional), abs=3 * stats.sem(conditional))


@pytest.mark.parametrize(("degree", "region"), [(1, None), (1, "heater"), (2, None)])
def test_a_bracket_of_two_materials_under_two_loads(degree, region, tmp_path):
    mesh = ldt.read_mesh(ROOT / "meshes" / "bracket.msh")
    space = fd.VectorFunctionSpace(mesh, "CG", degree)
    cells = lattice(mesh, 0)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    loads = fd.Constant([0.0, 0.0])
    modulus = fd.Function(cells)
    in_heater = fd.assemble(fd.TestFunction(cells) * fd.dx(4)).dat.data_ro > 0
    modulus.dat.data[:] = np.where(in_heater, 7e10, 2e11)
    work = ((4000 + 500 * loads[0]) * v[2] + 900 * loads[1] * v[1]) / HEATER_VOLUME * fd.dx(4)
    residual = fd.inner(stress(u, modulus), fd.grad(v)) * fd.dx + work
    clamped = fd.DirichletBC(space, 0, 1)
    deviators = []
    for values in ([0, 0], [1, 0], [0, 1]):
        loads.assign(values)
        fd.solve(residual == 0, u, clamped)
        field = fd.Function(lattice(mesh, degree - 1, (3, 3))).interpolate(1.5**0.5 * fd.dev(stress(u, modulus)))
        by_cell = field.dat.data_ro.reshape(cells.dim(), -1, 9)
        deviators.append(by_cell[in_heater if region else slice(None)].reshape(-1, 9))
    mean = deviators[0]
    changes = np.stack(deviators[1:], axis=-1) - deviators[0][..., None]
    z = 2 * np.linalg.norm(mean, axis=1).max()

    def distance(ray):
        a, b, c = ((x * y).sum(axis=1) for x, y in [(changes @ ray,) * 2, (changes @ ray, mean), (mean, mean)])
        return ((np.sqrt(b**2 - a * (c - z**2)) - b) / a).min()

    peak = ldt.MaxInSpace(von_mises(stress(u, modulus)), on=fd.dx(mesh.regions[region]) if region else fd.dx)
    model = ldt.RandomPDE(u, residual=residual, bcs=clamped, random={loads: stats.norm()}, observable=peak)
    assert model.noise_free_value() == approx(z / 2)
    estimate = ldt.estimate(model, z)
    assert estimate.probability(method="breitung") == approx(beyond(list(map(distance, RAYS))), rel=0.02)
    estimate.save(tmp_path / "peak.h5")
    loaded = ldt.load(tmp_path / "peak.h5", model)
    assert (loaded.probability(), fd.norm(loaded.state())) == approx(
        (estimate.probability(), fd.norm(estimate.state()))
    )


def test_the_first_vibration_of_a_free_bracket():
    space = fd.VectorFunctionSpace(ldt.read_mesh(ROOT / "meshes" / "bracket.msh"), "CG", 1)
    w = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    a = STIFFNESS * fd.inner(stress(w, 2e11), fd.grad(v)) * fd.dx
    m = 7800 * fd.inner(w, v) * fd.dx
    exact = scipy.linalg.eigh(*(fd.assemble(form).petscmat[:, :] for form in (a, m)), subset_by_index=[6, 6])[0][0]
    model = eigenvalue_model(a, m, index=6)
    assert (model.noise_free_value(), rate_of_a_fall(model)) == approx((exact, 8))


@pytest.mark.parametrize(("name", "degree"), [("ballb.msh", 1), ("ballb.msh", 2), ("can_hex27b.msh", 2)])
def test_the_largest_size_of_a_field_on_curved_cells(name, degree):
    mesh = ldt.read_mesh(DATA / name)
    space = fd.FunctionSpace(mesh, "CG", degree)
    x = fd.SpatialCoordinate(mesh)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    loads = fd.Constant([0.0, 0.0])
    source = loads[0] * fd.exp(x[2]) + 2 * loads[1] * x[1]
    residual = (fd.inner(fd.grad(u), fd.grad(v)) + (u - source) * v) * fd.dx(degree=4)
    columns = []
    for values in np.eye(2):
        loads.assign(values)
        fd.solve(residual == 0, u)
        columns.append(fd.Function(lattice(mesh, 4 if degree > 1 else 1)).interpolate(u).dat.data_ro.copy())
    sizes = np.abs(RAYS @ columns).max(axis=1)
    model = ldt.RandomPDE(u, residual=residual, random={loads: stats.norm()}, observable=ldt.MaxInSpace(abs(u)))
    z = 5 * sizes.max()
    assert ldt.estimate(model, z).probability(method="breitung") == approx(beyond(z / sizes), rel=0.02)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_flux_that_jumps_anywhere_and_at_any_time(degree):
    mesh = ldt.read_mesh(DATA / "ballb.msh")
    space = fd.FunctionSpace(mesh, "CG", degree)
    x = fd.SpatialCoordinate(mesh)
    dx = fd.dx(degree=2 * degree)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    conductivity = fd.Function(lattice(mesh, 0)).interpolate(fd.conditional(x[0] > 0, 1.0, 0.3))
    model = ldt.SPDE(
        u,
        stiff=-(conductivity * fd.inner(fd.grad(u), fd.grad(v)) + u * v) * dx,
        noise=ldt.Coloured(ldt.ModalNoise([fd.exp(x[2]) * v * dx, 0.7 * x[0] * v * dx]), correlation_time=0.5),
        observable=ldt.MaxInTime(ldt.MaxInSpace(abs(conductivity * u.dx(2)))),
        times=np.linspace(0, 1, 17),
    )
    estimate = ldt.estimate(model, 1, starts=1)
    with pytest.warns(ldt.AccuracyWarning, match="mesh"):  # 165 cells do not resolve a flux.
        assert estimate.check(estimate.rate / 10, samples=400).troubles == ["mesh"]
