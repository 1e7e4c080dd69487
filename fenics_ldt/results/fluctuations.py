"""The fluctuations around an estimate's dominant instanton, given the event."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import sqrt

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ModelError, warn_accuracy
from ..fem.pointwise import sum_of_squares
from ..laplace.minimum import Minimum
from ..laplace.settings import Settings
from ..prefactor.tube import Conditioning, Tube
from ..seam.abilities import OnMesh, Tangents, require
from ..seam.time_grid import Instant, Paths, State
from ..support import checks, streams
from .covariance import Covariance
from .solution import Solution

_ROUGH = 0.05  # Of a variance. Less would not show in a figure.


class Fluctuations(Solution):
    """The part of `Estimate` that describes the transition tube."""

    minima: list[Minimum]
    settings: Settings
    eigenvalues: np.ndarray
    _conditioning: Conditioning | None = None

    def _steps(self, request: str) -> Tangents:
        return require(self.model_for(request), Tangents, request)

    @contextmanager
    def _tube(self, instants: list[Instant], request: str = "covariance") -> Iterator[Tube]:
        with self.at_instanton(request) as point:
            if self._conditioning is None:
                may_add = self.settings.eigenvalues is None
                self._conditioning = Conditioning(point, self.minima[0], self.settings.seed, may_add)
            yield Tube(self._until(point, self._steps(request).grid, instants), self._conditioning)

    def fluctuation(self, index: int, t: float) -> State:
        """The change of the state along one eigenvector of A.

        Parameters
        ----------
        index : int
            The place in `eigenvalues`.
        t : float
            A time within the model's grid. Between its times, states are interpolated linearly.

        Returns
        -------
        numpy.ndarray or firedrake.Function
            For an SDE and an SPDE.
        """
        if checks.whole_number("index", index, least=0) >= len(self.eigenvalues):
            raise ModelError(f"`index` is {index}, but only {len(self.eigenvalues)} eigenvalues are known.")
        steps = self._steps("fluctuation")
        instants = [steps.grid.instant(t)]
        with self.at_instanton("fluctuation") as point:
            vector = self.minima[0].curvature.vectors[int(index)]
            return steps.present_state(steps.tangent(self._until(point, steps.grid, instants), instants, vector)[0])

    def covariance(self, t: float, s: float | None = None, *, rank: int | None = None) -> np.ndarray | Covariance:
        """Cov(state(t), state(s)) / eps, given the event.

        Parameters
        ----------
        t, s : float
            Times within the model's grid. `s` defaults to `t`.
        rank : int, optional
            Of an SPDE's low-rank `factors`. By default it grows until they hold nearly all the variance.

        Returns
        -------
        numpy.ndarray or Covariance
            A matrix for an SDE, and an operator for an SPDE.
        """
        steps = self._steps("covariance")
        first = steps.grid.instant(t)
        second = steps.grid.instant(t if s is None else s, "s")
        if mesh := self.model_for("covariance").ability(OnMesh):
            rank = None if rank is None else checks.whole_number("rank", rank)
            return Covariance(steps, mesh.space, partial(self._tube, [first, second]), first, second, rank)
        with self._tube([first, second]) as tube:
            return np.column_stack([tube.response(unit, first, second) for unit in np.eye(steps.state_size)])

    def variance(self, t: float) -> State:
        """The diagonal of ``covariance(t)``: the width of the tube around the instanton, squared and over eps.

        Parameters
        ----------
        t : float
            A time within the model's grid. Between its times, states are interpolated linearly.

        Returns
        -------
        numpy.ndarray or firedrake.Function
            A Function has its estimated relative error as the attribute `error`.
        """
        steps = self._steps("variance")
        if not (mesh := self.model_for("variance").ability(OnMesh)):
            return np.diagonal(np.asarray(self.covariance(t))).copy()
        with self._tube([steps.grid.instant(t)], "variance") as tube:
            modes = tube.modes(steps.grid.instant(t), None)
            variance = sum_of_squares(mesh.space, [steps.present_state(each) for each in modes.states + modes.draws])
        variance.error = modes.sampling_error + tube.condition.error
        if modes.sampling_error > _ROUGH:
            warn_accuracy(f"{modes.missing:.0%} of this variance lies in fine modes and is sampled, so it is rough.")
        return variance

    def modes(self, t: float | None = None, count: int = 4) -> tuple[np.ndarray, list[State]]:
        """The leading eigenpairs of ``covariance(t)``.

        Parameters
        ----------
        t : float, optional
            The default is that at which the instanton reaches z.
        count : int
            How many. Those without variance are left out.

        Returns
        -------
        variances : numpy.ndarray
            Falling.
        shapes : list of numpy.ndarray or firedrake.Function
            Orthonormal in L2.
        """
        steps = self._steps("modes")
        instant = steps.grid.instant(self.event_time(steps.grid) if t is None else t)
        with self._tube([instant], "modes") as tube:
            modes = tube.modes(instant, checks.whole_number("count", count))
            kept = modes.variances > 1e-12 * modes.variances.max()
            shapes = [state / sqrt(size) for state, size in zip(modes.states, modes.variances[kept], strict=False)]
            return modes.variances[kept], [steps.present_state(shape) for shape in shapes]

    def draw_paths(self, eps: float = 1.0, count: int = 1, seed: int = 0, times: ArrayLike | None = None) -> Paths:
        """Gaussian paths around the instanton, given the event.

        Parameters
        ----------
        eps : float
            The strength of the noise.
        count : int
            How many paths.
        seed : int
            Of the random numbers.
        times : array_like, optional
            The default is the model's grid.

        Returns
        -------
        numpy.ndarray or list of lists of firedrake.Function
            Indexed by path and time.
        """
        spread = sqrt(checks.positive_number("eps", eps))
        seed = checks.whole_number("seed", seed, least=0)
        steps = self._steps("draw_paths")
        with self._tube(instants := steps.grid.instants(times), "draw_paths") as tube:
            steps.require_room_for_paths(checks.whole_number("count", count), len(instants), "count")
            centre = np.array(steps.states(tube.point, instants))
            draws = (tube.draw(seed, streams.TUBE_PATHS, index) for index in range(checks.whole_number("count", count)))
            return steps.present_paths(
                [list(centre + spread * np.array(each)) for each in tube.tangents(instants, draws)]
            )
