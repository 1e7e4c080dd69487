"""The one loop over starts and their stationary points: keep the minima, and leave each saddle on both sides."""

from collections import deque
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError
from ..laplace.minimum import Instanton, Minimum, Spread
from ..laplace.settings import Settings
from ..prefactor.determinant import DEGENERATE, Determinant

MOST_SEARCHES = 64
"""In a row. Reaching it is reported."""
_PUSH = 0.3  # Of |eta|, off a saddle. From much nearer, Newton's method would fall back to it.
_SAME_POINT = 1e-3  # Of |eta|. Two stationary points this near have an eigenvalue at 1 between them.


class WindingSettings(Settings):
    """For instantons in a winding valley, as `homotopy` describes it.

    Its shear pairs a large eigenvalue 1 - mu with one about as small. That is no symmetry, and drops out of the
    determinant. So the distance of mu from 1 is judged by the pair's product.
    """


def softness_scale(settings: Settings, values: np.ndarray) -> float:
    """The unit in which the top one of these eigenvalues is near 1."""
    return 1 / (1 - values.min(initial=0.0)) if isinstance(settings, WindingSettings) else 1.0


class StationaryPoints:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._apart = float(np.clip(20 * settings.tolerance, _SAME_POINT, _PUSH / 2))
        self.pending: deque[tuple[str, PETSc.Vec]] = deque()
        """Starts, each with its name in a restart folder."""
        self.seen: list[Instanton] = []
        self.minima: list[Minimum] = []
        self.degenerate: list[tuple[float, float]] = []
        """The rate and the top eigenvalue of those that are not isolated."""
        self.failures: list[ConvergenceError] = []
        """Of the starts that may have led to a missing instanton."""

    def follow(self, attempt: Callable[[str, PETSc.Vec], None]) -> None:
        """Give `attempt` each pending start, and those that `examine` adds."""
        for _ in range(MOST_SEARCHES):
            if not self.pending:
                return
            attempt(*self.pending.popleft())
        if self.pending:
            self.give_up()

    def give_up(self) -> None:
        self.failures.append(ConvergenceError(f"It ended at {len(self.minima)} instantons, with more to try."))
        self.pending.clear()

    def is_known(self, noise: PETSc.Vec) -> bool:
        return any((noise - known.noise).norm() < self._apart * noise.norm() for known in self.seen)

    def examine(
        self, name: str, instanton: Instanton, determinant: Determinant, spread: Spread | None = None
    ) -> Minimum | None:
        """The second-order test, by the top eigenvalue of A. It returns the minimum, if this is one."""
        top = determinant.top()
        margin = DEGENERATE * softness_scale(self._settings, determinant.spectrum.values)
        if top < 1 - margin:
            self.minima.append(Minimum(instanton, determinant.finish(), spread))
            return self.minima[-1]
        if top <= 1 + margin:
            self.degenerate.append((instanton.rate, top))
            return None
        noise = instanton.noise
        for index, (value, vector) in enumerate(determinant.spectrum.pairs()):
            for side, sign in (("p", 1.0), ("m", -1.0)) if value > 1 else ():
                self.pending.append((f"{name}{side}{index}", noise + sign * _PUSH * noise.norm() * vector))
        return None
