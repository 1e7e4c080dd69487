"""Checks of substructuring and direct assembly against PETSc's products and Firedrake's `assemble`, on any ranks."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fenics_ldt.adjoint import internals
from fenics_ldt.adjoint.kernels import MatrixKernel, VectorKernel, owned_values
from fenics_ldt.adjoint.replay import replayed
from fenics_ldt.adjoint.substructure import substructured


def convection(cells):
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    u, v, weight = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    return (u + weight * u.dx(0)) * v * fd.dx, weight


def one_way(cells):
    """The second field feeds the first across facets and gets nothing back, so the pattern is unsymmetric."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.VectorFunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "DG", 0)
    (u, p), (v, q), weight = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space.sub(1).collapse())
    return (fd.inner(u, v) + p * q) * fd.dx + fd.avg(weight) * fd.jump(p) * fd.avg(v[0]) * fd.dS, weight


def extruded(cells):
    space = fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitIntervalMesh(max(cells, 3)), cells), "CG", 1)
    u, v, weight = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    return (u + weight * u.dx(1)) * v * fd.dx, weight


FORMS = {"convection": convection, "one way": one_way, "extruded": extruded}
HARD_BLOCKS = {
    "no diagonal": [[0, 1], [1, 0]],
    "tiny pivots": [[1e-9, 1], [1, 1e-9]],
    "singular": [[1, 1], [1, 1]],
    "not finite": [[1, np.nan], [1, 2]],
    "infinite": [[np.inf, 1], [1, 2]],
}


def vary(weight, seed):
    weight.dat.data[:] = np.random.default_rng([seed, weight.comm.rank]).uniform(0, 0.3, weight.dat.data.shape)


def check_kernels(cells=4):
    """Several fields, facets and a real space, with inputs that change between calls."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "DG", 1)
    w, wind = fd.Function(space), fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(space)
    form = p * fd.inner(u, v) * fd.dx + fd.avg(wind[1]) * fd.jump(p) * fd.avg(q) * fd.dS + u[0] ** 2 * q * fd.ds(2)
    vectors = VectorKernel(form), VectorKernel(p * fd.TestFunction(fd.FunctionSpace(mesh, "R", 0)) * fd.dx)
    matrix = MatrixKernel(fd.derivative(form, w))
    for seed in range(3):
        for function in (*w.subfunctions, wind):
            vary(function, seed)
        for kernel in reversed(vectors) if seed % 2 else vectors:  # Only the first meets stale halos.
            found = kernel.array().copy()
            assert np.allclose(found, owned_values(fd.assemble(kernel.form)), rtol=1e-12, atol=1e-15)
        vary(wind, seed + 3)
        found, expected = matrix(), fd.assemble(matrix.form, mat_type="aij").petscmat
        assert (found - expected).norm() < 1e-14 * expected.norm()


def check_replay(name):
    form, weight = FORMS[name](7)
    tensor = fd.assemble(form, mat_type="aij")
    replay = replayed(internals.assembler(form, tensor), tensor.petscmat)
    for seed in range(2):
        vary(weight, seed)
        replay()
        expected = fd.assemble(form, mat_type="aij").petscmat
        assert (tensor.petscmat - expected).norm() < 1e-14 * expected.norm()


def check_solves(matrix, factors):
    exact, rhs = matrix.createVecs()
    exact.setRandom()
    found = exact.duplicate()
    for product, solve in ((matrix.mult, factors.solve), (matrix.multTranspose, factors.solve_transpose)):
        product(exact, rhs)
        solve(rhs, found)
        assert (found - exact).norm() < 1e-11 * exact.norm()


def check_factors(name, cells=12):
    form, weight = FORMS[name](cells)
    tensor, factors = fd.assemble(form, mat_type="aij"), None
    for seed in range(2):
        vary(weight, seed)
        matrix = fd.assemble(form, tensor=tensor).petscmat
        factors = substructured(matrix, factors)
        check_solves(matrix, factors)


def from_dense(array):
    matrix = PETSc.Mat().createAIJ(array.shape, nnz=len(array), comm=fd.COMM_WORLD)
    for row in range(*matrix.owner_range):
        columns = np.flatnonzero(array[row]).astype(PETSc.IntType)
        matrix.setValues([row], columns, array[row, columns])
    matrix.assemble()
    return matrix


def is_declined(name):
    """The hard block lies on the last rank alone."""
    array = np.eye(9)
    array[-2:, -2:] = HARD_BLOCKS[name]
    return int(substructured(from_dense(array)) is None)
