"""A formula in a few random numbers."""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from ufl.core.expr import Expr

from ..adjoint.sweeps import Tables
from ..errors import ModelError
from ..fem.forms import Parameter, Scalar, holds
from ..fem.internals import point_variable
from ..fem.point_function import PointFunction
from ..inputs.input_map import InputMap
from ..inputs.laws import Correlated, size_of
from ..linalg.layout import NoiseLayout
from ..observables.base import Functional, Observable, StateFunction, as_observable, scalar_of, unfolded
from ..observables.extremes import has_extremes, require_timeless
from ..seam.abilities import Share, Value
from ..seam.model import Model
from ..seam.sampler import Sampler
from ..support import checks, limits
from ..support.options import Options
from .differentiated import DifferentiatedModel
from .formula_pieces import WeightedPieces
from .whole_sampler import WholeSampler


class _Formula:
    """Implements `Differentiable`, on one table that holds x. Derivatives are of the first output."""

    def __init__(self, function: PointFunction, count: int) -> None:
        self._function = function
        self._count = count
        self.output = 0

    def values(self, tables: Tables) -> np.ndarray:
        points = np.tile(self._function.point(), (tables[0].shape[-1], 1))
        points[:, : self._count] = tables[0][0].T
        return self._function.values(points)[:, self.output]

    def forward(self, noise: Tables, warm: bool = False) -> float:
        self._point = noise[0][0]
        return self.observe()

    def observe(self) -> float:
        self._point = np.concatenate([self._point[: self._count], self._function.point()[self._count :]])
        return float(self._function.values(self._point[None])[0, self.output])

    def gradient(self, out: Tables) -> None:
        out[0][0] = self._function.jacobian(self._point)[: self._count, 0]

    def hessian_action(self, direction: Tables, out: Tables) -> None:
        change = np.pad(direction[0][0], (0, self._function.size - self._count))
        out[0][0] = self._function.curvatures(self._point, change)[: self._count, 0]

    def parameter_gradient(self, parameter: Parameter) -> np.ndarray:
        place = self._function.place(parameter)
        return self._function.jacobian(self._point)[place, 0] if place else np.zeros(size_of(parameter))

    def doubts(self) -> list[str]:
        return []


class _Reader:
    def __init__(self, x: fd.Constant) -> None:
        self._x = x

    def read(self, functional: Functional, time: float | None) -> Expr:
        if not isinstance(functional, StateFunction):
            raise ModelError("`function` must be a function of x, such as lambda x: x[0]: a LimitState has no mesh.")
        return scalar_of("function", functional.function, [self._x])

    def dated(self, expression: Expr, time: float | None) -> Expr:
        return expression

    def peak(self, observable: Observable) -> Expr:
        raise NotImplementedError


class LimitState(DifferentiatedModel):
    """A formula in random numbers, with no mesh::

        F = function(x),    x_i drawn from laws[i].

    The event is F beyond z, so for a margin that fails at g <= 0, pass ``z=0, tail="lower"``. The laws hold at eps = 1.

    Parameters
    ----------
    function : callable
        Takes the UFL vector x and returns a scalar, so write it with Firedrake's `sqrt`, `exp` and `conditional`.
        It may hold Constants. For a system, let it return a `MaxOf` or `MinOf`, or pass one of such functions.
    laws : list of scipy.stats distributions, or Correlated
        Continuous ones. Their parameters may be Constants.
    options_prefix : str, optional
        Of PETSc's options for the eigensolver. The default is `ldt_`.
    comm : mpi4py.MPI.Comm
        The ranks that share the noise vectors and the samples.

    Raises
    ------
    ModelError
        If a law is discrete or invalid, or the function fails on a UFL vector.

    Examples
    --------
    >>> margin = ldt.LimitState(lambda x: x[0] - x[1], [stats.lognorm(0.1, scale=300), stats.gumbel_r(100, 15)])
    >>> ldt.estimate(margin, z=0, tail="lower").probability(method="hohenbichler")
    """

    _failure_remedy = "Check that `function` is defined at the laws' medians."

    def __init__(
        self,
        function: Callable[[Expr], Scalar | Observable] | Observable,
        laws: Sequence[Any] | Correlated,
        *,
        options_prefix: str | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        checks.instance("function", function, Callable | Observable, "a function of x, such as lambda x: x[0] - x[1]")
        checks.instance("laws", laws, list | tuple | Correlated, "a list of scipy.stats laws, or a Correlated")
        count = len(laws.laws if isinstance(laws, Correlated) else laws)
        checks.whole_number("laws", count, least=0, most=limits.LAWS)
        joint = laws if isinstance(laws, Correlated) else Correlated(laws, np.eye(count))
        x = fd.Constant(np.zeros(count), name="x")
        super().__init__(comm, Options(None, options_prefix), {x: joint})
        tree = unfolded(as_observable("function", function), point_variable(count))
        reader = _Reader(x)
        require_timeless(tree, "LimitState")
        self._pieces = WeightedPieces(tree, reader) if has_extremes(tree) else None
        self._expression = self._pieces.whole if self._pieces else tree.expand(reader, None)
        self._observe(tree, self._expression)
        if not holds(self._expression, x):
            raise ModelError("`function` does not depend on x, so the random inputs cannot move it.")
        outputs = [self._pieces.smooth, self._expression] if self._pieces else [self._expression]
        self._formula = _Formula(PointFunction(outputs, comm, [x]), count)
        self._formula.forward([np.zeros((1, count))])  # Compiling is collective, and sampling is not.
        with self.session():
            pass

    @property
    def sweeps(self) -> _Formula:
        return self._formula

    def _apply_pin(self) -> None:
        if self._pieces:
            self._pieces.select(self._selected.pin)
            self._formula.output = int(self._selected.pin is None)

    def _sources(self) -> list[Parameter]:
        return self.laws.sources(self._expression)

    def _rebuild(self) -> None:
        self._lay_out(self._map_inputs())

    def _parameter_gradient(self, parameter: Parameter) -> np.ndarray:
        return self._formula.parameter_gradient(parameter)

    def work(self) -> float:
        return self.layout.size

    def _sampler(self, model: Model) -> Sampler:
        inputs = InputMap(None, self.laws, MPI.COMM_SELF)

        def observe(noise: Tables) -> np.ndarray:
            return self._formula.values(self._sampled_tables(model, inputs, noise))

        return WholeSampler(model, NoiseLayout(MPI.COMM_SELF, inputs.blocks), observe)

    def shares(self, noise: PETSc.Vec, is_elliptical: bool = False) -> list[Share]:
        squares = self._number_squares(noise, is_elliptical).tolist()
        return [Share(index, f"x[{index}]", square) for index, square in enumerate(squares)]

    def design_point(self, noise: PETSc.Vec) -> list[tuple[object, str, Value]]:
        (values,) = self._inputs_at(noise).values()
        return [(index, f"x[{index}]", value) for index, value in enumerate(values.tolist())]
