"""Noise whose load depends on time, the state or random targets, and so is assembled afresh for each step."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from .forcing import Forcing
from .forms import derivative
from .generators import Entries, Generator, places_of
from .kernels import Field, VectorKernel, Workspace
from .variables import Variables, total


class Source(Entries):
    """One noise: `load` gives a 1-form that is linear in the field which `generator` makes of the entries."""

    generator: Generator

    def __init__(self, generator: Generator, load: Callable[[fd.Function], ufl.Form]) -> None:
        self.generator = generator
        self.keys = generator.keys
        self.field = Field(generator.space)
        self.form = load(self.field.function)


class FormForcing(Forcing):
    """N(u, t, theta), at the workspace's state and time. Everything derives from Phi = p . N xi."""

    def __init__(self, sources: Sequence[Source], workspace: Workspace) -> None:
        self._workspace = workspace
        self._sources = sources
        self._places = places_of(sources)
        self.keys = np.concatenate([source.keys for source in sources])
        self.form: ufl.Form = total(*(source.form for source in sources))
        self._load = VectorKernel(self.form)
        self._phi = fd.action(self.form, workspace.adjoint.function)
        self._by_state = VectorKernel(derivative(self._phi, workspace.state.function))
        self.multiplicative = self._by_state.form is not None
        self._by_variables: tuple[Variables, list[VectorKernel]] | None = None

    def _along_state(self, form: ufl.Form | None) -> VectorKernel:
        return VectorKernel(derivative(form, self._workspace.state.function, self._workspace.direction.function))

    @cached_property
    def _by_noise(self) -> list[VectorKernel]:
        return [VectorKernel(derivative(self._phi, source.field.function)) for source in self._sources]

    @cached_property
    def _by_noise_tangent(self) -> list[VectorKernel]:
        return [self._along_state(kernel.form) for kernel in self._by_noise]

    @cached_property
    def _load_tangent(self) -> VectorKernel:
        return self._along_state(self.form)

    @cached_property
    def _by_state_tangent(self) -> VectorKernel:
        return self._along_state(self._by_state.form)

    def leaves(self) -> Sequence[Entries]:
        return self._sources

    def set_entries(self, entries: np.ndarray) -> None:
        """The xi that `form` holds."""
        for source, place in zip(self._sources, self._places, strict=True):
            source.field.set_array(source.generator.field(entries[place]))

    def _add(self, kernel: VectorKernel, entries: np.ndarray, scale: float, out: PETSc.Vec) -> None:
        if kernel.form is not None:
            self.set_entries(entries)
            kernel.add(scale, out)

    def _pull_back(self, kernels: list[VectorKernel]) -> np.ndarray:
        result = np.zeros(len(self.keys))
        for kernel, source, place in zip(kernels, self._sources, self._places, strict=True):
            if kernel.form is not None:
                result[place] = source.generator.transpose(kernel.array())
        return result

    def add_load(self, entries: np.ndarray, scale: float, out: PETSc.Vec) -> None:
        self._add(self._load, entries, scale, out)

    def transpose(self, adjoint: PETSc.Vec, scale: float, out: np.ndarray) -> None:
        self._workspace.adjoint.set(adjoint)
        out[:] = scale * self._pull_back(self._by_noise)

    def add_load_tangent(self, entries: np.ndarray, direction: PETSc.Vec, scale: float, out: PETSc.Vec) -> None:
        """out += scale (N'(u) direction) entries."""
        self._workspace.direction.set(direction)
        self._add(self._load_tangent, entries, scale, out)

    def add_state_adjoint(self, entries: np.ndarray, adjoint: PETSc.Vec, scale: float, out: PETSc.Vec) -> None:
        """out += scale dPhi/du."""
        self._workspace.adjoint.set(adjoint)
        self._add(self._by_state, entries, scale, out)

    def add_curvature(
        self,
        entries: np.ndarray,
        adjoint: PETSc.Vec,
        direction: tuple[PETSc.Vec, np.ndarray],
        scale: float,
        out: tuple[PETSc.Vec, np.ndarray],
    ) -> None:
        """out += scale Phi'' direction, on pairs (state, noise entries)."""
        self._workspace.direction.set(direction[0])
        self.add_state_adjoint(direction[1], adjoint, scale, out[0])
        self._add(self._by_state_tangent, entries, scale, out[0])
        out[1][:] += scale * self._pull_back(self._by_noise_tangent)

    def mixed(self, variables: Variables) -> np.ndarray:
        """Phi_(xi theta) dtheta, at the workspace's adjoint."""
        if self._by_variables is None or self._by_variables[0] is not variables:
            self._by_variables = variables, [VectorKernel(variables.along(each.form)) for each in self._by_noise]
        return self._pull_back(self._by_variables[1])
