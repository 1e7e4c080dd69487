"""Pointwise views of finite-element functions whose coefficients need not be point values."""

from collections.abc import Sequence

import firedrake as fd
import ufl

from .spaces import Space, degree_of, lagrange, lagrange_like

_NODAL_FAMILIES = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")


def is_nodal(space: Space) -> bool:
    element = space.ufl_element()
    return element.family() in _NODAL_FAMILIES and not str(element.variant()).startswith("integral")


def point_space(space: Space) -> Space:
    """The space itself if its coefficients are point values, and else a Lagrange space that holds it."""
    element = space.ufl_element()
    is_broken = element not in ufl.H1 and element.family() != "Real" and space.finat_element.is_dg()
    family = "DG" if is_broken else "CG"
    if is_nodal(space):
        return lagrange(space.mesh(), family, degree_of(space), space.value_shape, element.variant())
    return lagrange_like(space, family)


def plottable(function: fd.Function) -> fd.Function:
    """A copy whose coefficients are point values."""
    space = function.function_space()
    if is_nodal(space):
        return fd.Function(space.collapse(), val=function.dat.data_ro_with_halos.copy())
    return fd.Function(lagrange_like(space, "DG")).interpolate(function)


def sum_of_squares(space: Space, functions: Sequence[fd.Function]) -> fd.Function:
    """Component by component. A field that is not nodal moves to a DG space that holds its square."""
    parts = [part if is_nodal(part) else lagrange_like(part, "DG", 2 * degree_of(part)) for part in space]
    if all(map(is_nodal, space)):
        total = fd.Function(space, name="variance")
    else:
        total = fd.Function(fd.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0], name="variance")
    for function in functions:
        for part, sums in zip(function.subfunctions, total.subfunctions, strict=True):
            values = part if is_nodal(part.function_space()) else fd.Function(sums.function_space()).interpolate(part)
            sums.dat.data[...] += values.dat.data_ro**2
    return total
