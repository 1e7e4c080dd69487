"""Linear solvers for a stage's matrix M - a h F_I'(V), and for its transpose."""

from collections.abc import Callable
from functools import cached_property
from math import inf
from typing import Any, Protocol

import firedrake as fd
import ufl
from petsc4py import PETSc

from ..errors import ModelError, SolveFailure
from ..support.options import Options
from .kernels import Workspace, owned_values, set_owned_values
from .spaces import mesh_of

# Iterative solves must be accurate enough for the Hessian to be symmetric.
_KRYLOV_TOLERANCE = 1e-12
# By dimension, the sizes up to which PETSc's own LU on one rank is faster than MUMPS.
_MUMPS_SIZES = {1: inf, 2: 50_000, 3: 8_000}
_FACTORISATIONS = ("lu", "cholesky")
_NEEDS_FORMS = {"fieldsplit", "mg", "python", "patch", "matfree", "nest", "is"}
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIV")}

Solve = Callable[[PETSc.Vec, PETSc.Vec], None]


class Solver(Protocol):
    solve: Solve
    solve_transpose: Solve

    def update(self) -> None:
        """Take the matrix at the workspace's present state, time and step size."""


def needs_forms(options: Options) -> bool:
    """Whether the preconditioner needs more than a matrix: fields, a mesh hierarchy or forms."""
    return any(
        value in _NEEDS_FORMS for name, value in options.values.items() if name.endswith(("pc_type", "mat_type"))
    )


def is_direct(options: Options) -> bool:
    return options.values.get("pc_type", "lu") in _FACTORISATIONS and not needs_forms(options)


def make_direct(ksp: PETSc.KSP, space: Any, kind: str = "lu", pivot: bool = False) -> None:
    """Choose the factorisation that suits a matrix on this space."""
    ksp.setType("preonly")
    ksp.pc.setType(kind)
    limit = _MUMPS_SIZES[mesh_of(space).topological_dimension]
    if (pivot or ksp.comm.size > 1 or space.dim() > limit) and PETSc.Sys.hasExternalPackage("mumps"):
        ksp.pc.setFactorSolverType("mumps")
    # PETSc's threshold is absolute, so it would depend on the units.
    ksp.pc.setFactorPivot(zeropivot=1e-300)


