"""Figures. Each function draws on the Axes `ax`, or on a new one, and returns it.

Under MPI, call them on every rank: each rank gets the whole figure.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..errors import ModelError
from ..fem.forms import components
from ..fem.internals import owned_values, set_owned_values
from ..fem.spaces import mesh_of
from ..laplace import formulas
from ..laplace.spreads import TYPICAL_INDEX
from ..results.estimate import Estimate, require_estimate
from ..results.solution import Solution
from ..results.transition import Transition
from ..sampling.result import SampledProbability
from ..support import checks

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("fenics_ldt.plot needs matplotlib: pip install matplotlib") from error

from ..results.probability import Probability
from ..seam.abilities import OnMesh, States, Tangents, require
from . import meshes

Component: TypeAlias = int | Callable[[Expr], Expr]
Sampled: TypeAlias = SampledProbability | Probability
View: TypeAlias = tuple[float, float]

_VIEW = (25.0, -55.0)  # Elevation and azimuth, from which three faces of a box show.
_MARKED_SHARE = 0.02  # Of P. Lesser hot spots would clutter the figure.
_PATH_TIMES = 201  # Enough for a smooth curve.
_TUBE_TIMES = 41  # Fewer, as each takes sweeps of its own.


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def tail(
    estimates: Iterable[Estimate | None],
    eps: float = 1.0,
    samples: Sampled | Iterable[Sampled] = (),
    *,
    method: str = "laplace",
    ax: Axes | None = None,
) -> Axes:
    """The tail probability against z, over the intervals of any sampled probabilities.

    Parameters
    ----------
    estimates : Sweep or list of Estimate
        The points of the curve.
    eps : float
        The strength of the noise.
    samples : Probability, SampledProbability or list of them
        To compare with.
    method : str
        The formula, as for `Estimate.probability`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    eps = checks.positive_number("eps", eps)
    method = checks.one_of("method", method, formulas.METHODS)
    found = sorted(filter(None, [estimates] if isinstance(estimates, Estimate) else estimates), key=lambda each: each.z)
    samples = sorted([samples] if isinstance(samples, Sampled) else samples, key=lambda each: each.z)
    ax = _axes(ax)
    logs = [
        formulas.bounded(formulas.total_log_probability(each.minima, eps, method), each.is_complement) for each in found
    ]
    (line,) = ax.semilogy([each.z for each in found], np.exp(logs), label=rf"$\varepsilon$ = {eps:g}")
    if samples:
        low, high = np.array([each.interval for each in samples]).T
        label = None if ax.collections else f"sampling, {samples[0].confidence:.0%} intervals"
        ax.vlines([each.z for each in samples], low, high, color=line.get_color(), linewidth=5, alpha=0.4, label=label)
        ax.plot(
            [each.z for each in samples], [each.probability or np.nan for each in samples], "_", color=line.get_color()
        )
    ax.set(xlabel="threshold $z$", ylabel="tail probability")
    ax.legend()
    return ax


