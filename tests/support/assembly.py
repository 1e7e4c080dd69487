"""Direct kernel calls against Firedrake's `assemble`, on any number of ranks."""

import firedrake as fd
import numpy as np

from fenics_ldt.fem.internals import owned_values
from fenics_ldt.fem.kernels import MatrixKernel, VectorKernel
from tests.support.approx import approx


def vary(weight, seed):
    weight.dat.data[:] = np.random.default_rng([seed, weight.comm.rank]).uniform(0, 0.3, weight.dat.data.shape)


def check_kernels(cells=4):
    """Several fields, facets and a real space, with inputs that change between calls."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "DG", 1)
    w = fd.Function(space)
    wind = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    (u, p) = fd.split(w)
    (v, q) = fd.TestFunctions(space)
    form = p * fd.inner(u, v) * fd.dx + fd.avg(wind[1]) * fd.jump(p) * fd.avg(q) * fd.dS + u[0] ** 2 * q * fd.ds(2)
    vectors = VectorKernel(form), VectorKernel(p * fd.TestFunction(fd.FunctionSpace(mesh, "R", 0)) * fd.dx)
    matrix = MatrixKernel(fd.derivative(form, w))
    for seed in range(3):
        for function in (*w.subfunctions, wind):
            vary(function, seed)
        for kernel in reversed(vectors) if seed % 2 else vectors:  # Only the first meets stale halos.
            found = kernel.array().copy()
            assert found == approx(owned_values(fd.assemble(kernel.form)), rel=1e-12, abs=1e-15)
        vary(wind, seed + 3)
        found = matrix()
        expected = fd.assemble(matrix.form, mat_type="aij").petscmat
        assert (found - expected).norm() < 1e-14 * expected.norm()
