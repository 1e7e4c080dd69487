"""Every feature of an SPDE on a mesh with fewer cells than ranks."""

import warnings

import firedrake as fd

import fenics_ldt as ldt
from fenics_ldt import plot
from tests.support import problems
from tests.support.approx import approx
from tests.support.problems import KRYLOV, MUMPS, grid
from tests.support.ranks import WORLD, case


def every_feature(folder, parameters):
    """Three cells, two modes and one point: on 4 and 8 ranks, some own none of them."""
    u, v, x = problems.interval(3)
    cooling = fd.Constant(1.0)
    model = ldt.SPDE(
        u,
        drift=(-0.1 * u.dx(0) * v.dx(0) - cooling * u**3 * v) * fd.dx,
        noise=ldt.ModalNoise([v * fd.dx, x * v * fd.dx]),
        observable=ldt.PointValue(u, [0.9]),
        bcs=fd.DirichletBC(u.function_space(), 0, 1),
        times=grid(2),
        solver_parameters=parameters,
    )
    own = folder / f"{parameters.get('pc_type', 'lu')}-{WORLD.size}"
    assert ldt.verify(model)
    first = ldt.estimate(model, 1, starts=1, output=own)
    first.save(own / "estimate.h5")
    resumed = ldt.estimate(model, 1, starts=1, output=own)
    loaded = ldt.load(own / "estimate.h5", model)
    assert resumed.counts["Hessian actions"] < first.counts["Hessian actions"]
    assert (resumed.prefactor, loaded.extend(3).prefactor) == approx((first.prefactor,) * 2, rel=1e-9)
    curve = ldt.sweep(model, [0.8, -1], starts=1, output=own)
    curve.to_csv(own / "curve.csv", eps=0.1)
    loaded.write_paraview(own / "tube.pvd", [1], variance=True)
    with warnings.catch_warnings(action="ignore"):
        findings = loaded.check(0.1, samples=10).findings
        sampled = ldt.importance_sampling(loaded, 0.1, samples=10, paths=1, times=[1], output=own)
    fields = [loaded.state(0.6), loaded.variance(0.5), loaded.fluctuation(0, 1), loaded.modes(0.5, 1)[1][0]]
    fields += [loaded.draw_paths(times=[0.5])[0][0], sampled.paths[0][0], loaded.covariance(0.5, 1).apply(v * fd.dx)]
    return [
        *curve.prefactors,
        *map(fd.norm, fields),
        *(float(each.passed) for each in findings.values()),
        sampled.probability,
        loaded.sensitivity(cooling),
        ldt.riccati(loaded).prefactor,
        ldt.threshold(model, 1e-6, 0.1, starts=1).z,
        ldt.moment_generating_function(model, 0.5).value(),
        ldt.monte_carlo(model, 0.1, samples=10, output=own).probability,
        ldt.find_instanton(model.with_times(grid(3)), 1, guess=loaded).rate,
        fd.norm(model.reduced_functional().derivative(apply_riesz=True)),
        float(plot.instanton(loaded).collections[0].get_array().sum()),
    ]


@case(ranks=4, slow=[8])
def every_feature_under_mumps(folder):
    return every_feature(folder, MUMPS)


@case(ranks=4, slow=[8])
def every_feature_under_gmres(folder):
    return every_feature(folder, KRYLOV)
