"""Stochastic partial differential equations, written as UFL forms."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..adjoint.steps import schemes
from ..adjoint.steps.bridge import bridge_trace
from ..adjoint.steps.equation import Equation, Observable
from ..adjoint.steps.implicit import ImplicitPart, SolverHints
from ..adjoint.steps.paths import observe_paths, shares_solves
from ..adjoint.steps.storage import Storage, choose_storage
from ..adjoint.steps.trajectory import Trajectory
from ..adjoint.sweeps import ColumnStep
from ..errors import ModelError
from ..fem import internals, validation
from ..fem.boundary import Boundary
from ..fem.forcing import Forcing, ProjectedNoise
from ..fem.forms import Parameter, derivative, holds, is_uniform, terminals, with_fixed_quadrature
from ..fem.internals import owned_values, set_owned_values
from ..fem.kernels import MatrixKernel, VectorKernel, Workspace, without_zeros
from ..fem.solvers import takes_blocks
from ..fem.spaces import cells_across, mesh_of
from ..fem.terms import Functional, Term
from ..inputs.noise.base import Noise
from ..inputs.noise.modal import ModalNoise
from ..observables.point_value import BoundPointValue, PointValue
from ..support import checks
from ..support.memory import memory_per_rank
from ..support.options import Options, logged
from ..support.parallel import on_any_rank
from ..support.progress import report
from .base import Sampler
from .block_sampler import BlockSampler
from .dynamic import DynamicModel

_SCHEMES = {"midpoint": schemes.MIDPOINT, "sdirk2": schemes.SDIRK2, "imex": schemes.IMEX}
_STEP_OVERHEAD = 250  # The calls of one step take as long as solving for this many unknowns.
_WIDEST_BLOCK, _WORK_COLUMNS, _SHARE_FOR_BLOCKS = 16, 16, 0.1
_DENSE_FACTORS = 8000  # In 3D, factors of this size are mostly dense blocks, which many columns pass at little cost.
_SHARE_OF_MEMORY = 0.4  # The rest is for Krylov vectors, the mesh and the user.


class SPDE(DynamicModel):
    """A stochastic PDE, written as UFL forms. For every test function v::

        d mass(u, v) = (drift + stiff)(u, v) dt + sqrt(eps) sum_j noise_j(v) dB_j,
        F = observable(u(T)) + integral of running(u) dt.

    The B_j are independent Brownian motions, and eps is the strength of the noise, which you choose
    when you ask for a probability. Pass the model to `estimate` to learn how likely F ends beyond a level.
    A change to a Constant or Function in it takes effect at the next call.

    Parameters
    ----------
    u : firedrake.Function
        The initial state, and the unknown in the forms. It is never overwritten. For a mixed space,
        write the forms with ``split(u)``.
    drift : ufl.Form
        A 1-form, which may be nonlinear in `u`. It is the right-hand side, so diffusion has a minus sign.
    noise : Noise
        `ModalNoise`, `MaternNoise`, `KernelNoise`, `FourierNoise`, `WhiteNoise`, or a sum of them.
    observable : ufl.Form or PointValue, optional
        A 0-form or a point value of the final state, linear or not. It or `running` must be given.
    times : array_like
        The time grid: increasing, and not necessarily even.
    stiff : ufl.Form, optional
        A 1-form that is linear or affine in `u`. It is implicit and factorised once for each step size,
        and `drift` becomes explicit.
    mass : ufl.Form, optional
        A 1-form, linear in `u`: by default ``inner(u, v) * dx``. It may leave out a field, such as a pressure.
    running : ufl.Form or PointValue, optional
        Like `observable`, but integrated over time.
    initial_noise : Noise, optional
        A random field that is added to the initial state, times sqrt(eps).
    bcs : firedrake.DirichletBC or list of them, optional
        Their values may hold `time`, but not `u`.
    nullspace, near_nullspace : firedrake.VectorSpaceBasis or MixedVectorSpaceBasis, optional
        As for Firedrake's solvers. `nullspace` serves the transposed problem too.
    solver_parameters : dict, optional
        PETSc's options, for the forward, tangent and adjoint solves alike. The default is a direct solver.
    options_prefix : str, optional
        Options under this prefix, by default "ldt_", override `solver_parameters`.
    appctx : dict, optional
        For Python preconditioners, as in Firedrake.
    time : firedrake.Constant, optional
        It stands for t in the forms and `bcs`. A Function on the R space serves too.
    scheme : {"midpoint", "sdirk2", "imex"}, optional
        All are of second order. The default is "imex" with `stiff`, "sdirk2" if `mass` leaves out a
        field, and else "midpoint", which does not damp stiff modes.
    snapshots : int, optional
        Forces Revolve checkpointing, with this many stored states.
    memory : float, optional
        Bytes per rank for the trajectory, its factors and the eigensolver's basis together. By default
        they are fitted to the rank's share of the node or job.

    Attributes
    ----------
    space : function space
        That of `u`.
    times : numpy.ndarray
        The time grid.
    counts : collections.Counter
        Forward solves, gradients and Hessian actions so far.

    Raises
    ------
    ModelError
        If an argument is wrong, or the model does not fit in `memory`. The message names the remedy.

    Examples
    --------
    >>> model = ldt.SPDE(
    ...     u,
    ...     drift=(-0.1 * inner(grad(u), grad(v)) - u**3 * v) * dx,
    ...     noise=ldt.MaternNoise(V, length_scale=0.3),
    ...     observable=ldt.PointValue(u, [0.5, 0.5]),
    ...     times=np.linspace(0, 1, 41),
    ... )
    >>> ldt.estimate(model, z=1).probability(eps=0.1)
    """

    def __init__(
        self,
        u: fd.Function,
        *,
        drift: ufl.Form,
        noise: Noise,
        observable: ufl.Form | PointValue | None = None,
        times: ArrayLike,
        stiff: ufl.Form | None = None,
        mass: ufl.Form | None = None,
        running: ufl.Form | PointValue | None = None,
        initial_noise: Noise | None = None,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
        nullspace: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None = None,
        near_nullspace: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        appctx: dict[str, Any] | None = None,
        time: Parameter | None = None,
        scheme: str | None = None,
        snapshots: int | None = None,
        memory: float | None = None,
    ) -> None:
        validation.require_state(u)
        super().__init__(u.comm, Options(solver_parameters, options_prefix))
        self.u, self.space = u, u.function_space()
        self.state_size = self.space.dim()
        self.times = checks.time_grid(times)
        self._snapshots = None if snapshots is None else checks.whole_number("snapshots", snapshots)
        self._memory = None if memory is None else checks.positive_number("memory", memory)
        self._reserved = 0.0
        self._scheme = None if scheme is None else checks.one_of("scheme", scheme, _SCHEMES)
        self._drift = ufl.Form([]) if drift is None or (np.isscalar(drift) and drift == 0) else drift
        self._mass = fd.inner(u, fd.TestFunction(self.space)) * fd.dx if mass is None else mass
        self._stiff, self._noise, self._initial_noise = stiff, noise, initial_noise
        self._observable, self._running, self._time = observable, running, time
        self._bcs = validation.dirichlet_conditions(bcs, u)
        self._hints = SolverHints(nullspace, near_nullspace, appctx)
        self._validate()
        self._drop_sweeps()
        with self.session():
            _ = self.sweeps

    def _validate(self) -> None:
        u = self.u
        validation.require_time(self._time)
        validation.require_form("drift", self._drift, 1, u)
        for name, form in (("stiff", self._stiff), ("mass", self._mass)):
            if form is not None:
                validation.require_form(name, form, 1, u)
                validation.require_linear(name, form, u)
        validation.require_disjoint_boundaries(
            "mass", [self._mass, self._drift if self._stiff is None else self._stiff]
        )
        if holds(self._mass, self._time):
            raise ModelError("`mass` holds `time`: divide the equation by that factor instead.")
        if self._scheme and (self._scheme == "imex") != (self._stiff is not None):
            raise ModelError("`stiff` and scheme='imex' go together: leave `scheme` out, or add `stiff` to `drift`.")
        for name, basis in (("nullspace", self._hints.nullspace), ("near_nullspace", self._hints.near_nullspace)):
            kinds = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None
            checks.instance(name, basis, kinds, "a VectorSpaceBasis or a MixedVectorSpaceBasis")
        if not any(holds(_expression(each), u) for each in (self._observable, self._running)):
            for each in (self._observable, self._running):
                validation.require_plain_state("observable", _expression(each), u)
            raise ModelError("`observable` does not hold `u`, so the noise cannot move it: pass, say, u * dx.")
        for name, each in (("observable", self._observable), ("running", self._running)):
            if isinstance(each, PointValue):
                validation.require_plain_state(name, each.expression, u)
            elif each is not None:
                validation.require_form(name, each, 0, u)
        checks.instance("noise", self._noise, Noise, "a noise, such as ModalNoise([f * v * dx])")
        checks.instance("initial_noise", self._initial_noise, Noise | None, "a noise, such as MaternNoise")
        if isinstance(self._noise, ModalNoise):
            self._noise.require_forms_on(u)
        if self._initial_noise and self._varies(self._initial_noise):
            raise ModelError("`initial_noise` holds `u` or `time`: it acts once, so write it without them.")
        for name, noise in (("noise", self._noise), ("initial_noise", self._initial_noise)):
            validation.require_plain_state(name, noise and noise.expressions(), u)

    def _varies(self, noise: Noise) -> bool:
        return holds(noise.expressions(), self.u) or holds(noise.expressions(), self._time)

    def _outside_forms(self) -> list[Any]:
        """The expressions that the adjoint does not differentiate."""
        noises = [self._initial_noise, None if self._equation.modes else self._noise]
        return [*map(internals.boundary_value, self._bcs), *(noise.expressions() for noise in noises if noise)]

    def _sources(self) -> list[Parameter]:
        sources = terminals(
            self.u,
            mesh_of(self.space).coordinates,
            [self._drift, self._stiff, self._mass, _expression(self._observable), _expression(self._running)],
            [internals.boundary_value(bc) for bc in self._bcs],
            [noise.expressions() for noise in (self._noise, self._initial_noise) if noise],
        )
        return [source for source in sources if source is not self._time]

    def _probes(self) -> list[float]:
        return [value for noise in (self._noise, self._initial_noise) if noise for value in noise.probes()]

    def _borrow(self, stack: ExitStack) -> None:
        if self._time is not None:
            stack.callback(set_owned_values, self._time, owned_values(self._time))

    @logged("Compile")
    def _rebuild(self) -> None:
        self._drop_sweeps()
        workspace = Workspace(self.space, self._time)

        def own(form: ufl.Form) -> ufl.Form:
            return ufl.replace(with_fixed_quadrature(form), {self.u: workspace.state.function})

        def observed(each: ufl.Form | PointValue | None) -> Observable | None:
            if isinstance(each, PointValue):
                return BoundPointValue(each, self.u, workspace)
            return None if each is None else Functional(own(each), workspace)

        mass = own(self._mass)
        mass_matrix = self._assemble_mass(mass, workspace)
        constrained = on_any_rank(self.comm, (mass_matrix.getDiagonal().array_r == 0).any())
        boundary = Boundary(self._bcs, workspace)
        implicit_form = own(self._drift if self._stiff is None else self._stiff)
        modes = self._noise.compile(workspace, self.u) if isinstance(self._noise, ModalNoise) else None
        if self._varies(self._noise) and modes is None:
            raise ModelError("`noise` holds `u` or `time`, which only a ModalNoise of UFL forms can: use one.")
        self._equation = Equation(
            workspace=workspace,
            scheme=self._choose_scheme(constrained),
            mass_form=mass,
            mass=mass_matrix,
            implicit=ImplicitPart(mass, implicit_form, workspace, boundary, self.options, self._hints, constrained),
            explicit=None if self._stiff is None or self._drift.empty() else Term(own(self._drift), workspace),
            forcing=modes if modes and self._varies(self._noise) else self._noise.bind(self.space),
            modes=modes,
            boundary=boundary,
            initial_state=self.u,
            initial_noise=ProjectedNoise(self._initial_noise.bind(self.space), self.space)
            if self._initial_noise
            else None,
            observable=observed(self._observable),
            running=observed(self._running),
        )
        initial = self._equation.initial_noise
        self._lay_out(self._equation.forcing.keys, initial.keys if initial else None)
        self._gram: PETSc.Mat | None = None

    def _assemble_mass(self, mass: ufl.Form, workspace: Workspace) -> PETSc.Mat:
        at_zero = workspace.vector()
        VectorKernel(mass)(at_zero)
        if at_zero.norm() > 0:
            raise ModelError("`mass` is not linear in u, as it has a term without u: drop that term.")
        workspace.mat_type = self.options.mat_type
        matrix = workspace.keep(without_zeros(MatrixKernel(derivative(mass, workspace.state.function))()))
        workspace.prototype = matrix.createVecRight()
        return matrix

    def _choose_scheme(self, constrained: bool) -> schemes.Scheme:
        if self._stiff is not None:
            return schemes.SDIRK2 if self._drift.empty() else schemes.IMEX
        if constrained and self._scheme == "midpoint":
            raise ModelError("`mass` leaves out a field, which scheme='midpoint' would make oscillate: use 'sdirk2'.")
        return _SCHEMES[self._scheme or ("sdirk2" if constrained else "midpoint")]

    def _drop_sweeps(self) -> None:
        self._trajectory: Trajectory | None = None

    @property
    def sweeps(self) -> Trajectory:
        if self._trajectory is None:
            budget = self._memory - self._reserved if self._memory else _SHARE_OF_MEMORY * memory_per_rank(self.comm)
            storage = choose_storage(self._equation, self.times, budget, self._snapshots)
            report(f"{self.state_size} unknowns, {len(self.times) - 1} steps; storage: {storage}")
            self._trajectory = Trajectory(self._equation, self.times, storage)
        return self._trajectory

    def make_room(self, size: float) -> float:
        if self._memory is None:
            return super().make_room(size)
        with self.session():
            if size and self._memory - self.sweeps.storage.size < size:
                most = self._memory - choose_storage(self._equation, self.times, 0, self._snapshots or 1).size
                if most < size:
                    return most
                self._reserved = size
                self.release_memory()
            return self._memory - self.sweeps.storage.size

    @property
    def storage(self) -> Storage:
        """How the trajectory is stored: `.way` is "matrices", "states" or "revolve"."""
        with self.session():
            return self.sweeps.storage

    def column_steps(self) -> Iterator[ColumnStep]:
        return self.sweeps.column_steps(self.layout.split(self.gradient().array_r.copy()))

    def bridge_trace(self) -> float:
        self.gradient()
        return bridge_trace(self.sweeps)

    def block_width(self) -> int:
        kept = self.storage.snapshots or len(self.times) * (1 + len(self._equation.scheme.stages))
        needed = (kept + _WORK_COLUMNS) * self._bytes_per_state() / 2 + 4 * self.layout.vector_bytes
        return int(np.clip(_SHARE_FOR_BLOCKS * self.make_room(0) / needed, 1, _WIDEST_BLOCK))

    def column_cost(self) -> float:
        """Of a tangent with its curvature in a wide block, in Hessian actions. It depends on the model alone."""
        is_dense = mesh_of(self.space).topological_dimension == 3 and self.state_size > _DENSE_FACTORS
        return 1 / 8 if is_dense and takes_blocks(self.options) else 1 / 2

    def sampler(self) -> Sampler:
        if not shares_solves(self._equation, self.options):
            return super().sampler()
        width = int(np.clip(self.room_for_columns() / (2 * _WORK_COLUMNS), 1, _WIDEST_BLOCK))
        return BlockSampler(self, partial(observe_paths, self._equation, self.times), width)

    def numbering(self) -> list[np.ndarray]:
        nodes = [part.cell_node_list for part in self.space if part.ufl_element().family() != "Real"]
        return [*super().numbering(), *nodes, owned_values(mesh_of(self.space).coordinates)]

    def state_weights(self) -> np.ndarray:
        """The diagonal of `mass`, which measures a state's size. It is zero for a field such as a pressure."""
        return np.abs(self._equation.mass.getDiagonal().array_r)

    def load_square(self, forcing: Forcing, entries: np.ndarray) -> np.ndarray:
        """N^T D^-1 N on columns, with D the `state_weights`: its leading eigenvectors move the state most."""
        loads, weights = self._equation.workspace.columns(entries.shape[1]), self.state_weights()
        forcing.load(entries, loads)
        loads.array[:] /= np.where(weights > 0, weights, np.inf)[:, None]
        forcing.pull_back(loads, 1.0, result := np.empty_like(entries))
        return result

    def room_for_columns(self) -> float:
        """How many states fit beside the trajectory."""
        return 2 * self.make_room(0) / self._bytes_per_state()

    def ringing(self) -> float:
        equation, last = self._equation, len(self.times) - 1
        if equation.scheme is not schemes.MIDPOINT or equation.observable is None or last < 4:
            return 0.0
        indices, state, values = range(last - 4, last + 1), equation.workspace.vector(), []
        for index, array in zip(indices, self.sweeps.states(indices), strict=True):
            state.setArray(array)
            values.append(equation.observable.value(state, float(self.times[index])))
        second_differences = np.diff(np.diff(values) / np.diff(self.times[indices])) * np.diff(self.times[-2:])
        return (
            float(np.abs(second_differences).min() / 4)
            if (second_differences[1:] * second_differences[:-1] < 0).all()
            else 0.0
        )

    def work(self) -> float:
        return super().work() + _STEP_OVERHEAD * (len(self.times) - 1)

    def forcings(self) -> list[Forcing | None]:
        initial = self._equation.initial_noise
        return [self._equation.forcing, *([initial.forcing] if initial else [])]

    def resolution(self) -> dict[str, float]:
        return {"cells": cells_across(self.space), **super().resolution()}

    def _bytes_per_state(self) -> float:
        return 16 * self.state_size / self.comm.size + 3000

    def present_state(self, state: np.ndarray) -> fd.Function:
        return set_owned_values(fd.Function(self.space, name=self.u.name()), state)

    def apply_mass(self, state: np.ndarray) -> np.ndarray:
        if self._gram is None:
            self._gram = MatrixKernel(fd.inner(fd.TrialFunction(self.space), fd.TestFunction(self.space)) * fd.dx)()
        source, result = self._gram.createVecs()
        source.setArray(state)
        self._gram.mult(source, result)
        return result.array_r.copy()

    def pair(self, covector: np.ndarray, state: np.ndarray) -> float:
        return self.comm.allreduce(float(covector @ state))

    def parameter_derivative(self, parameter: Parameter) -> np.ndarray | fd.Cofunction:
        self._require_parameter(parameter)
        if parameter is mesh_of(self.space).coordinates:
            raise ModelError("`parameter` is the mesh's coordinates: shape derivatives are not available.")
        if not holds(self._outside_forms(), parameter):
            return self.sweeps.parameter_derivative(parameter)
        if not is_uniform(parameter):
            raise ModelError(
                "`parameter` is a field in `bcs` or in a random field, which the adjoint does not cover: "
                "multiply it by a Constant, and ask for that."
            )
        return self._central_differences(parameter)

    def _central_differences(self, parameter: Parameter) -> np.ndarray:
        noise, values = self.layout.vector(self._point), owned_values(parameter)
        step = 1e-5 * (np.abs(values).max() or 1.0)

        def shifted(change: np.ndarray) -> float:
            set_owned_values(parameter, values + change)
            self.synchronise()
            return self.value(noise)

        try:
            slopes = [(shifted(step * unit) - shifted(-step * unit)) / (2 * step) for unit in np.eye(len(values))]
        finally:
            set_owned_values(parameter, values)
            self.synchronise()
        return np.reshape(slopes, parameter.ufl_shape)


def _expression(observable: ufl.Form | PointValue | None) -> ufl.Form | ufl.core.expr.Expr | None:
    return observable.expression if isinstance(observable, PointValue) else observable
