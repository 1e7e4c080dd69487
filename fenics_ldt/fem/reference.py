"""Finite elements on their reference cell."""

from functools import reduce
from itertools import product
from typing import Any

import finat
import numpy as np
from FIAT import create_quadrature

from .spaces import Space


def _simplex_factors(element: Any) -> list[Any]:
    if isinstance(element, finat.cube.FlattenedDimensions):
        return _simplex_factors(element.product)
    if isinstance(element, finat.TensorProductElement):
        return [each for factor in element.factors for each in _simplex_factors(factor)]
    return [element.fiat_equivalent]


class ReferenceElement:
    """The basis of a scalar space on its reference cell, as a product of bases on simplices."""

    def __init__(self, space: Space) -> None:
        self._factors = _simplex_factors(space.finat_element)
        self._cells = [factor.get_reference_element() for factor in self._factors]
        self._ends = np.cumsum([cell.get_spatial_dimension() for cell in self._cells])[:-1]
        self.size = space.finat_element.space_dimension()
        self.centre = np.concatenate([np.mean(cell.get_vertices(), axis=0) for cell in self._cells])

    def values(self, point: np.ndarray, orders: np.ndarray | None = None) -> np.ndarray:
        """The basis at a point, or its derivative of these orders along the axes."""
        orders = np.zeros(len(point), dtype=int) if orders is None else orders
        parts = zip(self._factors, np.split(point, self._ends), np.split(orders, self._ends), strict=True)
        return reduce(np.kron, [factor.tabulate(sum(order), [x])[tuple(order)][:, 0] for factor, x, order in parts])

    def nodes(self) -> np.ndarray:
        """Those of a Lagrange element, in the order of its basis."""
        parts = [[next(iter(each.get_point_dict())) for each in factor.dual_basis()] for factor in self._factors]
        return np.array([np.concatenate(points) for points in product(*parts)])

    def gradients(self, point: np.ndarray) -> np.ndarray:
        return np.array([self.values(point, axis) for axis in np.eye(len(point), dtype=int)])

    def distance(self, point: np.ndarray) -> float:
        parts = zip(self._cells, np.split(point, self._ends), strict=True)
        return float(sum(cell.distance_to_point_l1(x) for cell, x in parts))

    def mass(self, degree: int) -> np.ndarray:
        matrices = []
        for factor, cell in zip(self._factors, self._cells, strict=True):
            rule = create_quadrature(cell, degree)
            (values,) = factor.tabulate(0, rule.get_points()).values()
            matrices.append((values * rule.get_weights()) @ values.T)
        return reduce(np.kron, matrices)
