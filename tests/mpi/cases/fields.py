"""Random fields beyond the size of their exact factor."""

import firedrake as fd
import numpy as np
import pytest

import fenics_ldt as ldt
from fenics_ldt.support import hashing
from tests.data.earlier_fields import make
from tests.support.processes import ROOT
from tests.support.ranks import WORLD, case


def moments(generator):
    """Of the field of a seed, and of the entries of a load."""
    field = fd.Function(generator.space)
    field.dat.data[:] = generator.field(hashing.normal(7, generator.keys)).reshape(field.dat.data_ro.shape)
    x = fd.SpatialCoordinate(generator.space.mesh())
    load = fd.Function(generator.space).interpolate(fd.sin(40 * x[0]) * field)
    pulled = generator.transpose(load.dat.data_ro.ravel())
    return [WORLD.allreduce(each) for each in (np.abs(load.dat.data_ro).sum(), pulled @ hashing.normal(generator.keys))]


@case(ranks=3, slow=[8])
def a_seed_gives_one_field(_):
    mesh = fd.UnitSquareMesh(35, 35)
    quadratic = fd.FunctionSpace(mesh, "CG", 2)
    coarse = ldt.MaternNoise(fd.FunctionSpace(mesh, "CG", 1), (0.3, 0.1))
    noises = [
        ldt.MaternNoise(quadratic, 0.1, smoothness=2.5),
        ldt.MaternNoise(fd.VectorFunctionSpace(mesh, "DG", 0), 0.1),
        ldt.MaternNoise(quadratic, 0.1, on=fd.ds(1)),
        ldt.KernelNoise(quadratic, lambda x, y: np.exp(-abs(x[0] - y[0]) - 5 * abs(x[1] - y[1])), rank=None),
        coarse.extended_to(quadratic),
    ]
    found = [number for noise in noises for number in moments(noise.generator())]
    source = noises[0].generator()
    instanton = source.transpose(np.ones(quadratic.dof_dset.size))
    carried = coarse.generator().carrier(source)(instanton)
    return [*found, WORLD.allreduce(carried @ carried)]


@case(ranks=3)
def a_kernel_that_fails_on_one_rank(_):
    def kernel(x, y):
        return np.where(abs(x[0] + y[0] - 1.2346) < 1e-4, np.nan, np.exp(-abs(x[0] - y[0])))

    with pytest.raises(ldt.ModelError, match="NaN"):
        ldt.KernelNoise(fd.FunctionSpace(fd.UnitIntervalMesh(5000), "CG", 1), kernel, rank=None)
    return []


@case(ranks=4)
def an_earlier_field(_):
    with pytest.warns(ldt.AccuracyWarning, match="earlier random field"):
        loaded = ldt.load(ROOT / "tests" / "data" / "earlier_fields" / "release_2" / "heat.h5", make.heat())
    fresh = ldt.estimate(loaded.model, 1.5, guess=loaded, **make.OPTIONS)
    return [fd.norm(loaded.state(1)), fresh.rate]
