"""Small pyadjoint tapes."""

from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import AdjFloat


def taped(function, *values):
    inputs = [AdjFloat(value) for value in values]
    controls = [Control(each) for each in inputs]
    return ReducedFunctional(function(*inputs), controls)
