"""Expressions in an SDE's state, evaluated along whole paths."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.core.expr import Expr

from ...fem.forms import Parameter, components
from ...fem.point_function import PointFunction


class History:
    """`outputs` hold the state as the first `size` entries of `w`, and the Constants `columns` for what `rows` has."""

    def __init__(
        self,
        outputs: Sequence[Expr],
        w: Expr,
        size: int,
        columns: Sequence[Parameter | None],
        comm: MPI.Comm,
        further: Sequence[Parameter] = (),
    ) -> None:
        state = fd.Constant(np.zeros(size))
        places = {w: ufl.as_vector(components(state) + [0.0] * (w.ufl_shape[0] - size))}
        first = [state, *(fd.Constant(0.0) if each is None else each for each in columns), *further]
        self._function = PointFunction([ufl.replace(each, places) for each in outputs], comm, first)
        self._function.values(self._function.point()[None])  # Compiling is collective, and sampling is not.

    def __call__(self, states: np.ndarray, rows: np.ndarray, further: np.ndarray | None = None) -> np.ndarray:
        """By time, path and output, from states by time, component and path, and `further` values by path."""
        times, size, paths = states.shape
        points = np.empty((times, paths, self._function.size))
        points[:] = self._function.point()
        points[:, :, :size] = states.swapaxes(1, 2)
        end = size + rows.shape[1]
        points[:, :, size:end] = rows[:, None]
        if further is not None:
            points[:, :, end : end + further.shape[1]] = further
        return self._function.values(points.reshape(times * paths, -1)).reshape(times, paths, -1)
