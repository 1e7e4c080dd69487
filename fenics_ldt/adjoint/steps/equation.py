"""A stochastic PDE in compiled form, independent of the time grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ...fem.boundary import Boundary
from ...fem.forcing import Forcing, FormForcing, ProjectedNoise
from ...fem.internals import owned_values
from ...fem.kernels import Workspace
from ...fem.terms import Term
from ...linalg.block import Block, Columns
from ..sweeps import Noise
from .implicit import ImplicitPart
from .schemes import Scheme


class Observable(Protocol):
    def value(self, state: PETSc.Vec, time: float) -> float: ...

    def gradient(self, state: PETSc.Vec, time: float, out: PETSc.Vec) -> None: ...

    def hessian_action(self, state: PETSc.Vec, time: float, direction: PETSc.Vec, out: PETSc.Vec) -> None: ...

    def form_at(self, state: PETSc.Vec, time: float) -> ufl.Form: ...


def observe(observable: Observable, states: Columns, time: float) -> float | np.ndarray:
    """Its value at a state, or at each of a block."""
    if not isinstance(states, Block):
        return observable.value(states, time)
    state, values = states.template.duplicate(), np.empty(states.width)
    for index, column in enumerate(states.array.T):
        state.setArray(column)
        values[index] = observable.value(state, time)
    return values


@dataclass
class Equation:
    """M du = (implicit + explicit)(u) dt + forcing dB, observed as observable(u_T) + int running dt."""

    workspace: Workspace
    scheme: Scheme
    mass_form: ufl.Form
    mass: PETSc.Mat
    implicit: ImplicitPart
    explicit: Term | None
    forcing: Forcing
    modes: FormForcing | None
    """The forms behind `forcing`, if it has any."""
    boundary: Boundary
    initial_state: fd.Function
    initial_noise: ProjectedNoise | None
    observable: Observable | None
    running: Observable | None

    @cached_property
    def mass_transposed(self) -> PETSc.Mat:
        return self.workspace.transposed(self.mass)

    @property
    def is_multiplicative(self) -> bool:
        return self.modes is not None and self.modes.multiplicative

    def start(self, noise: Noise, time: float, out: PETSc.Vec) -> None:
        """The initial state, with its noise."""
        out.setArray(owned_values(self.initial_state))
        if self.initial_noise:
            out.array[:] += self.initial_noise.field(noise[1][0])
        self.boundary.impose(out, [(1.0, time)])
