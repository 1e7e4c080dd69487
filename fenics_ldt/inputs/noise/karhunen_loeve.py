"""The leading eigenpairs of a kernel's table, without ever holding the table.

Each product tabulates the kernel afresh, so it should serve many vectors at once. Krylov-Schur takes one at
a time, and SLEPc's block solvers have no absolute tolerance for kernels of low rank. So this is the
Rayleigh-Ritz method on a space that grows by all residuals together, in about ten products.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ...errors import ConvergenceError
from ...linalg.orthonormal import orthonormal

_TOLERANCE = 1e-13
_MOST_PRODUCTS = 200
_KEPT_BLOCKS = 6


def leading_pairs(
    comm: MPI.Comm, product: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As many eigenpairs as `start` has columns, by falling modulus, of an operator with trace 1.

    All arrays hold this rank's rows.
    """
    count, residuals = start.shape[1], start
    basis = images = np.empty((len(start), 0))
    for _ in range(_MOST_PRODUCTS):
        new = orthonormal(comm, residuals / np.sqrt(comm.allreduce((residuals**2).sum(axis=0))), 1e-12, basis)
        basis, images = np.hstack([basis, new]), np.hstack([images, product(new)])
        values, rotation = comm.bcast(np.linalg.eigh(comm.allreduce(basis.T @ images)))
        kept = np.argsort(-np.abs(values))[: _KEPT_BLOCKS * count]
        values, basis, images = values[kept][:count], basis @ rotation[:, kept], images @ rotation[:, kept]
        residuals = images[:, :count] - basis[:, :count] * values
        residuals = residuals[:, comm.allreduce((residuals**2).sum(axis=0)) > _TOLERANCE**2]
        if not residuals.shape[1] or not new.shape[1]:
            return values, basis[:, :count]
    raise ConvergenceError("The modes of `kernel` do not converge: check that it is symmetric, or use MaternNoise.")