class MatrixSolver:
    """A PETSc KSP on an assembled matrix. It owns its factors, so each stage can keep one."""

    def __init__(self, assemble: Callable[[], PETSc.Mat], workspace: Workspace, options: Options, pivot: bool):
        self._assemble = assemble
        self._workspace = workspace
        self._options = options
        self._pivot = pivot
        self.assembled: Any = None
        self._matrix: Any = None
        self._transposed: Any = None
        self._is_set_up = False
        # With no monitor to serve, the factors are applied without the KSP's overhead.
        self._bare = (
            is_direct(options)
            and options.values.get("ksp_type", "preonly") == "preonly"
            and not any(name.startswith(("ksp_mon", "ksp_view", "ksp_conv")) for name in options.values)
            and workspace.mat_type == "aij"
        )
        self.solve: Solve = self._solve
        self.solve_transpose: Solve = self._solve_transpose

    @cached_property
    def ksp(self) -> PETSc.KSP:
        return self._new_ksp()

    def _new_ksp(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._workspace.comm)
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setTolerances(rtol=_KRYLOV_TOLERANCE)
        if is_direct(self._options):
            make_direct(ksp, self._workspace.space, self._options.values.get("pc_type", "lu"), self._pivot)
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise _refused(error) from None
        return ksp

    def update(self) -> None:
        self.assembled = self._assemble()
        self._update_ksp(self.assembled)

    def _update_ksp(self, matrix: PETSc.Mat) -> None:
        nullspace = matrix.getNullSpace()
        if not self._bare or nullspace.handle:
            self._matrix = self._workspace.keep(matrix, self._matrix)
            self._matrix.setNearNullSpace(matrix.getNearNullSpace())
            self._matrix.setNullSpace(nullspace)
            self._matrix.setTransposeNullSpace(nullspace)
            matrix = self._matrix
        self._transpose_is_stale = True
        self.ksp.setOperators(matrix)
        pc = self.ksp.pc
        try:
            if pc.getFactorSolverType() == "mumps" and not self._is_set_up:
                self._prepare_mumps(pc, singular=bool(nullspace.handle))
            pc.setUp()
            self._is_set_up = True
        except PETSc.Error as error:
            raise _refused(error) from None
        if self._bare and not nullspace.handle:
            factors = pc.getFactorMatrix()
            self.solve, self.solve_transpose = factors.solve, factors.solveTranspose

    @staticmethod
    def _prepare_mumps(pc: PETSc.PC, singular: bool) -> None:
        pc.setFactorSetUpSolverType()
        factors = pc.getFactorMatrix()
        factors.setOptionsPrefix(pc.getOptionsPrefix())  # So that the user's `mat_mumps_` options override these.
        factors.setMumpsIcntl(14, 100)  # Room for the fill-in from pivoting, in per cent.
        if singular:
            factors.setMumpsIcntl(24, 1)  # Detect null pivots.

    def factor_entries(self) -> float:
        """The entries that one rank stores for this solver, apart from the matrix."""
        if is_direct(self._options):
            return self.ksp.pc.getFactorMatrix().getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
        vectors = 35 * self._matrix.getLocalSize()[0]
        return 2 * vectors + 5 * self._matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]

    def _solve(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self.ksp.solve(rhs, out)
        _require_convergence(self.ksp)

    def _solve_transpose(self, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        if is_direct(self._options):
            self.ksp.solveTranspose(rhs, out)
            _require_convergence(self.ksp)
            return
        # Many preconditioners cannot apply their transpose, so the transposed matrix gets its own.
        if self._transpose_is_stale:
            self._transposed = self._transposed or self._new_ksp()
            matrix = self._matrix.copy().transpose()
            matrix.setNearNullSpace(self._matrix.getNearNullSpace())
            matrix.setNullSpace(self._matrix.getNullSpace())
            matrix.setTransposeNullSpace(self._matrix.getNullSpace())
            self._transposed.setOperators(matrix)
            self._transpose_is_stale = False
        self._transposed.solve(rhs, out)
        _require_convergence(self._transposed)


def _require_convergence(ksp: PETSc.KSP) -> None:
    reason = ksp.getConvergedReason()
    if reason < 0:
        raise SolveFailure(f"a linear solve ended with {_REASONS.get(reason, reason)} (see `solver_parameters`)")


def _refused(error: PETSc.Error) -> ModelError:
    cause = " ".join(line.split("] ", 1)[-1] for line in str(error).splitlines()[1:] if "() at " not in line)
    return ModelError(f"PETSc could not set up the solver: {cause}. Check `solver_parameters`.")


class FormSolver:
    """Firedrake's own linear solver, for preconditioners that need fields, meshes or forms."""

    def __init__(
        self, form: ufl.Form, inputs: list[Any], bcs: list[Any], constant: bool, options: Options, **extras: Any
    ) -> None:
        """`inputs` are the terminals of `form` that change. `update` takes copies of them."""
        self._copies = [
            (each, fd.Constant(0.0) if isinstance(each, fd.Constant) else fd.Function(each.function_space()))
            for each in inputs
        ]
        form = ufl.replace(form, dict(self._copies))
        space = form.arguments()[0].function_space()
        self._rhs, self._solution = fd.Cofunction(space.dual()), fd.Function(space)
        parameters = {"ksp_rtol": _KRYLOV_TOLERANCE}
        parameters.update((name, value) for name, value in options.values.items() if not name.startswith("snes"))
        bcs = [
            fd.DirichletBC(bc.function_space(), ufl.zero(*bc.function_space().value_shape), bc.sub_domain) for bc in bcs
        ]

        def solver_of(bilinear: ufl.Form) -> Solve:
            problem = fd.LinearVariationalProblem(
                bilinear, self._rhs, self._solution, bcs=bcs, constant_jacobian=constant
            )
            solver = fd.LinearVariationalSolver(
                problem,
                solver_parameters={**parameters, "snes_type": "ksponly"},
                options_prefix=options.prefix,
                transpose_nullspace=extras["nullspace"],
                **extras,
            )
            return lambda rhs, out: self._run(solver, rhs, out)

        self.solve, self.solve_transpose = solver_of(form), solver_of(fd.adjoint(form))

    def update(self) -> None:
        for source, copy in self._copies:
            set_owned_values(copy, owned_values(source))

    def _run(self, solver: fd.LinearVariationalSolver, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        set_owned_values(self._rhs, rhs.array_r)
        self._solution.zero()
        try:
            solver.solve()
        except fd.ConvergenceError as error:
            raise SolveFailure(f"a linear solve failed (see `solver_parameters`): {error}") from None
        except PETSc.Error as error:
            raise _refused(error) from error
        out.setArray(owned_values(self._solution))
