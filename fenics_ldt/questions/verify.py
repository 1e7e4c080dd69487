"""Taylor and symmetry tests of a model's derivatives."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from ..errors import SolveFailure, warn_accuracy
from ..events.finder import Finder
from ..events.screen import Screen
from ..files.journal import Journal
from ..laplace.settings import Settings
from ..observables.pieces import Pin
from ..results.verification import Verification
from ..seam.abilities import Branches
from ..seam.defaults import branch_of
from ..seam.model import Model, require_model
from ..support import checks, streams

_HALVINGS = 8  # The last remainder is then 1e-9 of the first step's, near the solvers' accuracy.
_ROUND_OFF = 1e-11  # Of F. A smaller remainder shows no order.


def _order(remainders: np.ndarray, floor: float) -> float:
    """The best order at the shortest steps above the floor. A wrong derivative lowers all of them."""
    clear = np.abs(remainders[np.logical_and.accumulate(np.abs(remainders) > floor)])
    return float(np.log2(clear[:-1] / clear[1:])[-2:].max()) if len(clear) > 1 else np.inf


def verify(model: Model, *, amplitude: float = 1.0, seed: int = 0) -> Verification:
    """Test a model's gradient g and Hessian H, at a random noise eta and along a random direction d::

        F(eta + h d) - F(eta) - h g.d = O(h^2),    and less h^2 d.H d / 2, O(h^3).

    A failure comes with an `AccuracyWarning`. Its usual causes are a kink and loose solver tolerances. Of an
    observable with extremes, each smooth branch is tested.

    Parameters
    ----------
    model : Model
        The equation, its noise and its observable: an `SPDE`, a `RandomPDE` or any other.
    amplitude : float
        The standard deviation of the noise's entries. It shrinks if the model fails there.
    seed : int
        Of the noise and the directions.

    Returns
    -------
    Verification
        True if it passed. It has `gradient_order`, `hessian_order` and the Hessian's `asymmetry`.

    Raises
    ------
    ConvergenceError
        If the model fails at every noise that is tried.
    """
    require_model(model)
    amplitude = checks.positive_number("amplitude", amplitude)
    seed = checks.whole_number("seed", seed, least=0)
    with model.session():
        results = [_verify_piece(branch_of(model, pin), amplitude, seed) for pin in _pins(model, amplitude, seed)]
    result = min(results, key=lambda each: (each.passed, each.hessian_order))
    if not result:
        warn_accuracy(
            f"The derivatives are not right ({result}). Check that the model is smooth and its solves accurate."
        )
    return result


def _pins(model: Model, amplitude: float, seed: int) -> Iterator[Pin | None]:
    """Each smooth piece, at the final time and where a sample moves it most."""
    branches = model.ability(Branches)
    if not (branches and branches.has_extremes):
        yield None
        return
    for number in range(len(branches.pieces().all)):
        screen = Screen(Finder(model, 0.0, 1.0, Settings(), Journal(None, model.layout)), number, False)
        values = screen.values(
            model.layout.vector(1e-3 * amplitude * model.layout.normal(seed, streams.TAYLOR_TEST, 0))
        )
        yield screen.pin._replace(site=screen.places.best(np.abs(values - screen.origins)[0])[0])


def _verify_piece(model: Model, amplitude: float, seed: int) -> Verification:
    model.at_zero()
    for power in range(12):
        with suppress(SolveFailure):
            return _verify(model, amplitude / 8**power, seed)
    raise SolveFailure("The model fails at every noise that was tried: take shorter steps.")


def _verify(model: Model, amplitude: float, seed: int) -> Verification:
    def random(stream: int) -> PETSc.Vec:
        return model.layout.vector(amplitude * model.layout.normal(seed, streams.TAYLOR_TEST, stream))

    noise = random(0)
    first = random(1)
    second = random(2)
    point = model.at(noise)
    value = point.value
    gradient = point.gradient()
    # A part along the gradient keeps the change of the observable clear of rounding errors.
    first.axpy(np.copysign(amplitude, gradient.dot(first)) / (gradient.norm() or 1.0), gradient)
    slope = gradient.dot(first)
    image_first = point.hessian(first)
    image_second = point.hessian(second)
    products = image_first.dot(second), image_second.dot(first)
    scale = max(amplitude * image_first.norm(), amplitude * image_second.norm(), *map(abs, products), 1e-3 * abs(slope))
    asymmetry = abs(products[0] - products[1]) / (scale or 1.0)
    steps = 0.25 * 0.5 ** np.arange(_HALVINGS)
    changes = np.array([model.at(noise + first * step).value - value for step in steps])
    floor = _ROUND_OFF * (abs(value) + abs(slope) + scale)
    gradient_order = _order(changes - steps * slope, floor)
    hessian_order = _order(changes - steps * slope - steps**2 * image_first.dot(first) / 2, floor)
    passed = gradient_order > 1.8 and hessian_order > 2.7 and asymmetry < 10 * model.eigenvalue_tolerance
    return Verification(gradient_order, hessian_order, asymmetry, bool(passed))
