"""Homogeneous noise on a periodic box."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from math import prod

import numpy as np
import ufl

from ...errors import ModelError
from ...fem.forms import Scalar
from ...fem.nodes import bounding_box, node_positions
from ...fem.spaces import Mesh, Space, lagrange_like
from ...support import checks, hashing, limits
from ...support.field_version import is_earlier_field
from ...support.memory import memory_per_rank, require_memory
from ...support.parallel import Shares, summed
from .callables import constants_in
from .field import FieldNoise

_NODES_PER_CHUNK = 512  # Enough for efficient matrix products, while a chunk's table of phases stays small.
_KEPT_BYTES = 2**24  # Tables of phases up to this size are kept. Larger ones are made anew for each product.
_PROBED_WAVES = 64  # A changed spectrum is noticed at so many of the longest waves, and as many across the rest.
_CUTOFF_SLACK = 1e-9  # Relative. A wave that lies on the cutoff counts, whatever the rounding.


class FourierNoise(FieldNoise):
    """A homogeneous Gaussian field on a periodic box, white in time, with the covariance::

        sigma^2 sum_k spectrum(|k|) P_k exp(i k . (x - y)),    over the box's waves with |k| <= cutoff.

    Parameters
    ----------
    V : function space
        The state's space, or ``V.sub(i)`` for one field.
    spectrum : callable
        The variance of a wave, as a function of the wave number.
    cutoff : float
        The largest wave number. The box of waves that it spans may hold up to a million.
    solenoidal : bool
        P_k is the identity or, if this is true, `Id - k k^T / |k|^2`: the field is then free of divergence.
    sigma : float, Constant or UFL expression
        The amplitude. For a vector field it may be a matrix.
    on : ufl.Measure, optional
        Where the field acts, such as ``ds(2)`` or ``dx(1)``. The default is ``dx``.

    Raises
    ------
    ModelError
        If `solenoidal` is asked of a scalar field, or `spectrum` is negative, or zero up to `cutoff`.
    """

    def __init__(
        self,
        V: Space,
        spectrum: Callable[[float], float],
        cutoff: float,
        *,
        solenoidal: bool = False,
        sigma: Scalar = 1.0,
        on: ufl.Measure | None = None,
    ) -> None:
        super().__init__(V, sigma, on)
        if not callable(spectrum):
            raise ModelError("`spectrum` must be a function of the wave number |k|, such as lambda k: np.exp(-k**2).")
        dimension = V.mesh().geometric_dimension
        if solenoidal and (V.value_shape != (dimension,) or dimension == 1):
            raise ModelError("`solenoidal` needs a vector field in 2D or 3D: pass the velocity's space as `V`.")
        self._spectrum = spectrum
        self._solenoidal = solenoidal
        self._cutoff = checks.positive_number("cutoff", cutoff)
        fundamental, axes = _wave_numbers(V.mesh(), self._cutoff)
        waves = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, dimension) * fundamental
        sizes = np.unique(np.linalg.norm(waves, axis=1))
        sizes = sizes[(sizes <= self._cutoff) & ((sizes > 0) | (not solenoidal))]
        self._probed_sizes = np.union1d(sizes[:_PROBED_WAVES], sizes[:: 1 + len(sizes) // _PROBED_WAVES]).tolist()

    def shape_parameters(self) -> Sequence[Scalar]:
        return constants_in(self._spectrum)

    def probes(self) -> list[float]:
        return [_variance(self._spectrum, size) for size in self._probed_sizes]

    def generator(self) -> "_Waves":
        return _Waves(lagrange_like(self.space, "CG"), self._spectrum, self._cutoff, self._solenoidal)

    def stated_variance(self, space: Space, is_reached: np.ndarray) -> np.ndarray | None:
        if is_earlier_field() or space.ufl_element() == lagrange_like(self.space, "CG").ufl_element():
            return None
        return np.resize(self.generator().variances(), len(is_reached))


def _wave_numbers(mesh: Mesh, cutoff: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The box's longest wave along each axis, and the multiples of it up to `cutoff`."""
    low, high = bounding_box(mesh)
    fundamental = 2 * np.pi / (high - low)
    most = np.floor(cutoff / fundamental * (1 + _CUTOFF_SLACK))
    if (count := prod(2 * each + 1 for each in most.tolist()) / 2) > limits.FOURIER_WAVES:
        raise ModelError(
            f"`cutoff` = {cutoff:g} gives {count:.3g} waves, above the limit of {limits.FOURIER_WAVES:,}: lower it. "
            "The mesh resolves none beyond pi over the spacing of its nodes."
        )
    # The real part of half the waves gives them all.
    return fundamental, [np.arange(-each if axis else 0, each + 1) for axis, each in enumerate(most.astype(int))]


