"""Extremes for the models whose observable is a compiled formula."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..fem.internals import set_owned_values
from ..observables.base import Observable, Reader
from ..observables.pieces import Pieces, Pin


class WeightedPieces:
    """`smooth` is the sum of the pinned pieces, and zero without a pin. `whole` is the true observable."""

    def __init__(self, observable: Observable, reader: Reader) -> None:
        pieces = [each.observable.expand(reader, None) for each in Pieces(observable).all]
        self.weights = fd.Constant(np.zeros(len(pieces)))
        self.whole: Expr = observable.expand(reader, None)
        # A piece may be undefined where another is pinned.
        self.smooth: Expr = sum(
            ufl.conditional(ufl.ne(self.weights[index], 0), self.weights[index] * piece, 0)
            for index, piece in enumerate(pieces)
        )

    def select(self, pin: Pin | None) -> None:
        weights = np.zeros(self.weights.ufl_shape)
        for index, weight in pin.weights if pin else ():
            weights[index] = weight
        set_owned_values(self.weights, weights)
