"""Stochastic ordinary differential equations."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from ..adjoint.sde.kernels import SDEKernels
from ..adjoint.sde.sweeps import SDESweeps
from ..errors import ModelError
from ..fem import internals
from ..fem.forms import Parameter, Scalar, is_uniform, terminals
from ..fem.validation import require_finite_literals, require_time
from ..linalg.layout import NoiseBlock, NoiseLayout
from ..support import checks, limits
from ..support.memory import memory_per_rank, require_memory
from ..support.options import Options
from ..support.parallel import joined, share
from .base import Sampler
from .dynamic import DynamicModel

Matrix: TypeAlias = ArrayLike | Sequence[Sequence[Scalar]] | Expr

_IMPLICITNESS = {"trapezoidal": 0.5, "euler": 0.0, "backward_euler": 1.0}
_BATCH_ENTRIES = 2**18


class SDE(DynamicModel):
    """A stochastic ordinary differential equation, in Ito's sense::

        dX = drift(X) dt + sqrt(eps) sigma(X) dB,    X(0) = initial + sqrt(eps) initial_noise xi,
        F = observable(X(T)) + integral of running(X) dt.

    B is a vector of independent Brownian motions, and xi is standard normal. The functions take a UFL
    vector x, so write them with Firedrake's `sin`, `exp` and `conditional`. They may hold Constants.
    They are compiled to C, and matrices are dense: beyond about a hundred components an `SPDE` is faster.

    Parameters
    ----------
    initial : array_like
        The n components of the initial state.
    drift : callable
        Returns a list of n expressions.
    sigma : array_like or callable
        An n-by-r matrix, or a function of x that returns one.
    observable : callable, optional
        Returns one expression. It or `running` must be given.
    times : array_like
        The time grid: increasing, and not necessarily even.
    running : callable, optional
        Like `observable`, but integrated over time.
    initial_noise : array_like, optional
        An n-by-k matrix.
    time : firedrake.Constant, optional
        It stands for t in the functions.
    scheme : {"trapezoidal", "backward_euler", "euler"}
        Of second order; for stiff problems; or Euler-Maruyama.
    options_prefix : str, optional
        Of PETSc's options for the eigensolver. The default is "ldt_".
    comm : mpi4py.MPI.Comm
        The ranks that share the noise vectors and the samples.

    Raises
    ------
    ModelError
        If a shape does not fit, a number is not finite, or a function fails on a UFL vector.

    Examples
    --------
    >>> model = ldt.SDE(
    ...     initial=[0], drift=lambda x: [-x[0]], sigma=[[1]], observable=lambda x: x[0], times=np.linspace(0, 1, 101)
    ... )
    """

    def __init__(
        self,
        *,
        initial: ArrayLike,
        drift: Callable[[Expr], Sequence[Scalar] | Expr],
        sigma: Matrix | Callable[[Expr], Matrix],
        observable: Callable[[Expr], Scalar] | None = None,
        times: ArrayLike,
        running: Callable[[Expr], Scalar] | None = None,
        initial_noise: ArrayLike | None = None,
        time: Parameter | None = None,
        scheme: str = "trapezoidal",
        options_prefix: str | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        super().__init__(comm, Options(None, options_prefix))
        self.times = checks.time_grid(times)
        self._theta = _IMPLICITNESS[checks.one_of("scheme", scheme, _IMPLICITNESS)]
        self._initial = checks.finite_vector("initial", initial, limits.SDE_COMPONENTS)
        self.state_size = n = len(self._initial)
        require_time(time)
        if observable is None and running is None:
            raise ModelError("`observable` is missing: pass a function of x, `running`, or both.")
        spread = np.zeros((n, 0)) if initial_noise is None else _matrix("initial_noise", initial_noise, n)
        self._spread = checks.finite_array("initial_noise", spread)
        modes = _sigma(sigma, internals.point_variable(n)).shape[1]
        if modes > limits.SDE_MODES:
            raise ModelError(f"`sigma` has {modes} columns, above the limit of {limits.SDE_MODES}: combine them.")
        w = internals.point_variable(n + modes)
        x = ufl.as_vector([w[i] for i in range(n)])
        outputs = [
            *_expressions("drift", drift, x, n),
            *_expressions("running", running or (lambda _: 0), x, 1),
            *(
                ufl.as_ufl(sum(_expression("sigma", entry) * w[n + j] for j, entry in enumerate(row)))
                for row in _sigma(sigma, x)
            ),
            *_expressions("observable", observable or (lambda _: 0), x, 1),
        ]
        for field in (each for each in terminals(outputs) if not is_uniform(each)):
            raise ModelError(f"An SDE cannot hold the field '{field.name()}': use a Constant, or an SPDE.")
        self._kernels = SDEKernels(outputs, w, time, comm)
        keys = [np.arange(count, dtype=np.uint64)[share(comm, count)] for count in (modes, spread.shape[1])]
        self._lay_out(keys[0], None if initial_noise is None else keys[1])
        self._drop_sweeps()
        with self.session():
            pass

    def _sources(self) -> list[Parameter]:
        return self._kernels.parameters

    def _rebuild(self) -> None:
        self._drop_sweeps()

    def _drop_sweeps(self) -> None:
        needed = 8 * 8 * len(self.times) * self._kernels.width**2
        require_memory(needed, memory_per_rank(self.comm), "This SDE", "take fewer `times`, or write it as an SPDE")
        self._sweeps = SDESweeps(self._kernels, self.times, self._theta, self._initial, self._spread, self.comm)

    @property
    def sweeps(self) -> SDESweeps:
        return self._sweeps

    def _bytes_per_state(self) -> float:
        return 16 * self.state_size + 200

    def present_state(self, state: np.ndarray) -> np.ndarray:
        return state

    def present_paths(self, paths: list[list[np.ndarray]]) -> np.ndarray:
        return np.array(paths)

    def apply_mass(self, state: np.ndarray) -> np.ndarray:
        return state

    def pair(self, covector: np.ndarray, state: np.ndarray) -> float:
        return float(covector @ state)

    def sampler(self) -> Sampler:
        return _BatchSampler(self)

    def parameter_derivative(self, parameter: Parameter) -> np.ndarray:
        self._require_parameter(parameter)
        return self.sweeps.parameter_derivative(parameter)


class _CompiledLayout(NoiseLayout):
    """Draws in C, since NumPy takes several times longer to hash a batch than the SDE takes to solve it."""

    def __init__(self, comm: MPI.Comm, blocks: Sequence[NoiseBlock], kernels: SDEKernels) -> None:
        super().__init__(comm, blocks)
        self._kernels = kernels

    def _normal_table(self, names: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return self._kernels.normals(names, labels)


class _BatchSampler(Sampler):
    """Each rank takes whole batches of whole paths."""

    model: SDE

    def __init__(self, model: SDE) -> None:
        super().__init__(model)
        self.team, self.teams = MPI.COMM_SELF, model.comm
        blocks = [NoiseBlock(block.rows, joined(model.comm, block.keys)) for block in model.layout.blocks]
        self.layout = _CompiledLayout(self.team, blocks, model._kernels)
        self.batch_size = 64 * int(np.clip(_BATCH_ENTRIES // (64 * self.layout.size), 1, 64))

    def array(self, vector: PETSc.Vec) -> np.ndarray:
        tables = self.model.layout.split(vector.array_r)
        return np.concatenate([joined(self.teams, table, axis=1).ravel() for table in tables])

    def vector(self, array: np.ndarray) -> PETSc.Vec:
        tables = [table[:, share(self.teams, table.shape[1])] for table in self.layout.split(array)]
        return self.model.layout.vector(np.concatenate([table.ravel() for table in tables]))

    def draw(self, seed: int, batch: int) -> np.ndarray:
        generator = np.random.Generator(np.random.SFC64([seed, batch]))
        return generator.standard_normal((self.layout.size, self.batch_size))

    def values(self, noises: np.ndarray) -> np.ndarray:
        values, _ = self.model.sweeps.paths(self.layout.split(noises), keep=False)
        return np.where(np.isfinite(values), values, np.nan)


def _evaluate(name: str, function: object, x: Expr) -> object:
    if not callable(function):
        raise ModelError(f"`{name}` must be a function of x, such as lambda x: x[0], not {type(function).__name__}.")
    try:
        return function(x)
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise ModelError(
            f"`{name}` failed on a UFL vector of length {x.ufl_shape[0]}: {error}. Index x from 0, and "
            "use Firedrake's sin, exp, conditional and so on rather than those of math or NumPy."
        ) from error


def _entries(value: object) -> np.ndarray:
    """Nested lists, arrays or UFL tensors as an array of scalars."""

    def shape_and_items(item: Any) -> tuple[tuple[int, ...], list[Any]]:
        if isinstance(item, ufl.core.expr.Expr):
            return item.ufl_shape, [item[index] if index else item for index in np.ndindex(item.ufl_shape)]
        if isinstance(item, np.ndarray):
            return item.shape, list(np.asarray(item).ravel())
        if not isinstance(item, list | tuple):
            return (), [item]
        parts = [shape_and_items(each) for each in item]
        if len({shape for shape, _ in parts}) != 1:
            return (0,), []
        return (len(parts), *parts[0][0]), [each for _, items in parts for each in items]

    shape, items = shape_and_items(value)
    result = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        result[index] = item
    return result.reshape(shape)


def _expression(name: str, entry: object) -> Scalar:
    if not isinstance(entry, ufl.core.expr.Expr):
        return checks.finite_number(name, entry)
    require_finite_literals(name, entry)
    return entry


def _expressions(name: str, function: object, x: Expr, count: int) -> list[Expr]:
    entries = _entries(_evaluate(name, function, x))
    if entries.size != count or entries.ndim > 1:
        wanted = f"a list as long as `initial` ({count})" if name == "drift" else "one scalar"
        raise ModelError(f"`{name}` returned shape {entries.shape}: it must return {wanted}.")
    return [ufl.as_ufl(_expression(name, entry)) for entry in entries.ravel()]


def _matrix(name: str, value: object, rows: int) -> np.ndarray:
    entries = _entries(value)
    if rows == 1 and entries.size == 1:
        entries = entries.reshape(1, 1)
    if entries.ndim != 2 or len(entries) != rows or not entries.size:
        raise ModelError(
            f"`{name}` has shape {entries.shape}: pass a matrix with {rows} rows, one for each entry of "
            "`initial`, and a column for each noise source, such as np.diag(amplitudes)."
        )
    return entries


def _sigma(sigma: object, x: Expr) -> np.ndarray:
    is_function = callable(sigma) and not isinstance(sigma, ufl.core.expr.Expr)
    return _matrix("sigma", _evaluate("sigma", sigma, x) if is_function else sigma, x.ufl_shape[0])
