"""The error from the mesh and the time step, by estimates on several levels of refinement."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import TypeVar, Unpack

from ..errors import ConvergenceError, DegenerateInstantonError, ModelError, warn_accuracy
from ..laplace.event import Tail
from ..laplace.settings import EstimateOptions
from ..results.convergence import Convergence
from ..results.estimate import Estimate
from ..seam.defaults import budget_of, discretisation_of
from ..seam.earlier_fields import resuming_earlier_fields
from ..seam.model import Model, require_model
from ..support import checks, limits
from ..support.checks import FilePath
from ..support.progress import report
from .estimate import estimate, settings_from
from .guess import UnfitGuess

_Level = TypeVar("_Level")


@resuming_earlier_fields
def converge(
    build: Callable[[_Level], Model],
    z: float,
    levels: Iterable[_Level],
    *,
    tail: Tail | None = None,
    output: FilePath | None = None,
    **options: Unpack[EstimateOptions],
) -> Convergence:
    """Estimate on finer and finer meshes or steps, and extrapolate I and log C by::

        f(h) = f(0) + c h^p,    with f(0), c and p from the last three levels.

    h is the size of the cells or, if the mesh stays, of the steps. Refine both together to cover both errors.
    Each level starts from the instantons of the last. Levels that do not settle give an `AccuracyWarning`, and
    so does one that fails after two have succeeded: those are kept.

    Parameters
    ----------
    build : callable
        ``build(level)`` returns a model.
    z : float
        The level of the observable.
    levels : iterable
        Whatever `build` takes, from coarse to fine. Three show the order; with two, it is taken to be 2.
    tail : {"upper", "lower"}, optional
        As for `estimate`.
    output : path, optional
        A folder in which each level's work is saved as it goes. The same call, or one with further levels,
        goes on from it.
    **options
        Those of `estimate`, such as `eigenvalues` and `starts`.

    Returns
    -------
    Convergence
        With `estimates`, the extrapolated `rate` and `prefactor`, the observed `order`, ``probability(eps)``
        and its relative ``error(eps)``.

    Raises
    ------
    ModelError
        If an argument is wrong, or `build` returns no model.
    ConvergenceError, DegenerateInstantonError
        If one of the first two levels has no isolated instanton.
    """
    checks.instance("build", build, Callable, "a function that returns a model for each level")
    checks.instance("levels", levels, Iterable, "a list, such as [8, 16, 32]")
    levels = list(islice(levels, limits.REFINEMENTS + 1))
    z = checks.finite_number("z", z)
    if not 2 <= len(levels) <= limits.REFINEMENTS:
        raise ModelError(f"`levels` must have at least 2 entries, and has a limit of {limits.REFINEMENTS}.")
    settings_from({"tail": tail, **options})
    estimates: list[Estimate] = []
    resolutions = []
    for index, level in enumerate(levels):
        report(f"level {level!r}")
        model = build(level)
        require_model(model, f"build({level!r})")
        folder = None if output is None else checks.file_path("output", output) / f"level-{index}"
        run = partial(estimate, model, z, tail=tail, output=folder, **options)
        try:
            estimates.append(_from_last(run, estimates))
        except (ConvergenceError, DegenerateInstantonError) as error:
            if index < 2:
                raise
            warn_accuracy(f"The level {level!r} failed, so the result is of those before it. {error}")
            break
        resolutions.append(discretisation_of(model).resolution())
        budget_of(model).release_memory()
    result = Convergence(estimates, resolutions)
    if doubts := result.doubts():
        warn_accuracy(f"The extrapolation is unreliable, as {' and '.join(doubts)}: refine further, and evenly.")
    return result


def _from_last(run: Callable[..., Estimate], earlier: list[Estimate]) -> Estimate:
    try:
        return run(guess=earlier[-1] if earlier else None)
    except UnfitGuess:
        report("the last level's noise does not carry over, so this one starts from zero")
        return run()
