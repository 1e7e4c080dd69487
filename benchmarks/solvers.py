"""The direct solvers that this PETSc has, on a matrix with the pattern of P1 elements in 2D.

It needs petsc4py alone, so it also runs under mpiexec and with a distribution's own PETSc.
"""

import time

import numpy as np
from petsc4py import PETSc

SIDE = 316
NEIGHBOURS = ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, -1))
SERIAL = ("petsc", "umfpack", "klu", "superlu")
PARALLEL = ("mumps", "superlu_dist")


def seconds(work, *arguments):
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


matrix = PETSc.Mat().createAIJ([SIDE**2] * 2, nnz=(7, 7))
for row in range(*matrix.owner_range):
    i, j = divmod(row, SIDE)
    columns = [(i + a) * SIDE + j + b for a, b in NEIGHBOURS if 0 <= i + a < SIDE and 0 <= j + b < SIDE]
    matrix.setValues(row, [*columns, row], [-1.0] * len(columns) + [6.1])
matrix.assemble()
solution, rhs = matrix.createVecs()
rhs.set(1)
for package in PARALLEL if matrix.comm.size > 1 else SERIAL + PARALLEL:
    pc = PETSc.PC().create()
    pc.setOperators(matrix)
    pc.setType("lu")
    pc.setFactorSolverType(package)
    try:
        pc.setUp()
    except PETSc.Error:
        PETSc.Sys.Print(f"{package}: not in this build")
        continue
    matrix.scale(1.0001)
    pc.setOperators(matrix)
    again = seconds(pc.setUp)
    solve = np.median([seconds(pc.apply, rhs, solution) for _ in range(12)])
    PETSc.Sys.Print(f"{package}: a new factorisation {again:.2f} s, a solve {1e3 * solve:.0f} ms")
