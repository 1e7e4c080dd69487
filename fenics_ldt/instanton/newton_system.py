"""The Newton system of min |eta|^2 / 2 subject to F(eta) = z::

    (Id - lambda H) step - change grad F = rhs,    grad F . step = gap.

`change` is that of the multiplier lambda.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy.linalg.lapack import dgbsv

from ..adjoint.sde.stacks import StackedSteps
from ..errors import SolveFailure
from ..linalg.layout import NoiseLayout
from ..seam.abilities import MarkovSteps, OnMesh
from ..seam.model import Point
from ..support.parallel import joined, share

_LARGEST_BAND = 5e7  # Entries, so 400 MB. Beyond it, the iteration that needs no matrix is taken.
_KRYLOV_TOLERANCE = 1e-6  # Of the residual. The step's error is larger by the condition number, which is large here.
_MOST_KRYLOV_STEPS = 1000  # It takes about one for each eigenvalue beyond -1, and a determinant cannot afford more.


class _Shell:
    def __init__(self, action: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._action = action

    def mult(self, _: PETSc.Mat, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        self._action(direction, out)


def newton_step(point: Point, multiplier: float, rhs: PETSc.Vec, gap: float) -> tuple[PETSc.Vec, float]:
    """The step and the multiplier's change: directly for an SDE with white noise, and else by a Krylov method."""
    model = point.model
    markov = None if model.ability(OnMesh) else model.ability(MarkovSteps)
    if markov and isinstance(steps := markov.linear_steps(point), StackedSteps):
        size = 2 * steps.stacks[-1].transitions.shape[1] + max(model.layout.columns)
        if 3 * size**2 * model.layout.blocks[0].rows <= _LARGEST_BAND:
            gradient = point.gradient()
            step, along = _banded(steps, model.layout, multiplier, [rhs, gradient])
            change = (gap - gradient.dot(step)) / (gradient.dot(along) or np.nan)
            step.axpy(change, along)
            return step, change
    return _projected(point, multiplier, rhs, gap)


def _banded(steps: StackedSteps, layout: NoiseLayout, multiplier: float, sides: list[PETSc.Vec]) -> list[PETSc.Vec]:
    """(Id - lambda H)^-1 on each side. With each step's adjoint, state and noise as unknowns, it is banded."""
    n = steps.stacks[-1].transitions.shape[1]
    ends = np.cumsum([0, *(len(each.transitions) for each in steps.stacks)])
    count = ends[-1]
    size = 2 * n + max(layout.columns)
    reach = size - 1
    # LAPACK's storage, by step, by column within the step, and by distance from the diagonal.
    band = np.zeros((count, size, 3 * reach + 1))

    def add(first: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        band[first : first + len(values), columns, 2 * reach + rows[:, None] - columns] = values

    adjoints = np.arange(n)
    for first, (transitions, curvatures, _) in zip(ends, steps.stacks, strict=False):
        own = n + np.arange(curvatures.shape[1])
        add(first, own, own, -multiplier * curvatures)
        onwards = -transitions[: count - 1 - first]
        add(first, size + adjoints, own, onwards)
        add(first + 1, own - size, adjoints, onwards.swapaxes(1, 2))
    band[:, :n, 2 * reach + n] = 1.0
    band[:, n : 2 * n, 2 * reach - n] = 1.0
    band[:, 2 * n :, 2 * reach] += 1.0

    # The steps' noise is the first table. Any initial noise is the second, and the first of the `steps`.
    places = [slice(ends[-3], ends[-2]), slice(0, 1)]

    def by_step(vector: PETSc.Vec) -> np.ndarray:
        table = np.zeros((count, size - 2 * n))
        for place, columns, block in zip(places, layout.columns, layout.split(vector.array_r), strict=False):
            table[place, :columns] = joined(layout.comm, block, axis=1)
        return table

    right = np.zeros((len(sides), count, size))
    right[:, :, 2 * n :] = [by_step(each) for each in sides]
    *_, solutions, info = dgbsv(
        reach, reach, band.reshape(count * size, -1).T, right.reshape(len(sides), -1).T, overwrite_ab=True
    )
    if info:
        raise SolveFailure("the Newton system is singular")
    vectors = []
    for table in solutions.T.reshape(right.shape)[:, :, 2 * n :]:
        pairs = zip(places, layout.columns, strict=False)
        blocks = [table[place, :columns][:, share(layout.comm, columns)].ravel() for place, columns in pairs]
        vectors.append(layout.vector(np.concatenate(blocks)))
    return vectors


def _projected(point: Point, multiplier: float, rhs: PETSc.Vec, gap: float) -> tuple[PETSc.Vec, float]:
    """By conjugate gradients in the constraint's tangent plane, where the matrix is Id - A."""
    layout = point.model.layout
    normal = point.gradient().copy()
    slope = normal.normalize() or np.nan

    def lagrangian(direction: PETSc.Vec) -> PETSc.Vec:
        return direction - multiplier * point.hessian(direction)

    def tangential(vector: PETSc.Vec) -> PETSc.Vec:
        return vector - vector.dot(normal) * normal

    sizes = (layout.local_size, layout.size)
    shell = _Shell(lambda direction, out: tangential(lagrangian(direction)).copy(out))
    matrix = PETSc.Mat().createPython((sizes, sizes), shell, layout.comm)
    solver = PETSc.KSP().create(layout.comm)
    step = layout.vector(0.0)
    try:
        solver.setOperators(matrix)
        solver.setType("cg")
        solver.getPC().setType("none")
        solver.setTolerances(rtol=_KRYLOV_TOLERANCE, max_it=_MOST_KRYLOV_STEPS)
        solver.solve(tangential(rhs - lagrangian(gap / slope * normal)), step)
        if not solver.is_converged:
            raise SolveFailure("conjugate gradients do not solve the Newton system")
    finally:
        solver.destroy()
        matrix.destroy()
    step.axpy(gap / slope, normal)
    return step, (lagrangian(step) - rhs).dot(normal) / slope
