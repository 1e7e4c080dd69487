"""Ids of regions and boundaries, which may overlap.

Firedrake adds the integrand of a plain dx to that of each dx(id) in the form, so where two of these
overlap it counts twice. The same holds for ds and dS.
"""

from itertools import combinations

import firedrake as fd
import numpy as np
import ufl

from .spaces import Mesh, lagrange


def _label(on_facets: bool) -> str:
    return "Face Sets" if on_facets else "Cell Sets"


def markers(mesh: Mesh, on_facets: bool) -> set[int]:
    """The boundary or region ids that the mesh has, on any rank."""
    plex = mesh.topology_dm
    label = _label(on_facets)
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return set().union(*mesh.comm.allgather(local))


def ids_of(integral: ufl.Integral) -> list[int]:
    """Empty for an integral over everything."""
    ids = integral.subdomain_id()
    return [each for each in (ids if isinstance(ids, tuple) else [ids]) if not isinstance(each, str)]


def overlaps(mesh: Mesh, ids: set[int], on_facets: bool) -> set[tuple[int, int]]:
    """The pairs of these ids that share a cell or facet."""
    plex = mesh.topology_dm
    label = _label(on_facets)
    members = {each: plex.getStratumIS(label, each).indices for each in ids if plex.getStratumSize(label, each)}
    local = [(a, b) for a, b in combinations(sorted(members), 2) if np.isin(members[a], members[b]).any()]
    return set().union(*mesh.comm.allgather(local))


def without_overlapping_regions(integrals: list[ufl.Integral]) -> list[ufl.Integral]:
    """An integral over a region that overlaps another becomes one over all cells, masked by an indicator."""
    result = []
    for integral in integrals:
        mesh = integral.ufl_domain()
        ids = ids_of(integral) if integral.integral_type() == "cell" else []
        if not ids or not any(set(pair) & set(ids) for pair in overlaps(mesh, markers(mesh, False), False)):
            result.append(integral)
            continue
        cells = lagrange(mesh, "DG", 0)
        volumes = fd.Function(cells)
        volumes.dat.data[:] = sum(fd.assemble(fd.TestFunction(cells) * fd.dx(each)).dat.data_ro for each in ids)
        masked = ufl.conditional(volumes > 0, integral.integrand(), 0)
        result.append(integral.reconstruct(masked, subdomain_id="everywhere"))
    return result
