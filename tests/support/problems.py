"""Models that several tests use."""

import firedrake as fd
import numpy as np
from scipy import stats

import fenics_ldt as ldt

KDV_Z = 8.39125
MUMPS = {"pc_factor_mat_solver_type": "mumps"}
KRYLOV = {"ksp_type": "gmres", "pc_type": "bjacobi"}


def grid(steps, end=1.0):
    return np.linspace(0, end, steps + 1)


def model_sde(steps=500, **options):
    """The two-dimensional example of Schorlepp, Tong, Grafke and Stadler (arXiv:2303.11919)."""
    arguments = {
        "initial": [0, 0],
        "drift": lambda x: [-x[0] - x[0] * x[1], -4 * x[1] + x[0] ** 2],
        "sigma": np.diag([1, 0.5]),
        "observable": lambda x: x[0] + 2 * x[1],
        "times": grid(steps),
    }
    return ldt.SDE(**{**arguments, **options})


def brownian(observable, size=2, steps=30, **options):
    return ldt.SDE(
        initial=[0] * size,
        drift=lambda x: [0] * size,
        sigma=np.eye(size),
        observable=observable,
        times=grid(steps),
        **options,
    )


def kdv(cells=128, steps=500, comm=fd.COMM_WORLD, observable=lambda u: ldt.PointValue(u, [0.0]), **options):
    mesh = fd.PeriodicIntervalMesh(cells, 2 * np.pi, comm=comm)
    space = fd.FunctionSpace(mesh, "Hermite", 3)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    (x,) = fd.SpatialCoordinate(mesh)
    return ldt.SPDE(
        u,
        drift=(-u * u.dx(0) * v - 0.04 * u.dx(0) * v.dx(0) + 0.04 * u.dx(0).dx(0) * v.dx(0)) * fd.dx,
        noise=ldt.ModalNoise([wave(x) / fd.sqrt(np.pi) * v * fd.dx for wave in (fd.sin, fd.cos)]),
        observable=observable(u),
        times=grid(steps),
        **options,
    )


