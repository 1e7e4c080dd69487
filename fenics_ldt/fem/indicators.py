"""Dual-weighted residuals (Becker and Rannacher, 2001), localised by a partition of unity (Richter and Wick, 2015)."""

import firedrake as fd
import ufl

from .forms import is_uniform
from .halving import converted
from .internals import owned_values, set_owned_values
from .spaces import Space, cell_space, lagrange, mesh_of


def by_fields(source: fd.Function, space: Space) -> fd.Function:
    """Its interpolant in another space of the same mesh."""
    target = fd.Function(space)
    for part, image in zip(source.subfunctions, target.subfunctions, strict=True):
        found = part if is_uniform(part) else converted(part, image.function_space().collapse())
        set_owned_values(image, owned_values(found))
    return target


def weighted_residuals(residual: ufl.Form, adjoint: fd.Function, space: Space) -> fd.Function:
    """-residual((p - I p) psi) for each vertex's hat function psi, shared among its cells by their volumes.

    The `adjoint` p is of a higher degree than `space`, and I interpolates into that.
    """
    hats = lagrange(mesh_of(space), "CG", 1)
    hat = fd.TestFunction(hats)
    weight = (adjoint - by_fields(adjoint, space)) * hat
    by_vertex = owned_values(fd.assemble(-ufl.replace(residual, {residual.arguments()[0]: weight})))
    density = set_owned_values(fd.Function(hats), by_vertex / owned_values(fd.assemble(hat * fd.dx)))
    cells = cell_space(space)
    by_cell = owned_values(fd.assemble(density * fd.TestFunction(cells) * fd.dx))
    return set_owned_values(fd.Function(cells, name="mesh indicators"), by_cell)
