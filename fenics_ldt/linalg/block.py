"""Blocks of columns, in PETSc's dense matrices. Code that takes `Columns` serves a block and a single vector alike."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from petsc4py import PETSc

_DENSE_TYPES = {"cuda": "densecuda", "hip": "densehip"}  # Other back ends have no dense matrices.


class Block:
    """`width` columns with the layout of `template`, and the arithmetic of a PETSc Vec."""

    def __init__(self, template: PETSc.Vec, width: int) -> None:
        self.template = template
        self.width = width
        self.matrix = PETSc.Mat().create(template.comm)
        self.matrix.setSizes((template.getSizes(), (None, width)))
        self.matrix.setType(_DENSE_TYPES.get(template.getType().removeprefix("seq").removeprefix("mpi"), "dense"))
        self.matrix.setUp()
        self.matrix.assemble()

    @property
    def array(self) -> np.ndarray:
        """This rank's rows, on the host. The view lasts until the block takes a product."""
        return self.matrix.getDenseArray() if self.template.local_size else np.empty((0, self.width))

    array_r = array

    def setArray(self, values: np.ndarray) -> None:
        self.array[:] = values

    def take(self, product: PETSc.Mat) -> None:
        """A product cannot be written over that of another sparse matrix, whose ghost rows it remembers."""
        self.matrix.destroy()
        self.matrix = product

    def zeroEntries(self) -> None:
        self.matrix.zeroEntries()

    def scale(self, factor: float) -> None:
        self.matrix.scale(factor)

    def copy(self, out: "Block") -> None:
        self.matrix.copy(out.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def axpy(self, weight: float, other: "Block") -> None:
        self.matrix.axpy(weight, other.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def axpby(self, weight: float, own_weight: float, other: "Block") -> None:
        if own_weight:
            self.scale(own_weight)
        else:
            self.zeroEntries()
        self.axpy(weight, other)

    def maxpy(self, weights: Sequence[float], others: Sequence["Block"]) -> None:
        for weight, other in zip(weights, others, strict=True):
            self.axpy(weight, other)


Columns: TypeAlias = PETSc.Vec | Block


class LinearMap(Protocol):
    """A PETSc matrix, or anything that acts like one on vectors."""

    def mult(self, x: PETSc.Vec, out: PETSc.Vec, /) -> None: ...

    def multTranspose(self, x: PETSc.Vec, out: PETSc.Vec, /) -> None: ...


def columns_like(template: PETSc.Vec, width: int | None) -> Columns:
    """Zeros: a block of this width, or for None a vector."""
    if width is not None:
        return Block(template, width)
    vector = template.duplicate()
    vector.zeroEntries()
    return vector


def by_column(function: Callable[[PETSc.Vec, PETSc.Vec], object], x: Columns, out: Columns) -> None:
    """Call `function(x, out)` for each column."""
    if not isinstance(x, Block):
        function(x, out)
        return
    source = x.template.duplicate()
    result = out.template.duplicate()
    for column, target in zip(x.array.T, out.array.T, strict=True):
        source.setArray(column)
        function(source, result)
        target[:] = result.array_r
    source.destroy()
    result.destroy()


def multiply(operator: LinearMap, x: Columns, out: Columns) -> None:
    if not isinstance(x, Block):
        operator.mult(x, out)
    elif isinstance(operator, PETSc.Mat):
        out.take(operator.matMult(x.matrix))
    else:
        by_column(operator.mult, x, out)


def multiply_transposed(operator: LinearMap, x: Columns, out: Columns) -> None:
    if not isinstance(x, Block):
        operator.multTranspose(x, out)
    elif isinstance(operator, PETSc.Mat):
        out.take(operator.transposeMatMult(x.matrix))
    else:
        by_column(operator.multTranspose, x, out)
