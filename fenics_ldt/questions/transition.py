"""How often a model switches from one stable state to another, or escapes from it."""

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..errors import ConvergenceError, ModelError, warn_accuracy
from ..results.transition import Transition
from ..seam.abilities import Drift, require
from ..seam.model import Model, require_model
from ..support import checks, limits
from ..support.memory import memory_per_rank
from ..transitions.channels import channels
from ..transitions.landscape import Landscape, Rest, fate


def _require_drift(model: Model) -> Drift:
    require_model(model)
    remedy = "pass such an SDE or SPDE, with a coloured noise's filter as part of its state, or estimate a MaxInTime"
    drift = require(model, Drift, "transition", remedy)
    if drift.state_size > limits.TRANSITION_UNKNOWNS:
        raise ModelError(
            f"The model has {drift.state_size} unknowns, above `transition`'s limit of {limits.TRANSITION_UNKNOWNS}, "
            "as its matrices are dense: take a coarser mesh."
        )
    return drift


def transition(model: Model, towards: ArrayLike | fd.Function | Expr, *, seed: int = 0) -> Transition:
    """How often the noise switches a model from its stable state to another, and the mean time until it does::

        frequency ~ k_0 exp(-I / eps).

    If the model runs away from `towards`, as a ship that capsizes, this is the frequency of escapes in that direction.

    It finds the saddles on the edge of the initial state's basin by bisection, and the likeliest path to each. A
    gradient drift gets the formula of Eyring and Kramers, and any other a minimum of the action with its determinant.
    Time is continuous here, so the model's `times`, `scheme`, observable and `initial_noise` play no part.

    Parameters
    ----------
    model : SDE or SPDE
        With white noise, additive or not, and without `time` or `random`. Its initial state must come to rest.
        Matrices are dense, so an SPDE should be in 1D.
    towards : array_like, firedrake.Function or UFL expression
        Any state in the basin of the other state of rest. For an escape, any state beyond the saddle from which the
        model grows without bound, blows up or leaves the drift's domain.
    seed : int
        Of the curves along which saddles and paths are looked for.

    Returns
    -------
    Transition
        With the `rate` I, ``frequency(eps)``, ``mean_time(eps)``, the `saddle` and the `path`.

    Raises
    ------
    ModelError
        If the model is of another kind, the initial state does not come to rest, or `towards` comes to the same rest or
        keeps oscillating.
    ConvergenceError
        If no saddle joins the two basins, or no path to it is found.
    DegenerateInstantonError
        If the saddles form a continuous family.

    Examples
    --------
    >>> ldt.transition(double_well, towards=[1]).mean_time(eps=0.05)
    """
    drift = _require_drift(model)
    seed = checks.whole_number("seed", seed, least=0)
    with model.session(), np.errstate(over="ignore", invalid="ignore"):
        dynamics = drift.dynamics()
        if not (dynamics.modes or dynamics.diffusion.any()):
            raise ModelError("The model has no noise over time, so it never switches: pass `sigma` or `noise`.")
        target = dynamics.point_of(drift.read_state("towards", towards))
        size = float(np.linalg.norm(target - dynamics.start))
        start = fate(dynamics, dynamics.start, size or 1.0, "the initial state")
        if not isinstance(start, Rest):
            raise ModelError(
                "Without noise, the initial state does not come to rest: it blows up, leaves the drift's domain, "
                "oscillates or is chaotic. `transition` starts only from a stable state of rest."
            )
        if (end := fate(dynamics, target, size or 1.0, "`towards`")) is None:
            raise ModelError(
                "Without noise, `towards` does not come to rest, nor does it run away: it oscillates or is chaotic. "
                "Ask for ldt.probability of a MaxInTime instead."
            )
        if np.linalg.norm(end.x - start.x) <= 1e-5 * (size or 1.0):
            raise ModelError("`towards` comes to the same rest as the initial state: pass a state in another basin.")
        landscape = Landscape(dynamics, start, end, seed)
        saddles = landscape.saddles()
        memory = model.comm.allreduce(memory_per_rank(model.comm), op=min) / 2
        if not (leading := set(map(id, landscape.leading_to_end(saddles)))):
            raise ConvergenceError(
                "The saddles that were found lead to a third state, or to a blow-up, and none to `towards`. For a "
                "switch in several stages, ask for each with the next state as `towards`."
            )
        found = []
        failures = []
        for saddle in saddles:
            try:
                found += channels(landscape, saddle, memory)
            except ConvergenceError as failure:
                failures.append(failure)
        if not (direct := [each for each in found if id(each.saddle) in leading]):
            raise failures[0]
        if failures or landscape.failures:
            warn_accuracy(
                "On a part of the basin's edge no saddle was found, or no path to it, so a way out may be missing."
            )
        return Transition(model, landscape, direct, [each for each in found if id(each.saddle) not in leading])
