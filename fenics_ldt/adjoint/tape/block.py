"""A whole trajectory as one block on a pyadjoint tape."""

from collections.abc import Sequence
from typing import Protocol

import firedrake as fd
import numpy as np
import pyadjoint
from petsc4py import PETSc

from ...fem.internals import owned_values, set_owned_values, template_vector
from ...linalg.layout import NoiseLayout


class Evaluated(Protocol):
    """What the block needs of a point."""

    value: float

    def gradient(self) -> PETSc.Vec: ...

    def hessian(self, direction: PETSc.Vec) -> PETSc.Vec: ...


class Evaluable(Protocol):
    """What it needs of a model."""

    layout: NoiseLayout

    def at(self, noise: PETSc.Vec) -> Evaluated: ...


class NoiseFunctions:
    """Noise vectors as Functions: a cell of unit length for each row, a component for each column.

    With unit cells, the L2 inner product is the Euclidean one.
    """

    def __init__(self, layout: NoiseLayout) -> None:
        self._layout = layout
        self.spaces = []
        self._scatters = []
        noise = layout.vector()
        places = layout.split(np.arange(*noise.owner_range, dtype=PETSc.IntType))
        for block, columns, place in zip(layout.blocks, layout.columns, places, strict=True):
            mesh = fd.IntervalMesh(block.rows, block.rows, comm=layout.comm)
            space = fd.VectorFunctionSpace(mesh, "DG", 0, dim=columns)
            centres = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh)[0])
            cell_of_row = np.argsort(np.concatenate(layout.comm.allgather(centres.dat.data_ro)))
            mine = (layout.comm.exscan(len(block.keys)) or 0) + np.arange(len(block.keys))
            entries = (cell_of_row[:, None] * columns + mine).astype(PETSc.IntType)
            flat = template_vector(space).duplicate()
            sets = [PETSc.IS().createGeneral(each.ravel(), comm=layout.comm) for each in (entries, place)]
            self.spaces.append(space)
            self._scatters.append((PETSc.Scatter().create(flat, sets[0], noise, sets[1]), flat))

    def vector(self, functions: list[fd.Function | None]) -> PETSc.Vec:
        """None stands for zero."""
        noise = self._layout.vector(np.zeros(self._layout.local_size))
        for function, (scatter, flat) in zip(functions, self._scatters, strict=True):
            if function is not None:
                flat.setArray(owned_values(function))
                scatter.scatter(flat, noise)
        return noise

    def cofunctions(self, noise: PETSc.Vec) -> list[fd.Cofunction]:
        results = []
        for space, (scatter, flat) in zip(self.spaces, self._scatters, strict=True):
            scatter.scatter(noise, flat, mode=PETSc.ScatterMode.REVERSE)
            results.append(set_owned_values(fd.Cofunction(space.dual()), flat.array_r))
        return results


class TrajectoryBlock(pyadjoint.Block):
    """The observable as a function of the noise. The model stores or checkpoints its own steps."""

    def __init__(self, model: Evaluable, functions: NoiseFunctions) -> None:
        super().__init__()
        self._model = model
        self._functions = functions

    def _point(self, inputs: list[fd.Function]) -> Evaluated:
        return self._model.at(self._functions.vector(inputs))

    def _direction(self) -> PETSc.Vec:
        return self._functions.vector([dependency.tlm_value for dependency in self.get_dependencies()])

    def recompute_component(self, inputs: list[fd.Function], *_: object) -> float:
        return self._point(inputs).value

    def prepare_evaluate_adj(
        self, inputs: list[fd.Function], adj_inputs: list[float], _: object
    ) -> list[fd.Cofunction]:
        point = self._point(inputs)
        return self._functions.cofunctions(float(adj_inputs[0]) * point.gradient())

    def evaluate_adj_component(
        self,
        inputs: list[fd.Function],
        adj_inputs: list[float],
        variable: object,
        idx: int,
        prepared: Sequence[fd.Cofunction] = (),
    ) -> fd.Cofunction:
        return prepared[idx]

    def evaluate_tlm_component(self, inputs: list[fd.Function], *_: object) -> float:
        point = self._point(inputs)
        return point.gradient().dot(self._direction())

    def prepare_evaluate_hessian(
        self, inputs: list[fd.Function], hessian_inputs: list[float], adj_inputs: list[float], _: object
    ) -> list[fd.Cofunction]:
        point = self._point(inputs)
        result = point.hessian(self._direction())
        # Without an earlier `derivative`, this block's output is the functional itself.
        result.scale(1.0 if adj_inputs[0] is None else float(adj_inputs[0]))
        result.axpy(float(hessian_inputs[0]), point.gradient())
        return self._functions.cofunctions(result)

    def evaluate_hessian_component(
        self,
        inputs: list[fd.Function],
        hessian_inputs: list[float],
        adj_inputs: list[float],
        variable: object,
        idx: int,
        _: object,
        prepared: Sequence[fd.Cofunction] = (),
    ) -> fd.Cofunction:
        return prepared[idx]


def reduced_functional(model: Evaluable) -> pyadjoint.ReducedFunctional:
    """Tape the model at zero noise, on a tape of its own."""
    # There is no working tape until the user imports firedrake.adjoint.
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(tape := pyadjoint.Tape()):
        functions = NoiseFunctions(model.layout)
        noises = [fd.Function(space, name="noise") for space in functions.spaces]
        block = TrajectoryBlock(model, functions)
        for noise in noises:
            block.add_dependency(noise)
        value = pyadjoint.AdjFloat(block.recompute_component(noises))
        block.add_output(value.create_block_variable())
    tape.add_block(block)
    controls = [pyadjoint.Control(noise) for noise in noises]
    return pyadjoint.ReducedFunctional(value, controls if len(controls) > 1 else controls[0], tape=tape)