def spectrum(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues' moduli, with the running product of 1 - mu on a second axis.

    Parameters
    ----------
    estimate : Estimate
        It needs no model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    require_estimate(estimate)
    ax = _axes(ax)
    values = estimate.eigenvalues
    order = np.arange(1, len(values) + 1)
    for chosen, marker, label in ((values > 0, "o", r"$\mu_i > 0$"), (values < 0, "x", r"$\mu_i < 0$")):
        ax.loglog(order[chosen], np.abs(values[chosen]), marker, markersize=5, label=label)
    ax.set(xlabel="index $i$", ylabel=r"$|\mu_i|$")
    running = ax.twinx()
    running.plot(order, np.cumprod(1 - values), color="0.4", label="running product")
    running.axhline(estimate.determinant, color="0.4", linestyle=":", label="with the rest")
    running.set_ylabel(r"$\det(\mathrm{Id} - A)$")
    ax.legend(handles=[*ax.lines, *running.lines], loc="center right")
    return ax


def interval(answer: Probability, *, ax: Axes | None = None) -> Axes:
    """How the probability and its 95 % interval settled with the solves, beside the estimate's formula.

    Parameters
    ----------
    answer : Probability
        It needs no model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    checks.instance("answer", answer, Probability, "the result of ldt.probability")
    rows = answer.history[np.isfinite(answer.history).all(axis=1)]
    if not len(rows):
        raise ModelError("No sample reached z, so there is nothing to draw: print the result for its bound.")
    solves = rows[:, 0]
    logs = rows[:, 1:] / np.log(10)
    # In units of a power of ten, so that nothing underflows.
    power = int(np.floor(logs[-1, 0]))
    value, low, high = 10 ** (logs - power).clip(max=100).T
    ax = _axes(ax)
    ax.errorbar(solves, value, [value - low, high - value], fmt="o-", markersize=3, ecolor="0.7", label=answer.method)
    highest = min(high.max(), 3 * high[-1])
    if estimate := answer.estimate:
        logarithm = formulas.total_log_probability(estimate.minima, answer.eps)
        formula = 10 ** min(formulas.bounded(logarithm, estimate.is_complement) / np.log(10) - power, 100)
        ax.axhline(formula, color="C1", linestyle="--", label="Laplace's formula")
        highest = max(highest, formula)
    ax.set(xlabel="forward solves", ylabel=f"probability / $10^{{{power}}}$", ylim=(0, 1.1 * highest))
    ax.legend()
    return ax


def history(estimate: Estimate, eps: float = 1.0, *, method: str = "laplace", ax: Axes | None = None) -> Axes:
    """For a `MaxInTime`, the probability that z has been crossed, against time.

    Parameters
    ----------
    estimate : Estimate
        It needs no model.
    eps : float
        The strength of the noise.
    method : str
        The formula, as for `Estimate.probability`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    require_estimate(estimate)
    probabilities = estimate.probability_by(None, eps, method)
    ax = _axes(ax)
    is_shown = probabilities > 1e-6 * probabilities[-1]
    ax.semilogy(estimate.times[is_shown], probabilities[is_shown], label=rf"$\varepsilon$ = {eps:g}")
    ax.set(xlabel="time $t$", ylabel="probability of a crossing by $t$", xlim=estimate.times[[0, -1]])
    ax.legend()
    return ax


def _scalar(expression: Expr, component: Component) -> Expr:
    if callable(component):
        expression = component(expression)
        if not isinstance(expression, Expr) or expression.ufl_shape:
            raise ModelError("`component` must return a UFL scalar, as lambda u: sqrt(inner(u, u)) does.")
        return expression
    entries = components(expression)
    return entries[checks.whole_number("component", component, least=0, most=len(entries) - 1)]


def _corners(functions: Sequence[fd.Function], component: Component) -> meshes.Corners:
    source = fd.Function(functions[0].function_space())
    sampling = meshes.Sampling(mesh_of(source.function_space()))
    scalar = _scalar(source, component)
    values = []
    for function in functions:
        set_owned_values(source, owned_values(function))
        values.append(sampling.values(scalar))
    return sampling.corners(values)


def _draw(ax: Axes, corners: meshes.Corners, label: str, view: View = _VIEW, cut: ArrayLike | None = None) -> Axes:
    if corners.mesh.geometric_dimension == 1:
        along, (values,) = corners.along_line()
        ax.plot(along, values)
        ax.set(xlabel="$x$", ylabel=label)
        return ax
    point = None if cut is None else checks.finite_vector("cut", cut)
    if len(checks.finite_vector("view", view)) != 2 or (point is not None and len(point) != 3):
        raise ModelError("`view` must be two angles in degrees, and `cut` a point with three coordinates.")
    meshes.draw(ax, corners, label, view, point)
    return ax


def field(
    function: fd.Function,
    *,
    component: Component = 0,
    view: View = _VIEW,
    cut: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Any Function in 1D, 2D or 3D, such as a field of a `design_point` or of a `Design`.

    Parameters
    ----------
    function : firedrake.Function
        Scalar, vector or mixed.
    component : int or callable
        Its entry, counted through all fields; or a function that makes a UFL scalar of it, such as a stress.
    view : pair of floats
        In 3D, the elevation and the azimuth in degrees.
    cut : array_like, optional
        In 3D, a point. The cells between it and the viewer are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    checks.instance("function", function, fd.Function, "a Function")
    return _draw(_axes(ax), _corners([function], component), function.name(), view, cut)


def _draw_path(ax: Axes, times: np.ndarray, path: Any, component: Component, label: str) -> Axes:
    if isinstance(path, np.ndarray):
        ax.plot(times, path, label=[f"$x_{{{index}}}$" for index in range(path.shape[1])])
        ax.set(xlabel="time $t$", ylabel=label)
        ax.legend()
        return ax
    along, values = _corners(path, component).along_line()
    ax.figure.colorbar(ax.pcolormesh(along, times, values, shading="gouraud"), ax=ax, label=label)
    ax.set(xlabel="$x$", ylabel="time $t$")
    return ax


def instanton(
    estimate: Estimate,
    *,
    t: float | None = None,
    component: Component = 0,
    view: View = _VIEW,
    cut: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The likeliest way to z: an SDE's components against time, a 1D field in space and time, or any other field at
    one time. The hot spots of a `MaxInSpace` are marked, also where the part hides them.

    Parameters
    ----------
    estimate : Estimate or Solution
        Of an SDE, an SPDE or a RandomPDE. For a TapedModel, its first field among the controls is drawn.
    t : float, optional
        For a field in 2D or 3D. The default is the time at which it reaches z.
    component : int or callable
        As for `field`.
    view : pair of floats
        In 3D, the elevation and the azimuth in degrees.
    cut : array_like, optional
        In 3D, a point. The cells between it and the viewer are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    checks.instance("estimate", estimate, Solution, "the result of ldt.estimate or ldt.find_instanton")
    model = estimate.model_for("plot.instanton")
    mesh = model.ability(OnMesh)
    steps = model.ability(States)
    if not (mesh or steps):
        fields = list(estimate.input_fields().values())
        if not fields:
            raise ModelError("The inputs are all numbers, so there is nothing to draw: print `design_point`.")
        return field(fields[0], component=component, view=view, cut=cut, ax=ax)
    dimension = mesh_of(mesh.space).geometric_dimension if mesh else 0
    if steps and dimension < 2:
        times = steps.grid.some_times(_PATH_TIMES)
        return _draw_path(_axes(ax), times, estimate.path(times), component, "instanton")
    state: fd.Function = estimate.state(t)
    is_named = not (state.name().startswith("function_") or state.ufl_shape or callable(component))
    ax = _draw(_axes(ax), _corners([state], component), state.name() if is_named else "instanton", view, cut)
    spots = estimate.places(2 * estimate.rate / TYPICAL_INDEX**2) if isinstance(estimate, Estimate) else []
    if dimension > 1 and (points := [each.point for each in spots if each.share > _MARKED_SHARE]):
        seen = points @ meshes.camera(view)[:2].T if dimension == 3 else np.array(points)
        ax.plot(*seen.T, "o", color="black", markerfacecolor="none", markersize=9, label="hot spots")
        ax.legend(loc="upper right")
    return ax


def tube(
    estimate: Estimate,
    eps: float = 1.0,
    *,
    t: float | None = None,
    component: int = 0,
    view: View = _VIEW,
    cut: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The instanton within two standard deviations or, for a field in 2D or 3D, the standard deviation.

    Parameters
    ----------
    estimate : Estimate
        Of an SDE or an SPDE.
    eps : float
        The strength of the noise.
    t : float, optional
        For a field. The default is the time at which it reaches z.
    component : int
        Of a vector or mixed field, counted through all fields.
    view : pair of floats
        In 3D, the elevation and the azimuth in degrees.
    cut : array_like, optional
        In 3D, a point. The cells between it and the viewer are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    require_estimate(estimate)
    model = estimate.model_for("plot.tube")
    grid = require(model, Tangents, "plot.tube").grid
    eps = checks.positive_number("eps", eps)
    component = checks.whole_number("component", component, least=0)
    ax = _axes(ax)
    if model.ability(OnMesh):
        t = estimate.event_time(grid) if t is None else t
        corners = _corners([estimate.variance(t)], component)
        if corners.mesh.geometric_dimension > 1:
            corners.values = np.sqrt(eps * corners.values.clip(0))
            return _draw(ax, corners, "standard deviation", view, cut)
        (along, variances) = corners.along_line()
        centres = _corners([estimate.state(t)], component).along_line()[1]
        labels = [f"$t$ = {t:g}"]
        axis = "$x$"
    else:
        along = grid.some_times(_TUBE_TIMES)
        centres = np.transpose(estimate.path(along))
        variances = np.array([estimate.variance(each) for each in along]).T
        labels = [f"$x_{{{index}}}$" for index in range(len(centres))]
        axis = "time $t$"
    for centre, variance, label in zip(centres, variances, labels, strict=True):
        (line,) = ax.plot(along, centre, label=label)
        width = 2 * np.sqrt(eps * variance.clip(0))
        ax.fill_between(along, centre - width, centre + width, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=axis, ylabel="instanton and two standard deviations")
    ax.legend()
    return ax


def transition(result: Transition, *, component: Component = 0, ax: Axes | None = None) -> Axes:
    """The path of a switch against time, with the saddle at t = 0. Of a field in 2D or 3D, the saddle.

    Parameters
    ----------
    result : Transition
        From `ldt.transition`.
    component : int or callable
        As for `field`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    checks.instance("result", result, Transition, "the result of ldt.transition")
    if isinstance(result.saddle, fd.Function) and mesh_of(result.saddle.function_space()).geometric_dimension > 1:
        return field(result.saddle, component=component, ax=ax)
    return _draw_path(_axes(ax), result.times, result.path, component, "likeliest switch")
