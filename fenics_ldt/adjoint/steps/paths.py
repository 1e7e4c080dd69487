"""Many paths at once, where each stage is one linear solve that all of them share."""

import numpy as np

from ...fem.solvers import takes_blocks
from ...support.options import Options
from ...support.parallel import summed
from ..sweeps import Tables, step_sizes
from .equation import Equation, observe
from .stepper import Step, Stepper


def shares_solves(equation: Equation, options: Options) -> bool:
    is_alike = equation.implicit.is_linear and not equation.is_multiplicative and equation.variables is None
    is_alike = is_alike and equation.mass_term is None
    return is_alike and takes_blocks(options)


def observe_paths(equation: Equation, times: np.ndarray, noise: Tables) -> np.ndarray:
    """F of each path, from tables with the path as last axis. A path that blows up spoils no other."""
    width = noise[0].shape[-1]
    stepper = Stepper(equation, width)
    step = Step(equation, width)
    start = equation.workspace.vector()
    end = equation.workspace.columns(width)
    values = np.zeros(width)
    for path, column in enumerate(end.array.T):
        equation.start([table[..., path].copy() for table in noise], float(times[0]), start)
        column[:] = start.array_r
    with np.errstate(all="ignore"):
        for time, size, step.noise in zip(times.tolist(), step_sizes(times).tolist(), noise[0], strict=False):
            end.copy(step.values[0])
            stepper.place(step, time, size)
            stepper.advance(step, end)
            values += stepper.running_part(step)
        values += observe(equation.observable, end, float(times[-1])) if equation.observable else 0.0
        # The observable may not see all of the state.
        return values + 0 * summed(equation.workspace.comm, end.array.sum(axis=0))
