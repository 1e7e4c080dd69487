"""The map x = Q(Phi(eta)) from a standard normal number to one with the quantile function Q, and its derivatives."""

from typing import Any, Protocol

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import stats

from ..errors import ModelError
from ..fem.forms import Parameter, is_uniform, terminals
from .quantiles import Tail, unchecked

FARTHEST = 37.0
"""In standard deviations. Further out, the probability is below the smallest float."""
_EDGES = np.array([0, 1, 2, 3, 4.5, 6.5, 9, 13, 18, 26, FARTHEST])
_DEGREE, _DEPTH = 14, 14
_ACCURACY, _CONSISTENT = 2e-14, 1e-7
_NODES = (1 - np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2

Jet = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A value with its first and second derivatives."""


class Marginal(Protocol):
    support: tuple[float, float]
    reach: float
    """Up to which |eta| it is the law's."""

    def __call__(self, eta: np.ndarray) -> Jet: ...


class _Normal:
    support, reach = (-np.inf, np.inf), np.inf

    def __init__(self, law: Any) -> None:
        self._mean, self._deviation = law.mean(), law.std()

    def __call__(self, eta: np.ndarray) -> Jet:
        return self._mean + self._deviation * eta, np.full(eta.shape, self._deviation), np.zeros(eta.shape)


class _Lognormal:
    reach = np.inf

    def __init__(self, law: Any) -> None:
        given = {**dict(zip(("s", "loc", "scale"), law.args, strict=False)), **law.kwds}
        self._width, self._scale = given["s"], given.get("scale", 1.0)
        self.support = given.get("loc", 0.0), np.inf

    def __call__(self, eta: np.ndarray) -> Jet:
        with np.errstate(over="ignore"):
            excess = self._scale * np.exp(self._width * eta)
            return self.support[0] + excess, self._width * excess, self._width**2 * excess


class _TailTable:
    """The tail's coordinate as a piecewise polynomial of the distance. It grows outwards as far as it is asked for.

    A law's own functions may take a millisecond for each value, and give no second derivative.
    """

    def __init__(self, tail: Tail) -> None:
        self._tail, self._spans = tail, 0
        self._pieces: list[Chebyshev] = []

    def _fit(self, start: float, end: float, is_trusted: bool) -> tuple[Chebyshev, float]:
        """With its error, in units of what is attainable."""
        nodes = start + (end - start) * _NODES
        values = (self._tail.by_formula if is_trusted else self._tail.by_quadrature)(nodes)
        if not np.isfinite(values).all():
            return Chebyshev([np.nan], (start, end)), np.inf
        piece = Chebyshev.fit(nodes, values, _DEGREE, (start, end))
        attainable = _ACCURACY * max(np.abs(values).max(), 1.0) + 10 * self._tail.resolution(values).min()
        return piece, np.abs(piece.coef[-2:]).max() / attainable

    def _refine(self, piece: Chebyshev, error: float, is_trusted: bool, depth: int = 0) -> list[Chebyshev]:
        """Halving pays where it leaves a kink in one half, or the error falls. Otherwise that is the law's own."""
        if not 1 < error < np.inf or depth == _DEPTH:
            return [piece]
        (start, end), middle = piece.domain, piece.domain.mean()
        halves = [self._fit(start, middle, is_trusted), self._fit(middle, end, is_trusted)]
        if min(each for _, each in halves) > error / 8:
            return [piece]
        return [part for half in halves for part in self._refine(*half, is_trusted, depth + 1)]

    def _is_consistent(self, piece: Chebyshev) -> bool:
        """Whether it carries the normal density to the law's, as far as rounding lets that be seen."""
        start, end = piece.domain
        distances = start + (end - start) * np.linspace(0.02, 0.98, 7)
        y, normal = piece(distances), stats.norm.logpdf(distances)
        defect = np.abs(np.log(piece.deriv()(distances)) + self._tail.log_density(y) - normal)
        blur = self._tail.resolution(y).max() * _DEGREE**2 * (1 + end / (end - start))
        return bool(np.isfinite(y).all() and (blur > 0.1 or np.median(defect) <= _CONSISTENT + 10 * blur))

    def _is_plausible(self, pieces: list[Chebyshev]) -> bool:
        """A formula that has rounded to the bound passes for consistent, but the density may know better."""
        last = pieces[-1]
        y = last(last.domain[1:])
        if self._tail.resolution(y)[0] < 1e-3 and np.isfinite(y[0]):
            return all(self._is_consistent(each) for each in pieces if np.ptp(each.domain) > 0.1)
        inner = y - np.log(1e4)  # Where x is still resolved.
        return bool(self._tail.log_density(inner)[0] > stats.norm.logsf(last.domain[1]) - 5)

    def _grow(self, distance: float) -> None:
        while self._spans < len(_EDGES) - 1 and (not self._spans or _EDGES[self._spans] < distance):
            start, end = _EDGES[self._spans : self._spans + 2]
            pieces = self._refine(*self._fit(start, end, True), True)
            is_central = end <= 3 and np.isfinite(pieces[0].coef).all()
            if not (is_central or self._is_plausible(pieces)):
                better = self._refine(*self._fit(start, end, False), False)
                pieces = better if np.isfinite(better[0].coef).all() else pieces
            self._pieces, self._spans = self._pieces + pieces, self._spans + 1
            self._table = _Piecewise(self._pieces)

    def __call__(self, distances: np.ndarray) -> Jet:
        inside = np.minimum(distances, FARTHEST)
        self._grow(inside.max(initial=0.0))
        y, slope, curvature = self._table(inside)
        beyond = distances - inside
        if self._tail.is_bounded:
            y, curvature = y + slope * beyond, np.where(beyond > 0, 0.0, curvature)
        x, dx, ddx = self._tail.value(y)
        first, second = dx * slope, dx * curvature + ddx * slope**2
        if self._tail.is_bounded:
            return x, first, second
        return x + first * beyond, first, np.where(beyond > 0, 0.0, second)


class _Piecewise:
    def __init__(self, pieces: list[Chebyshev]) -> None:
        self._starts = np.array([piece.domain[0] for piece in pieces])
        self._widths = np.array([np.ptp(piece.domain) for piece in pieces])
        jets = [[piece.deriv(order).coef for order in range(3)] for piece in pieces]
        self._coefficients = np.array([[np.pad(each, (0, _DEGREE + 1 - len(each))) for each in jet] for jet in jets])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The value and two derivatives."""
        which = np.searchsorted(self._starts, points, side="left").clip(1) - 1
        basis = np.polynomial.chebyshev.chebvander(
            2 * (points - self._starts[which]) / self._widths[which] - 1, _DEGREE
        )
        result = np.empty((3, len(points)))
        for index in np.unique(which):
            result[:, which == index] = self._coefficients[index] @ basis[which == index].T
        return result


class _Tabulated:
    reach = FARTHEST

    def __init__(self, law: Any) -> None:
        lower, upper = Tail(law, -1.0), Tail(law, 1.0)
        self.support = lower.bound, upper.bound
        self._tables = _TailTable(lower), _TailTable(upper)

    def __call__(self, eta: np.ndarray) -> Jet:
        result = np.full((3, *eta.shape), np.nan)
        with unchecked():
            for sign, side, table in zip((-1.0, 1.0), (eta < 0, eta >= 0), self._tables, strict=True):
                if side.any():
                    value, first, second = table(sign * eta[side])
                    result[:, side] = value, sign * first, second
        return result[0], result[1], result[2]


class Law:
    """A continuous law of scipy.stats for one number. Its parameters may be Constants."""

    def __init__(self, name: str, law: Any) -> None:
        if isinstance(law, stats.rv_continuous) and not law.shapes:
            law = law()
        self._name, self._law, family = name, law, getattr(law, "dist", law)
        if isinstance(family, stats.rv_discrete) or "Discrete" in str(type(law).__mro__):
            raise ModelError(
                f"{name} is discrete, so it has no most likely point to move to: estimate for each of its values and "
                "add up, or use a continuous law."
            )
        self._is_frozen = family is not law and isinstance(family, stats.rv_continuous)
        if not self._is_frozen and not all(hasattr(law, each) for each in ("icdf", "iccdf", "logpdf", "support")):
            raise ModelError(
                f"{name} must be a continuous law of scipy.stats for one number, with its parameters, such as "
                f"stats.gumbel_r(10, 2), not {type(law).__name__}. For several, use ldt.Correlated."
            )
        if not all(map(is_uniform, self.parameters())):
            raise ModelError(f"{name} has a field as a parameter: pass numbers or Constants, and scale in the forms.")
        self._kept: tuple[object, Marginal] | None = None
        self.marginal()

    def parameters(self) -> list[Parameter]:
        return terminals([*self._law.args, *self._law.kwds.values()]) if self._is_frozen else []

    def marginal(self) -> Marginal:
        """For the Constants' present values."""
        law, key = self._law, None
        try:
            if self._is_frozen:
                key = list(map(float, law.args)), {name: float(value) for name, value in law.kwds.items()}
            if self._kept is not None and self._kept[0] == key:
                return self._kept[1]
            with unchecked():
                law = law.dist(*key[0], **key[1]) if key else law
                median, (low, high) = float(law.median()), map(float, law.support())
        except (TypeError, ValueError):
            raise ModelError(f"{self._name} has arrays as parameters: give each number a law of its own.") from None
        if not low < median < high:
            raise ModelError(f"{self._name} has invalid parameters: check them, and that its scale is positive.")
        kinds: dict[type, Any] = {type(stats.norm): _Normal, type(stats.lognorm): _Lognormal}
        with unchecked():
            marginal = kinds.get(type(getattr(law, "dist", None)), _Tabulated)(law)
        self._kept = key, marginal
        return marginal
