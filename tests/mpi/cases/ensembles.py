"""Work that is shared out over workers and ensemble groups."""

import time
import warnings

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt.files.journal import Journal
from fenics_ldt.sampling.batches import Tally, run_batches
from tests.support import problems
from tests.support.approx import approx
from tests.support.own_models import Paraboloid
from tests.support.ranks import WORLD, case


@case(ranks=8, slow=[4])
def unequal_workers(_):
    """Rank 0 falls behind, and the order of the sum must not show it."""

    def batch(number, size):
        time.sleep(0.3 * (WORLD.rank == 0 and WORLD.size > 1))
        return Tally(number, first_hits=[[number]])

    sampler = problems.model_sde(5).sampler()
    tally = run_batches(sampler, 14 * sampler.batch_size, batch, fd.COMM_SELF, Journal(None, sampler.layout), keep=14)
    assert tally.first_hits == [[number] for number in range(14)]
    return [int(tally.hits)]


@case(ranks=4, slow=[8])
def ensemble_groups(_):
    ensemble = fd.Ensemble(WORLD, 1)
    model = problems.brownian(lambda x: x[0] + fd.max_value(x[1], 0) ** 6 / 100, comm=ensemble.comm)
    several = ldt.estimate(model, 5, starts=12, ensemble=ensemble)
    sampled = ldt.importance_sampling(several, samples=20_000, ensemble=ensemble)
    results = ldt.sweep(problems.reaction(steps=5, comm=ensemble.comm), [1.5, 1, 2, -0.1], starts=1, ensemble=ensemble)
    states = [fd.norm(each.state(1)) for each in results]
    return [*(each.rate for each in several.instantons), sampled.probability, *results.rates, *states]


@case(ranks=4, slow=[8])
def groups_that_differ(folder):
    """Groups of up to two ranks number their meshes in two ways, and all save to one path."""
    ensemble = fd.Ensemble(WORLD, 2 if WORLD.size > 2 else 1)
    odd = ensemble.ensemble_comm.rank % 2
    space = fd.FunctionSpace(fd.UnitSquareMesh(3, 3, comm=ensemble.comm, reorder=bool(odd)), "CG", 1)
    u = fd.Function(space)
    v = fd.TestFunction(space)
    amplitude = fd.Constant(1.0)
    model = ldt.SPDE(
        u,
        drift=-0.1 * u**3 * v * fd.dx,
        noise=ldt.MaternNoise(space, length_scale=0.5, sigma=amplitude),
        observable=ldt.PointValue(u, [0, 1 / 3]),
        times=[0, 1],
    )
    own = folder / f"groups-{WORLD.size}"
    found = []
    for each in [
        *ldt.sweep(model, [2, 1.5], starts=1, ensemble=ensemble),
        ldt.estimate(model, 1, starts=4, ensemble=ensemble),
    ]:
        for _ in range(3):
            WORLD.barrier()
            each.save(own / "estimate.h5")
        WORLD.barrier()
        found += [each.rate, fd.assemble(ldt.load(own / "estimate.h5", model).state(1) * fd.dx)]
    each.write_paraview(own / "state.pvd", [1])
    found.append(ldt.importance_sampling(each, samples=60, ensemble=ensemble).probability)
    WORLD.barrier()
    assert not list(own.glob(".*"))
    if WORLD.size > 1:
        with pytest.raises(ldt.ModelError, match="different arguments"):
            ldt.sweep(model, [2, 3 + odd], ensemble=ensemble)
        amplitude.assign(1 + odd)
        with pytest.raises(ldt.ModelError, match="different models"):
            ldt.monte_carlo(model, 1, ensemble=ensemble)
    assert all(other == approx(found, rel=1e-9) for other in WORLD.allgather(found))
    return found


@case(ranks=4, slow=[8])
def subset_simulation(folder):
    """Chains are shared out over ranks and over groups, and all but the first run go on from its folder."""
    ensemble = fd.Ensemble(WORLD, 1)
    bar = problems.cracked_bar()
    grouped = problems.cracked_bar(ensemble.comm, reorder=bool(WORLD.rank % 2))
    with warnings.catch_warnings(action="ignore"):
        results = [
            ldt.subset_simulation(problems.model_sde(1000), 2, samples=2000),
            ldt.subset_simulation(grouped, 3, samples=100, ensemble=ensemble, output=folder / "subset"),
            ldt.subset_simulation(bar, 3, samples=100, output=folder / "subset"),
        ]
    assert results[1].probability == approx(results[2].probability)
    return [number for each in results for number in (each.probability, *each.interval)]


@case(ranks=4, slow=[8])
def groups_share_columns(_):
    ensemble = fd.Ensemble(WORLD, 1)
    model = problems.field_model(comm=ensemble.comm)
    estimate = ldt.estimate(model, 2, starts=1, determinant="riccati", ensemble=ensemble)
    return [estimate.prefactor, ldt.riccati(estimate, rank=6, ensemble=ensemble).prefactor]


@case(ranks=4)
def groups_that_part_ways(_):
    """One group has too little memory for the others' Riccati sweeps, and then one fails before them."""
    ensemble = fd.Ensemble(WORLD, 2 if WORLD.size > 2 else 1)
    is_odd = ensemble.ensemble_comm.rank == 1
    model = problems.field_model(comm=ensemble.comm)
    room = model.room_for_columns
    model.room_for_columns = lambda: 16 * 40 if is_odd else room()
    options = {"starts": 1, "determinant": "riccati", "prefactor_tolerance": 1e-5, "ensemble": ensemble}
    with warnings.catch_warnings(action="ignore"):
        prefactor = ldt.estimate(model, 2, **options).prefactor
    assert len(set(WORLD.allgather(prefactor))) == 1
    if WORLD.size > 1:
        model.room_for_columns = lambda: 0 if is_odd else room()
        with pytest.raises(ldt.ModelError, match="needs room for"):
            ldt.estimate(model, 2, **options)
        model.room_for_columns = room
        model.block_width = lambda: 1 // (not is_odd)
        with pytest.raises(ZeroDivisionError):
            ldt.estimate(model, 2, **options)
    return [prefactor]


@case(ranks=3)
def a_model_of_ones_own(folder):
    """Whole on each rank, spread over all, and in an ensemble."""
    curvatures = [0, 0.3, *(-0.1 / (1 + np.arange(60)))]
    ensemble = fd.Ensemble(WORLD, 1)
    found = []
    for comm, options in ((fd.COMM_SELF, {}), (WORLD, {}), (ensemble.comm, {"ensemble": ensemble})):
        estimate = ldt.estimate(Paraboloid(curvatures, comm), 5, eigenvalues=30, **options)
        found += [estimate.rate, estimate.prefactor, ldt.importance_sampling(estimate, **options).probability]
        estimate.save(folder / f"own-{WORLD.size}.h5")
        WORLD.barrier()
    assert ldt.load(folder / f"own-{WORLD.size}.h5", Paraboloid(curvatures, WORLD)).rate == approx(found[0])
    return found
