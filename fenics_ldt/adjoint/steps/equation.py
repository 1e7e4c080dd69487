"""A stochastic PDE in compiled form, independent of the time grid."""

from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import ufl
from petsc4py import PETSc

from ...fem.boundary import Boundary
from ...fem.forcing import Forcing, FormForcing, RandomField
from ...fem.kernels import Workspace
from ...fem.terms import Term
from .implicit import ImplicitPart
from .schemes import Scheme


class Observable(Protocol):
    def value(self, state: PETSc.Vec, time: float) -> float: ...

    def gradient(self, state: PETSc.Vec, time: float, out: PETSc.Vec) -> None: ...

    def hessian_action(self, state: PETSc.Vec, time: float, direction: PETSc.Vec, out: PETSc.Vec) -> None: ...

    def form_at(self, state: PETSc.Vec, time: float) -> ufl.Form: ...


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
    initial_noise: RandomField | None
    observable: Observable | None
    running: Observable | None
