"""The covariance of an SPDE's transition tube, as an operator."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl

from ..errors import ModelError
from ..fem.internals import owned_values
from ..fem.spaces import Space
from ..prefactor.tube import Modes, Tube
from ..seam.abilities import Tangents
from ..seam.time_grid import Instant

Probe: TypeAlias = fd.Function | fd.Cofunction | ufl.Form


class Covariance:
    """C(x, y) = Cov(u(x, t), u(y, s)) / eps, conditioned on the event.

    `apply` and `between` take one adjoint and one tangent sweep. The low-rank form
    sum_k factors[k][0](x) factors[k][1](y) is computed when first asked for.
    """

    def __init__(
        self,
        steps: Tangents,
        space: Space,
        tube: Callable[[], AbstractContextManager[Tube]],
        t: Instant,
        s: Instant,
        rank: int | None,
    ) -> None:
        self._steps = steps
        self._space = space
        self._tube = tube
        self._t = t
        self._s = s
        self._rank = rank

    def _covector(self, probe: Probe) -> np.ndarray:
        space = self._space
        if isinstance(probe, fd.Function) and probe.function_space() == space:
            return self._steps.apply_mass(owned_values(probe))
        if isinstance(probe, ufl.BaseForm) and [each.function_space() for each in probe.arguments()] == [space]:
            return owned_values(fd.assemble(probe))
        raise ModelError("The covariance acts on a Function, a Cofunction or a 1-form of the state's space.")

    def apply(self, probe: Probe) -> fd.Function:
        """int C(x, y) probe(y) dy, for a Function, a Cofunction or a 1-form."""
        with self._tube() as tube:
            return self._steps.present_state(tube.response(self._covector(probe), self._t, self._s))

    __call__ = __matmul__ = apply

    def between(self, first: Probe, second: Probe) -> float:
        """The covariance of two linear functionals: `first` at time t and `second` at time s."""
        with self._tube() as tube:
            return self._steps.pair(self._covector(first), tube.response(self._covector(second), self._t, self._s))

    @cached_property
    def _modes(self) -> Modes:
        with self._tube() as tube:
            return tube.modes(self._t, self._rank)

    @cached_property
    def factors(self) -> list[tuple[fd.Function, fd.Function]]:
        modes = self._modes
        with self._tube() as tube:
            right = [state for (state,) in tube.tangents([self._s], modes.directions)]
            return [tuple(map(self._steps.present_state, pair)) for pair in zip(modes.states, right, strict=True)]

    @property
    def variances(self) -> np.ndarray:
        """The leading eigenvalues of the covariance at time t."""
        return self._modes.variances

    @property
    def error(self) -> float:
        """The estimated share of the total variance at time t that `factors` leave out."""
        return self._modes.missing
