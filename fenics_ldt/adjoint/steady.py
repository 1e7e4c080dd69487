"""A steady problem, R(u, theta) = 0 with u = g(theta) on the boundary, observed as F = f(u, theta).

With K = R_u and L = f - p . R, all derivatives share one factorisation:

    adjoint         K^T p = f_u                             dF/dtheta = L_theta + reactions . g_theta
    tangent         K du = -R_theta dtheta                  du = g_theta dtheta on the boundary
    second order    K^T dp = L_uu du + L_(u theta) dtheta   and the change of dF/dtheta follows

The reactions are what the adjoint equation leaves over on the boundary.
"""

import numpy as np
from petsc4py import PETSc

from ..errors import SolveFailure
from ..fem.boundary import Boundary, BoundaryDependence
from ..fem.solvers import MatrixSolver, Solver
from ..fem.terms import Reading
from ..fem.variables import Variables
from ..linalg.block import LinearMap
from ..support import hashing
from ..support.progress import report
from .implicit import ImplicitPart
from .sweeps import Noise

_WEIGHT, _TIME = -1.0, 0.0  # With these, the equation of a stage that has no mass is R = rhs.
_FIRST_LOAD_STEP, _LEAST_LOAD_STEP, _MOST_LOAD_STEPS = 0.25, 1e-4, 200
_SINGULAR = 1e-2  # A solve leaves this share of a generic right-hand side only if the matrix is singular.