def reaction_parts(mesh, imex=False):
    """The arguments of a nonlinear reaction-diffusion problem on the unit square, without `times`."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.Function(space).interpolate(0.3 * x * (1 - y))
    v = fd.TestFunction(space)
    t = fd.Constant(0.0)
    diffusion = -0.1 * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    reaction = (u**2 - u**3 - u * u.dx(0) + t * y) * v * fd.dx
    return {
        "u": u,
        "drift": reaction if imex else diffusion + reaction,
        "stiff": diffusion if imex else None,
        "noise": ldt.ModalNoise([x * v * fd.dx, x * y * v * fd.dx, 0.3 * v * fd.ds(2)]),
        "observable": (u + u**2) * fd.dx,
        "bcs": fd.DirichletBC(space, 0.2 * t * y, 1),
        "time": t,
    }


def reaction(cells=6, steps=12, imex=False, comm=fd.COMM_WORLD, **options):
    parts = reaction_parts(fd.UnitSquareMesh(cells, cells, comm=comm), imex)
    return ldt.SPDE(**{**parts, "times": grid(steps) ** 1.2, **options})


def interval(cells=16, degree=1):
    """A zero state, its test function, and the coordinate."""
    mesh = fd.UnitIntervalMesh(cells)
    space = fd.FunctionSpace(mesh, "CG", degree)
    return fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)[0]


def heat_parts(cells=16, degree=1):
    """du = (u_xx / pi^2) dt + sqrt(2) sin(pi x) dB, whose one mode decays at rate 1."""
    u, v, x = interval(cells, degree)
    return {
        "u": u,
        "drift": -u.dx(0) * v.dx(0) / np.pi**2 * fd.dx,
        "noise": ldt.ModalNoise([fd.sqrt(2) * fd.sin(np.pi * x) * v * fd.dx]),
        "observable": ldt.PointValue(u, [0.5]),
        "bcs": fd.DirichletBC(u.function_space(), 0, "on_boundary"),
        "times": grid(100),
    }


def stokes_parts(mesh, imex):
    """A lid-driven cavity with a random body force."""
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w = fd.Function(space)
    (u, p) = fd.split(w)
    (v, q) = fd.TestFunctions(space)
    x, y = fd.SpatialCoordinate(mesh)
    stokes = (-0.05 * fd.inner(fd.grad(u), fd.grad(v)) + p * fd.div(v) + q * fd.div(u)) * fd.dx
    convection = -fd.inner(fd.dot(fd.grad(u), u), v) * fd.dx
    return {
        "u": w,
        "drift": convection if imex else stokes + convection,
        "stiff": stokes if imex else None,
        "mass": fd.inner(u, v) * fd.dx,
        "noise": ldt.ModalNoise([4 * y * v[0] * fd.dx, 4 * x * y * v[1] * fd.dx]),
        "observable": ldt.PointValue(u[0], [0.4, 0.7]),
        "bcs": [
            fd.DirichletBC(space.sub(0), fd.as_vector([x * (1 - x), 0]), 4),
            fd.DirichletBC(space.sub(0), 0, (1, 2, 3)),
        ],
        "nullspace": fd.MixedVectorSpaceBasis(
            space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)]
        ),
        "times": grid(5, 0.5),
    }


def dense_hessian(estimate):
    """lambda P H P as a matrix, column by column."""
    with estimate.at_instanton("test") as point:
        model = estimate.model
        units = np.eye(model.layout.size)
        hessian = np.array([point.hessian(model.layout.vector(unit)).array_r.copy() for unit in units])
    direction = estimate.noise.array_r / estimate.noise.norm()
    projection = units - np.outer(direction, direction)
    return estimate.multiplier * projection @ hessian @ projection


def field_model(comm=fd.COMM_WORLD, steps=4, **options):
    """Reaction and diffusion, driven by a Matern field."""
    parts = reaction_parts(fd.UnitSquareMesh(6, 6, comm=comm))
    parts["noise"] = ldt.MaternNoise(parts["u"].function_space(), length_scale=0.5, smoothness=2.5)
    parts["observable"] = ldt.PointValue(parts["u"], [0.5, 0.5])
    return ldt.SPDE(**parts, times=grid(steps), **options)


def cracked_bar(comm=fd.COMM_WORLD, reorder=True):
    """Two bars that touch at x = 1. Each end there has the variance 1, and F is the jump between them."""
    cells = [[0, 1], [1, 2], [3, 4], [4, 5]]
    places = [[0], [0.5], [1], [1], [1.5], [2]]
    mesh = fd.Mesh(fd.mesh.plex_from_cell_list(1, cells, np.array(places), comm), reorder=reorder, comm=comm)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    (x,) = fd.SpatialCoordinate(mesh)
    return ldt.SPDE(
        u,
        drift=fd.Constant(0) * u * v * fd.dx,
        noise=ldt.MaternNoise(space, length_scale=0.6, construction="pde"),
        observable=fd.conditional(abs(x - 1) < 0.1, u * fd.FacetNormal(mesh)[0], 0) * fd.ds,
        times=[0, 1],
    )


def noisy_bar(cells, noise):
    """`noise(space)` drives the bar and disturbs its start. There are as many steps as cells."""
    u, v, _ = interval(cells)
    return ldt.SPDE(
        u,
        drift=(-0.1 * u.dx(0) * v.dx(0) - u**3 * v) * fd.dx,
        noise=noise(u.function_space()),
        initial_noise=ldt.MaternNoise(u.function_space(), 0.5, sigma=0.3),
        observable=u * fd.dx,
        times=grid(cells),
    )


def random_bar_parts(cells=5, comm=fd.COMM_WORLD):
    """A nonlinear steady problem with every kind of random input in every place, and its fixed parameters."""
    mesh = fd.UnitIntervalMesh(cells, comm=comm)
    space = fd.FunctionSpace(mesh, "CG", 1)
    (x,) = fd.SpatialCoordinate(mesh)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    k = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="k")
    source = fd.Function(space, name="source").assign(1)
    load = fd.Constant(0.0, name="load")
    left = fd.Constant(0.0, name="left")
    fixed = {name: fd.Constant(value) for name, value in {"gain": 0.5, "length": 0.6, "scale": 0.3}.items()}
    fixed["shape"] = fd.Function(space).interpolate(1 + x)
    parts = {
        "u": u,
        "residual": (k * (1 + u**2) * u.dx(0) * v.dx(0) - source * v) * fd.dx - load * v * fd.ds(2),
        "bcs": fd.DirichletBC(space, fixed["gain"] * left**2 + 0.1 * fixed["shape"] * source**2, 1),
        "random": {
            k: ldt.RandomField(ldt.MaternNoise(space, fixed["length"]), stats.weibull_min(6, scale=1.5)),
            (load, left): ldt.Correlated([stats.gumbel_r(1, fixed["scale"]), stats.norm(0.5, 0.2)], 0.4),
            source: ldt.MaternNoise(space, 0.5, sigma=0.2 * fixed["shape"]) + ldt.ModalNoise(0.2 * x * v * fd.dx),
        },
        "observable": ldt.PointValue(k * u.dx(0), 0.5) * ldt.Integral(u * fd.dx) + load / 10,
    }
    return parts, fixed


def rate_slope(model, z, parameter, direction=1.0, step=1e-4):
    """dI along a change of a parameter, by differences of whole searches."""
    values = parameter.dat.data_ro.copy()
    rates = []
    for sign in (1, -1):
        parameter.dat.data[...] = values + sign * step * direction
        rates.append(ldt.find_instanton(model, z).rate)
    parameter.dat.data[...] = values
    return (rates[0] - rates[1]) / (2 * step)


def burgers_parts(cells=16, comm=fd.COMM_WORLD):
    """The state, its force, the drift as a function of a state, and the arguments that all models of it share."""
    space = fd.FunctionSpace(fd.PeriodicIntervalMesh(cells, 2 * np.pi, comm=comm), "CG", 2)
    u = fd.Function(space)
    force = fd.Function(space)
    v = fd.TestFunction(space)
    (x,) = fd.SpatialCoordinate(space.mesh())
    noise = ldt.ModalNoise([wave(x) * v * fd.dx for wave in (fd.sin, fd.cos)])

    def drift(w):
        return (-w * w.dx(0) * v - 0.3 * w.dx(0) * v.dx(0)) * fd.dx

    return u, force, drift, {"noise": noise, "observable": ldt.PointValue(u, [0.0])}


def taped_burgers(cells=16, steps=20, comm=fd.COMM_WORLD, wrap=lambda observable: observable, **options):
    """By a hand-written midpoint step, and the same as an SPDE."""
    u, force, drift, common = burgers_parts(cells, comm)
    new = fd.Function(u.function_space())
    v = fd.TestFunction(u.function_space())
    dt = fd.Constant(1.0)
    residual = ((new - u) / dt - force) * v * fd.dx - drift((new + u) / 2)
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(residual, new))

    def step():
        solver.solve()
        u.assign(new)

    common = {**common, "observable": wrap(common["observable"]), "times": grid(steps), **options}
    return ldt.TapedSPDE(u, step=step, force=force, dt=dt, **common), ldt.SPDE(u, drift=drift(u), **common)


def tapered_bar(cells=8, comm=fd.COMM_WORLD):
    """Its tip moves by load * int (1 - x) / area, so the best area goes as sqrt(1 - x)."""
    mesh = fd.UnitIntervalMesh(cells, comm=comm)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    load = fd.Constant(0.0)
    area = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="area").assign(2)
    model = ldt.RandomPDE(
        u,
        residual=(area * u.dx(0) * v.dx(0) - load * v) * fd.dx,
        bcs=fd.DirichletBC(space, 0, 1),
        random={load: stats.gumbel_r(1, 0.2)},
        observable=ldt.PointValue(u, [1.0]),
    )
    return model, area


def random_start():
    parts = reaction_parts(fd.UnitSquareMesh(6, 6))
    field = ldt.MaternNoise(parts["u"].function_space(), length_scale=0.5, smoothness=3)
    return ldt.SPDE(**parts, times=grid(6), initial_noise=field, snapshots=2)


def multiplicative():
    u, v, x = interval(8)
    u.assign(1)
    noise = ldt.ModalNoise([u * v * fd.dx, u * fd.cos(np.pi * x) * v * fd.dx])
    drift = -0.1 * u.dx(0) * v.dx(0) * fd.dx + -0.2 * u**2 * v * fd.dx
    return ldt.SPDE(
        u, drift=drift, noise=noise, observable=ldt.PointValue(u, 0.2), running=u**2 / 9 * fd.dx, times=grid(25)
    )


def constrained():
    return ldt.SPDE(**{**stokes_parts(fd.UnitSquareMesh(3, 3), imex=True), "times": grid(25, 0.5)})


def derivatives(model):
    value = model.value(model.layout.vector(model.layout.normal(1)))
    action = model.hessian_action(model.layout.vector(model.layout.normal(2)))
    return np.concatenate([[value], model.gradient().array_r, action.array_r])


def relaxing(kind, noise, steps=200, **options):
    """X' = -X + noise, as an SDE or on one cell. `noise` wraps the amplitude's matrix or form."""
    if kind == "SDE":
        observe = options.pop("observe", lambda each: each)
        return ldt.SDE(
            initial=[0], drift=lambda x: -x, sigma=noise([[1]]), observable=observe(lambda x: x[0]), times=grid(steps)
        )
    u, v, _ = interval(1)
    observable = options.pop("observe", lambda each: each)(u * fd.dx)
    return ldt.SPDE(
        u, drift=-u * v * fd.dx, noise=noise(ldt.ModalNoise(v * fd.dx)), observable=observable, times=grid(steps)
    )
