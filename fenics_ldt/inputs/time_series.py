"""Measured or tabulated loads."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, warn_accuracy
from ..fem.forms import Parameter, is_uniform, name_of, series_in
from ..fem.internals import owned_values
from ..fem.series import Series
from ..fem.validation import require_time
from ..support import checks, limits
from ..support.parallel import on_any_rank


def TimeSeries(time: Parameter, times: ArrayLike, values: ArrayLike | Sequence[fd.Function]) -> Parameter:
    """Records that are interpolated linearly in time, for use in forms, `bcs`, a noise's `sigma` or an `SDE`.

    Forms hold one Constant or Function, which a model sets whenever it sets `time`. So neither compiling nor assembling
    depends on the count of records. Outside a model it keeps the value for `time` as it was at the start.

    Parameters
    ----------
    time : firedrake.Constant
        The model's `time`.
    times : array_like
        Increasing. Beyond them the first and the last record hold, and a model that goes there warns.
    values : array_like or list of firedrake.Function
        A number, an array or a Function for each time. They are copied.

    Returns
    -------
    firedrake.Constant or firedrake.Function
        Of the records' shape or space.

    Raises
    ------
    ModelError
        If the times do not increase, or the values do not match them or each other.

    Examples
    --------
    >>> ambient = ldt.TimeSeries(t, [0, 600, 1200], [290, 305, 295])
    """
    checks.instance("time", time, fd.Constant | fd.Function, "the Constant that the model takes as `time`")
    require_time(time)
    checks.require_length("times", times, limits.STEPS + 1)
    grid = checks.time_grid(times)
    if isinstance(values, list | tuple) and any(isinstance(x, fd.Function) and not is_uniform(x) for x in values):
        holder, table = _fields(values)
    else:
        table = np.atleast_1d(checks.finite_array("values", values))
        holder = fd.Constant(np.zeros(table.shape[1:]))
    if len(table) != len(grid):
        raise ModelError(f"`values` has {len(table)} records for {len(grid)} `times`: pass one for each.")
    return Series(holder, time, grid, table.reshape(len(grid), table[0].size)).holder


def _fields(values: Sequence[fd.Function]) -> tuple[fd.Function, np.ndarray]:
    if not all(isinstance(x, fd.Function) and x.function_space() == values[0].function_space() for x in values):
        raise ModelError("`values` must all be Functions on one space, or all numbers: interpolate them.")
    table = np.array(list(map(owned_values, values)))
    if on_any_rank(values[0].comm, not np.isfinite(table).all()):
        raise ModelError("`values` holds NaN or infinity: pass finite numbers.")
    return fd.Function(values[0].function_space(), name=values[0].name()), table


def clock_of(time: Parameter | None, expressions: object) -> Parameter | None:
    """A model's time: the given one, or else that of its series."""
    for series in series_in(expressions):
        time = series.time if time is None else time
        if series.time is not time:
            raise ModelError(
                f"A TimeSeries follows '{name_of(series.time)}', which is not the model's `time`: pass that."
            )
    return time


def warn_beyond_records(all_series: Sequence[Series], times: np.ndarray) -> None:
    slack = 1e-9 * (times[-1] - times[0])  # Two grids that end alike may differ by rounding.
    for first, last in (series.times[[0, -1]] for series in all_series):
        if times[0] < first - slack or times[-1] > last + slack:
            warn_accuracy(
                f"A TimeSeries has records from t = {first:g} to {last:g}, but the model runs from {times[0]:g} to "
                f"{times[-1]:g}. The nearest record holds there: add records to say what you mean."
            )
