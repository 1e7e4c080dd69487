"""Figures. Each function draws on the Axes `ax`, or on a new one, and returns it.

Under MPI, call them on every rank: each rank gets the whole figure.
"""

from collections.abc import Iterable

import firedrake as fd
import numpy as np

from .analysis.result import Estimate, require_estimate
from .errors import ModelError
from .fem.spaces import lagrange, mesh_of
from .laplace import formulas
from .models.dynamic import DynamicModel
from .models.field_model import FieldModel
from .sampling.result import SampledProbability
from .support import checks
from .support.parallel import joined

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("fenics_ldt.plot needs matplotlib: pip install matplotlib") from error

_PATH_TIMES = 201
_TUBE_TIMES = 41


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def tail(
    estimates: Iterable[Estimate | None],
    eps: float = 1.0,
    samples: SampledProbability | Iterable[SampledProbability] = (),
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
    samples : SampledProbability or list of them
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
    eps, method = checks.positive_number("eps", eps), checks.one_of("method", method, formulas.METHODS)
    found = sorted(filter(None, [estimates] if isinstance(estimates, Estimate) else estimates), key=lambda each: each.z)
    samples = sorted([samples] if isinstance(samples, SampledProbability) else samples, key=lambda each: each.z)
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
    ax, values = _axes(ax), estimate.eigenvalues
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


def _corner_values(model: FieldModel, functions: list[fd.Function], component: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions (point, axis) and values (function, point), at equispaced points of every cell."""
    mesh = mesh_of(model.space)
    if mesh.geometric_dimension > 2:
        raise ModelError("A 3D state cannot be drawn here: use estimate.write_paraview.")
    degree, x = (3 if mesh.geometric_dimension == 1 else 1), fd.SpatialCoordinate(mesh)
    target = fd.Function(lagrange(mesh, "DG", degree, variant="equispaced"))
    source = fd.Function(functions[0].function_space())
    scalar = source[np.unravel_index(component, source.ufl_shape)[0].item()] if source.ufl_shape else source
    with model.session():
        positions = np.column_stack([target.interpolate(axis).dat.data_ro.copy() for axis in x])
        values = []
        for function in functions:
            source.assign(function)
            values.append(target.interpolate(scalar).dat.data_ro.copy())
    positions, table = joined(model.comm, positions), joined(model.comm, np.array(values), axis=1)
    order = np.argsort(positions[:, 0], kind="stable") if len(x) == 1 else slice(None)
    return positions[order], table[:, order]


def _draw_field(ax: Axes, positions: np.ndarray, values: np.ndarray, corners: int, label: str) -> Axes:
    cells = np.arange(len(positions)).reshape(-1, corners)
    triangles = cells if corners == 3 else np.vstack([cells[:, :3], cells[:, 1:]])
    colours = ax.tripcolor(*positions.T, triangles, values, shading="gouraud")
    ax.figure.colorbar(colours, ax=ax, label=label)
    ax.set(xlabel="$x$", ylabel="$y$", aspect="equal")
    return ax


def instanton(estimate: Estimate, *, t: float | None = None, component: int = 0, ax: Axes | None = None) -> Axes:
    """An SDE's components against time, a 1D field in space and time, or a 2D field at one time.

    Parameters
    ----------
    estimate : Estimate
        Of an SDE, or an SPDE in 1D or 2D.
    t : float, optional
        For a field. The default is the final time.
    component : int
        Of a vector or mixed field.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    require_estimate(estimate)
    model: DynamicModel = estimate.model_for("plot.instanton", DynamicModel)
    ax, times = _axes(ax), model.some_times(_PATH_TIMES)
    if not isinstance(model, FieldModel):
        ax.plot(times, estimate.path(times), label=[f"$x_{{{index}}}$" for index in range(model.state_size)])
        ax.set(xlabel="time $t$", ylabel="instanton")
        ax.legend()
        return ax
    mesh = mesh_of(model.space)
    if mesh.geometric_dimension > 1:
        positions, (values,) = _corner_values(model, [estimate.state(times[-1] if t is None else t)], component)
        return _draw_field(ax, positions, values, mesh.ufl_cell().num_vertices, "instanton")
    positions, values = _corner_values(model, list(estimate.path(times)), component)
    ax.figure.colorbar(ax.pcolormesh(positions[:, 0], times, values, shading="gouraud"), ax=ax, label="instanton")
    ax.set(xlabel="$x$", ylabel="time $t$")
    return ax


def tube(
    estimate: Estimate, eps: float = 1.0, *, t: float | None = None, component: int = 0, ax: Axes | None = None
) -> Axes:
    """The instanton within two standard deviations or, for a 2D field, the standard deviation.

    Parameters
    ----------
    estimate : Estimate
        Of an SDE, or an SPDE in 1D or 2D.
    eps : float
        The strength of the noise.
    t : float, optional
        For a field. The default is the final time.
    component : int
        Of a vector or mixed field.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    require_estimate(estimate)
    model: DynamicModel = estimate.model_for("plot.tube", DynamicModel)
    eps, ax = checks.positive_number("eps", eps), _axes(ax)
    if isinstance(model, FieldModel):
        t = model.times[-1] if t is None else t
        positions, variances = _corner_values(model, [estimate.variance(t)], component)
        if positions.shape[1] == 2:
            corners = mesh_of(model.space).ufl_cell().num_vertices
            return _draw_field(ax, positions, np.sqrt(eps * variances[0].clip(0)), corners, "standard deviation")
        along, centres = positions[:, 0], _corner_values(model, [estimate.state(t)], component)[1]
        labels, axis = [f"$t$ = {t:g}"], "$x$"
    else:
        along = model.some_times(_TUBE_TIMES)
        centres, variances = np.transpose(estimate.path(along)), np.array([estimate.variance(each) for each in along]).T
        labels, axis = [f"$x_{{{index}}}$" for index in range(len(centres))], "time $t$"
    for centre, variance, label in zip(centres, variances, labels, strict=True):
        (line,), width = ax.plot(along, centre, label=label), 2 * np.sqrt(eps * variance.clip(0))
        ax.fill_between(along, centre - width, centre + width, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=axis, ylabel="instanton and two standard deviations")
    ax.legend()
    return ax
