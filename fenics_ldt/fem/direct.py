"""The choice among PETSc's direct solvers, and what their factors cost."""

from math import inf

import numpy as np
from petsc4py import PETSc

from ..support import hashing
from ..support.memory import address_space_left
from ..support.parallel import on_any_rank
from .spaces import Space, mesh_of

# By dimension, the sizes up to which PETSc's own LU on one rank is faster than MUMPS: an estimate makes
# about forty solves for each factorisation.
_MUMPS_SIZES = {1: inf, 2: 300_000, 3: 8_000}
_COLUMNS_PER_PASS = 64  # Of a block, over MUMPS's factors. More share each pass, but need more workspace.
_ROUNDING = 1e-13  # Of a row's diagonal entry: the asymmetry that rounding in its sum may leave.
BYTES_PER_ENTRY = 12  # Of a sparse matrix: a double and a 32-bit index.


def make_direct(ksp: PETSc.KSP, space: Space, kind: str = "lu", pivot: bool = False) -> None:
    """Choose the factorisation that suits a matrix on this space."""
    ksp.setType("preonly")
    ksp.pc.setType(kind)
    limit = _MUMPS_SIZES[mesh_of(space).topological_dimension]
    if (pivot or ksp.comm.size > 1 or space.dim() > limit) and PETSc.Sys.hasExternalPackage("mumps"):
        ksp.pc.setFactorSolverType("mumps")
    # PETSc's threshold is absolute, so it would depend on the units.
    ksp.pc.setFactorPivot(zeropivot=1e-300)


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Up to rounding in each row, by one product with either side. PETSc's own test has an absolute tolerance."""
    probe, difference = matrix.createVecs()
    probe.setArray(1 + hashing.uniform(np.arange(*probe.owner_range)))
    image = difference.duplicate()
    matrix.mult(probe, image)
    matrix.multTranspose(probe, difference)
    excess = np.abs(difference.array_r - image.array_r) > _ROUNDING * np.abs(matrix.getDiagonal().array_r)
    return not on_any_rank(matrix.comm.tompi4py(), excess.any())


def prepare_mumps(pc: PETSc.PC, room: int, singular: bool) -> None:
    """`room` is for the fill-in from pivoting, in per cent."""
    pc.setFactorSetUpSolverType()
    factors = pc.getFactorMatrix()
    factors.setOptionsPrefix(pc.getOptionsPrefix())  # So that the user's `mat_mumps_` options override these.
    factors.setMumpsIcntl(14, room)
    factors.setMumpsIcntl(27, _COLUMNS_PER_PASS)
    if singular:
        factors.setMumpsIcntl(24, 1)  # Detect null pivots.


def own_factor_entries(pc: PETSc.PC) -> float:
    """This rank's part of a factorisation."""
    factors = pc.getFactorMatrix()
    if pc.getFactorSolverType() != "mumps":
        return factors.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
    # MatGetInfo gives MUMPS's total, whatever its flag. A negative count is in millions.
    count = factors.getMumpsInfo(27)
    entries = count if count >= 0 else -1e6 * count
    if address_space_left() < inf:  # Then the workspace that MUMPS reserves counts too, even untouched.
        return max(entries, 1e6 * factors.getMumpsInfo(16) / BYTES_PER_ENTRY)
    return entries
