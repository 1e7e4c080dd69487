"""The error from the mesh and the time step, by estimates on several levels of refinement."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from itertools import islice
from typing import Any, Unpack, cast

from ..errors import ConvergenceError, DegenerateInstantonError, ModelError, NoLevel, warn_accuracy
from ..fem.internals import cautious_compiler
from ..laplace.event import Tail
from ..laplace.settings import EstimateOptions
from ..refinement.ladder import SOURCES, built
from ..refinement.multilevel import sources_of
from ..results.convergence import Convergence
from ..results.estimate import Estimate
from ..seam.abilities import Level
from ..seam.defaults import budget_of, discretisation_of
from ..seam.earlier_fields import resuming_earlier_fields
from ..seam.model import Model, require_model
from ..support import checks, limits
from ..support.checks import FilePath
from ..support.progress import report
from .estimate import estimate, settings_from
from .guess import UnfitGuess


@resuming_earlier_fields
def converge(
    build: Model | Callable[[Any], Model],
    z: float,
    levels: Iterable[Any] | int = 3,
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
    build : Model or callable
        A model, which is then posed on finer levels with halved steps. Or else ``build(level)`` returns a model.
    z : float
        The level of the observable.
    levels : int or iterable
        For a model, their count. Or else whatever `build` takes, from coarse to fine.
        Three show the order; with two, it is taken to be 2.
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
        If an argument is wrong, `build` returns no model, or the model has no finer level.
    ConvergenceError, DegenerateInstantonError
        If one of the first two levels has no isolated instanton.
    """
    spacings: list[float] = []
    if isinstance(build, Model):
        levels = range(checks.whole_number("levels", levels, least=2, most=limits.REFINEMENTS))
        build = _own_levels(build, spacings)
    checks.instance("build", build, Callable, "a model, or a function that returns one for each level")
    checks.instance("levels", levels, Iterable, "a list, such as [8, 16, 32]")
    levels = list(islice(cast(Iterable, levels), limits.REFINEMENTS + 1))
    z = checks.finite_number("z", z)
    if not 2 <= len(levels) <= limits.REFINEMENTS:
        raise ModelError(f"`levels` must have at least 2 entries, and has a limit of {limits.REFINEMENTS}.")
    settings_from({"tail": tail, **options})
    estimates: list[Estimate] = []
    resolutions = []
    for index, level in enumerate(levels):
        report(f"level {level!r}")
        folder = None if output is None else checks.file_path("output", output) / f"level-{index}"
        try:
            model = build(level)
            require_model(model, f"build({level!r})")
            with cautious_compiler() if spacings and index else nullcontext():
                estimates.append(
                    _from_last(partial(estimate, model, z, tail=tail, output=folder, **options), estimates)
                )
        except (ConvergenceError, DegenerateInstantonError, NoLevel) as error:
            if index < 2:
                raise
            warn_accuracy(f"The level {level!r} failed, so the result is of those before it. {error}")
            break
        resolutions.append({"spacing": 1 / spacings[-1]} if spacings else discretisation_of(model).resolution())
        budget_of(model).release_memory()
    result = Convergence(estimates, resolutions)
    if doubts := result.doubts():
        warn_accuracy(f"The extrapolation is unreliable, as {' and '.join(doubts)}: refine further, and evenly.")
    return result


def _own_levels(first: Model, spacings: list[float]) -> Callable[[int], Model]:
    """It is called with 0, 1, 2 and so on, and notes each level's spacing."""
    require_model(first, "build")
    models = [first]

    def plans(model: Model) -> list[Level]:
        with model.session():
            return [SOURCES[source](model) for source in sources_of(model)]

    def refined(model: Model) -> tuple[Model, float]:
        refinement = min(each.refinement for each in plans(model))
        for source in sources_of(model):
            with model.session():
                model = built(SOURCES[source](model), model)
        return model, refinement

    def build(level: int) -> Model:
        if level:
            try:
                model, refinement = refined(models.pop())
            except NoLevel as obstacle:
                raise NoLevel(f"The model has no finer level, as {obstacle}: {remedy}.") from None
            models.append(model)
        spacings.append(spacings[-1] / refinement if level else 1.0)
        return models[-1]

    remedy = "pass a function that builds each level"
    try:
        if not plans(first):
            raise ModelError(
                "The model has neither a mesh nor time steps, so there is nothing to refine: use ldt.estimate."
            )
    except NoLevel as obstacle:
        raise ModelError(f"The model has no finer level, as {obstacle}: {remedy}.") from None
    return build


def _from_last(run: Callable[..., Estimate], earlier: list[Estimate]) -> Estimate:
    try:
        return run(guess=earlier[-1] if earlier else None)
    except UnfitGuess:
        report("the last level's noise does not carry over, so this one starts from zero")
        return run()