class _Waves:
    """Sums the waves at the nodes one axis at a time, so that it stores nodes x wave numbers per axis."""

    def __init__(self, space: Space, spectrum: Callable[[float], float], cutoff: float, solenoidal: bool) -> None:
        self.space = space
        self._comm = space.comm
        self._width = space.block_size
        fundamental, axes = _wave_numbers(space.mesh(), cutoff)
        needed = 16 * sum(map(len, axes)) * space.dim() / self._width / self._comm.size
        require_memory(needed, memory_per_rank(self._comm), "This FourierNoise", "lower `cutoff`, or use MaternNoise")
        self._shape = tuple(map(len, axes))
        places = []
        directions = []
        names = []
        for place, index in enumerate(np.ndindex(self._shape)):
            integers = tuple(int(axis[i]) for axis, i in zip(axes, index, strict=True))
            wave = fundamental * integers
            size = float(np.linalg.norm(wave))
            if integers < (0,) * len(axes) or size > cutoff * (1 + _CUTOFF_SLACK) or (solenoidal and size == 0):
                continue
            variance = _variance(spectrum, size)
            polarisations = _normals(wave) if solenoidal else np.eye(self._width)
            for number, vector in enumerate(polarisations if variance else []):
                for phase in (1, 1j) if size else (1,):
                    places.append(place)
                    directions.append(np.sqrt((2 if size else 1) * variance) * phase * vector)
                    names.append([*integers, number, int(phase.imag)])
        if not places:
            raise ModelError(
                f"`spectrum` is zero up to `cutoff`: the box's longest waves have |k| = {fundamental.min():g}."
            )
        self._places = np.array(places)
        self._directions = np.array(directions, dtype=complex)
        self._shares = Shares(self._comm, len(places))
        self.keys = hashing.mix(*np.array(names).T)[self._shares.mine]
        positions = node_positions(space)
        self._phases = [
            np.exp(1j * np.outer(x, k * axis)) for x, k, axis in zip(positions.T, fundamental, axes, strict=True)
        ]

        table_bytes = 16 * len(positions) * prod(self._shape[1:])
        self._kept = list(self._tabulate()) if table_bytes <= _KEPT_BYTES else None

    def variances(self) -> np.ndarray:
        """Of each component. They are the same everywhere, so these are the origin's."""
        return (self._directions.real**2).sum(axis=0)

    def _chunks(self) -> Iterable[tuple[slice, np.ndarray, np.ndarray]]:
        return self._kept or self._tabulate()

    def _tabulate(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Nodes, with their phases along the first axis and along all others together."""
        for top in range(0, len(self._phases[0]), _NODES_PER_CHUNK):
            nodes = slice(top, top + _NODES_PER_CHUNK)
            first, *others = (phases[nodes] for phases in self._phases)
            rest = np.ones((len(first), 1), dtype=complex)
            for phases in others:
                rest = (rest[:, :, None] * phases[:, None, :]).reshape(len(first), -1)
            yield nodes, first, rest

    def field(self, entries: np.ndarray) -> np.ndarray:
        amplitudes = np.zeros((int(np.prod(self._shape)), self._width), dtype=complex)
        np.add.at(amplitudes, self._places, self._shares.joined(entries)[:, None] * self._directions)
        table = (
            amplitudes.reshape(self._shape[0], -1, self._width)
            .transpose(1, 0, 2)
            .reshape(-1, self._shape[0] * self._width)
        )
        values = np.empty((len(self._phases[0]), self._width))
        for nodes, first, rest in self._chunks():
            values[nodes] = np.einsum("nk,nkc->nc", first, (rest @ table).reshape(len(first), -1, self._width)).real
        return values.ravel()

    def transpose(self, covector: np.ndarray) -> np.ndarray:
        values = covector.reshape(-1, 1, self._width)
        table = np.zeros((int(np.prod(self._shape[1:])), self._shape[0] * self._width), dtype=complex)
        for nodes, first, rest in self._chunks():
            table += rest.T @ (first[:, :, None] * values[nodes]).reshape(len(first), -1)
        amplitudes = (
            summed(self._comm, table).reshape(len(table), -1, self._width).transpose(1, 0, 2).reshape(-1, self._width)
        )
        return (amplitudes[self._places] * self._directions).sum(axis=1).real[self._shares.mine]


def _normals(wave: np.ndarray) -> np.ndarray:
    """Unit vectors across a wave, by a fixed rule, so that saved noise means the same on any machine."""
    unit = wave / np.linalg.norm(wave)
    if len(unit) == 2:
        return np.array([[-unit[1], unit[0]]])
    first = np.cross(unit, [0, 0, 1] if unit[:2].any() else [1, 0, 0])
    return np.array([first, np.cross(unit, first)]) / np.linalg.norm(first)


def _variance(spectrum: Callable[[float], float], size: float) -> float:
    try:
        variance = checks.finite_number(f"spectrum({size:g})", spectrum(size))
    except ZeroDivisionError:
        raise ModelError(f"`spectrum` divides by zero at |k| = {size:g}: return 0 there.") from None
    if variance < 0:
        raise ModelError(f"`spectrum` is negative at |k| = {size:g}: it must return a variance.")
    return variance
