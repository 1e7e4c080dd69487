"""Errors that arise on one rank and must reach all."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt.linalg import spectrum
from tests.support import problems
from tests.support.problems import grid
from tests.support.processes import ROOT
from tests.support.ranks import WORLD, case


@case(ranks=4, slow=[8])
def errors_reach_every_rank(folder):
    parts = problems.heat_parts()
    with pytest.raises(ldt.ModelError, match="outside"):
        ldt.PointValue(parts["u"], 2)
    with pytest.raises(ldt.ModelError, match="Cannot read"):
        ldt.read_mesh(folder / "absent.msh")
    (folder / "a file").touch()
    with pytest.raises(ldt.StorageError):
        ldt.estimate(problems.model_sde(5), 1).save(folder / "a file" / "below it.h5")
    parts["u"].dat.data[:1] = np.nan if WORLD.rank == WORLD.size - 1 else 0
    with pytest.raises(ldt.ModelError, match="NaN"):
        ldt.SPDE(**parts)
    u, v, x = problems.interval(6)
    one_end = ldt.SPDE(
        u,
        drift=40 * x**4 * (1 + u**2) * v * fd.dx,
        noise=ldt.ModalNoise(v * fd.dx),
        observable=u * fd.dx,
        times=grid(10),
    )
    with pytest.raises(ldt.ConvergenceError, match="without noise"):
        ldt.estimate(one_end, 1)
    mesh = ldt.read_mesh(ROOT / "meshes" / "cylinder.msh")
    return [fd.assemble(1 * fd.ds(mesh.boundaries["cylinder"], domain=mesh))]


@case(ranks=8, slow=[4])
def one_rank_fails_in_the_eigensolver(_):
    layout = problems.model_sde(100).layout

    def operator(x, out):
        x.copy(out)
        if WORLD.rank == WORLD.size - 1:
            raise MemoryError("none left")

    with pytest.raises(MemoryError, match="none left"):
        spectrum.Spectrum(layout, operator, [], 0, 1e-7, "", np.finfo(float).max).grow(3)
    return []
