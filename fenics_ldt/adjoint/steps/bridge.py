"""The part of the Hessian's trace that lies in the noise within the steps.

A force that is constant over a step leaves out the Brownian bridge. A stage at the share theta of the step thus has
theta^2 of the step's variance, where the mean over the step is 1/2. That error of the trace is the only one of first
order under additive noise. With W_i the curvature at stage i, the rest is

    sum over steps and stages of (1/2 - theta_i^2) tr(b^T W_i b),    b = sqrt(h) K_1^-1 N.

K_1^-1 damps stiff modes, which forget the bridge within the step, so it never overshoots for them.
"""

from typing import TYPE_CHECKING

import numpy as np

from ...support import hashing
from ...support.parallel import on_any_rank
from .linear import LinearStepper

if TYPE_CHECKING:
    from .trajectory import Trajectory

_MOST_EXACT_MODES, _PROBES = 12, 8
_STREAM = 19


def bridge_trace(trajectory: "Trajectory", is_white: np.ndarray) -> float:
    """Of the entries that are white in time. It is exact for a few, and else each step has a few random probes.

    A nonlinear mass has a curvature that cancels between steps, so the formula does not hold for it.
    """
    equation = trajectory.equation
    comm, keys = equation.workspace.comm, equation.forcing.keys
    terms = filter(None, [equation.implicit.drift, equation.explicit])
    is_curved = equation.running or any(term.curvature for term in terms)
    is_additive = not (equation.is_multiplicative or (equation.mass_term and equation.mass_term.curvature))
    if not (is_curved and is_additive and on_any_rank(comm, is_white.any())):
        return 0.0
    count, first = comm.allreduce(len(keys)), comm.exscan(len(keys)) or 0
    width = count if count <= _MOST_EXACT_MODES else _PROBES
    stepper, response = LinearStepper(equation, width), equation.workspace.columns(width)
    shares, total = [0.0, *(stage.time for stage in equation.scheme.stages)], 0.0
    for index, step in trajectory.curved_backwards():
        if width == count:
            stepper.set_load(step, is_white[:, None] * np.eye(len(keys), count, first))
        else:
            signs = np.sign(hashing.uniform(_STREAM, index, keys[:, None], np.arange(width)) - 0.5)
            stepper.set_load(step, is_white[:, None] * signs / np.sqrt(width))
        stepper.solve(step, 1, False, stepper.load, response)
        sources = stepper.curvature_sources(step, [response] * len(shares))
        for stage in stepper.curved_stages(step):
            total += step.size * (0.5 - shares[stage] ** 2) * np.vdot(response.array.T, sources[stage].array.T)
    return comm.allreduce(float(total))