class Steady:
    """Implements `Differentiable`, on one table that holds theta. If f does not read the state, nothing is solved."""

    def __init__(
        self,
        implicit: ImplicitPart,
        boundary: Boundary,
        observable: Reading,
        variables: Variables,
        guess: np.ndarray,
        reads_state: bool,
    ) -> None:
        self._implicit, self._boundary, self._observable, self._variables = implicit, boundary, observable, variables
        self._workspace, self._reads_state = variables.workspace, reads_state
        self._by_boundary = BoundaryDependence(boundary, variables)
        vectors = [self._workspace.vector() for _ in range(8)]
        self._state, self._start, self._adjoint, self._tangent, self._second_adjoint, self._rhs, *self._work = vectors
        self._start.setArray(guess)
        self._is_solved = False

    def settle(self, noise: Noise) -> None:
        """Solve at these values, and let all later solves start from there. So a sample does not depend on the last."""
        self.forward(noise)
        if self._is_solved and not self._implicit.is_linear:
            self._state.copy(self._start)

    def forward(self, noise: Noise, warm: bool = False) -> float:
        warm, self._is_solved = warm and self._is_solved, False
        self._variables.set(noise[0][0])
        if self._reads_state:
            self._solve(warm)
        return self._observable.value(self._state, _TIME)

    def state(self) -> np.ndarray:
        if not self._is_solved:
            self._solve(False)
        return self._state.array_r.copy()

    def doubts(self) -> list[str]:
        return self._observable.doubts(self._state, _TIME)

    def _solve(self, warm: bool) -> None:
        implicit, state = self._implicit, self._state
        self._rhs.zeroEntries()
        if not warm or implicit.is_linear:
            implicit.forget()
            self._start.copy(state)
        self._boundary.impose(state, [(1.0, _TIME)])
        if not implicit.solve(state, self._rhs, _TIME, _WEIGHT):
            if implicit.is_linear:
                raise SolveFailure("the residual is not finite or the matrix is singular")
            self._start.copy(state)
            self._boundary.impose(state, [(1.0, _TIME)])
            try:
                implicit.solve_carefully(state, self._rhs, _TIME, _WEIGHT)
            except SolveFailure as failure:
                self._take_load_steps(failure)
        self._is_solved = True

    def _take_load_steps(self, failure: SolveFailure) -> None:
        """Follow R(u) = (1 - s) R(start) from s = 0 to 1, with Dirichlet values that move alike."""
        implicit, state, reached = self._implicit, self._state, self._start.copy()
        residual, lift = self._workspace.vector(), self._start.copy()
        implicit.drift.evaluate(self._start, _TIME, residual)
        self._boundary.impose(lift, [(1.0, _TIME)])
        lift.axpy(-1.0, self._start)
        share, step = 0.0, _FIRST_LOAD_STEP
        for count in range(1, _MOST_LOAD_STEPS + 1):
            step = min(step, 1 - share)
            try:
                # The tangent of the path predicts the step, so that new Dirichlet values do not fold cells over.
                self._jacobian(reached).mult(lift, self._rhs)
                self._rhs.axpy(1.0, residual)
                self._boundary.zero(self._rhs)
                implicit.shared(reached, _TIME, _WEIGHT).solve(self._rhs, state)
            except SolveFailure:
                break
            state.axpby(step, -step, lift)
            state.axpy(1.0, reached)
            self._rhs.axpby(1 - share - step, 0.0, residual)
            implicit.forget()
            if implicit.solve(state, self._rhs, _TIME, _WEIGHT):
                if step == 1 - share:
                    report(f"Newton's method needed {count} load steps")
                    return
                share, step = share + step, 1.5 * step
                state.copy(reached)
            elif (step := step / 3) < _LEAST_LOAD_STEP:
                break
        raise SolveFailure(f"{failure}, and load steps ended at {share:.1%} of the load")

    def is_singular(self) -> bool:
        """At the last solution. Rounding errors hide a zero pivot, and the solution is then arbitrary."""
        solver = self._implicit.shared(self._state, _TIME, _WEIGHT) if self._is_solved else None
        if not isinstance(solver, MatrixSolver) or solver.assembled.getNullSpace().handle:
            return False
        starts, _, values = solver.assembled.getValuesCSR()
        scales = np.sqrt(np.maximum.reduceat(np.abs(values), starts[:-1])) if len(values) else np.empty(0)
        self._rhs.setArray(scales * (1 + hashing.uniform(np.arange(*self._rhs.owner_range))))
        self._boundary.zero(self._rhs)
        solution, image = self._work
        solver.solve(self._rhs, solution)
        self._jacobian(self._state).mult(solution, image)
        self._boundary.zero(image)
        image.setArray((image.array_r - self._rhs.array_r) / scales)
        return not image.norm() <= _SINGULAR * image.size**0.5

    def _jacobian(self, state: PETSc.Vec) -> LinearMap:
        return self._implicit.jacobian(state, _TIME, _WEIGHT)

    def _pull_back(self, variables: Variables, boundary: BoundaryDependence, adjoint: PETSc.Vec) -> np.ndarray:
        """-adjoint . R_theta + reactions . g_theta, where the adjoint is solved for with the source in `_rhs`."""
        work = self._rhs.copy(self._work[0])
        self._boundary.zero(work)
        self._solver.solve_transpose(work, adjoint)
        if boundary.exists:
            self._jacobian(self._state).multTranspose(adjoint, work)
            self._last_reactions = (self._rhs.array_r - work.array_r)[self._boundary.entries]
            boundary.add(self._last_reactions, [(1.0, _TIME)])
        self._workspace.move(self._state, _TIME)
        self._workspace.adjoint.set(adjoint)
        return boundary.collect() - variables.dependence(self._implicit.drift.form).slopes()

    def slopes(self, variables: Variables) -> np.ndarray:
        """dF/dtheta, for these or any other variables."""
        slopes = self._observable.slopes(self._state, _TIME, variables)
        if not self._reads_state:
            return slopes
        self._observable.gradient(self._state, _TIME, self._rhs)
        boundary = self._by_boundary if variables is self._variables else BoundaryDependence(self._boundary, variables)
        return slopes + self._pull_back(variables, boundary, self._adjoint)

    def gradient(self, out: Noise) -> None:
        if self._reads_state:
            self._solver: Solver = self._implicit.shared(self._state, _TIME, _WEIGHT)
        self._last_reactions = np.empty(0)
        out[0][0] = self.slopes(self._variables)
        self._reactions = self._last_reactions

    def _solve_tangent(self) -> None:
        lift, work = self._work
        self._workspace.move(self._state, _TIME)
        self._variables.dependence(self._implicit.drift.form).tangent(self._rhs)
        if self._by_boundary.exists:
            lift.zeroEntries()
            self._by_boundary.impose_tangent(lift, [(1.0, _TIME)])
            self._jacobian(self._state).mult(lift, work)
            self._rhs.axpy(1.0, work)
        self._boundary.zero(self._rhs)
        self._solver.solve(self._rhs, self._tangent)
        self._tangent.scale(-1.0)
        if self._by_boundary.exists:
            self._tangent.axpy(1.0, lift)

    def hessian_action(self, direction: Noise, out: Noise) -> None:
        variables, workspace, residual = self._variables, self._workspace, self._implicit.drift
        variables.turn(direction[0][0])
        if self._reads_state:
            self._solve_tangent()
        out[0][0] = self._observable.hessian_action(self._state, _TIME, self._tangent, self._rhs, variables)
        if not self._reads_state:
            return
        if residual.curvature:
            residual.curvature.action(self._state, _TIME, self._adjoint).mult(self._tangent, self._work[0])
            self._rhs.axpy(-1.0, self._work[0])
        workspace.move(self._state, _TIME)
        workspace.adjoint.set(self._adjoint)
        workspace.direction.set(self._tangent)
        dependence = variables.dependence(residual.form)
        dependence.mixed.add(-1.0, self._rhs)
        out[0][0] -= dependence.curvature()
        self._by_boundary.add(self._reactions, [(1.0, _TIME)], is_curvature=True)
        out[0][0] += self._pull_back(variables, self._by_boundary, self._second_adjoint)
