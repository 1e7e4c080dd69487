"""The eigenvalues that were not computed, through the trace and square trace of the deflated operator."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from math import ceil, inf, sqrt

import numpy as np
from petsc4py import PETSc

from ...adjoint.sweeps import LinearStep
from ...files.journal import Journal
from ...linalg.spectrum import Spectrum
from ...support.options import logged
from .lyapunov import hessian_traces

_DEVIATIONS = 2.5  # 99 % of a normal law, which leaves room for the deviation being an estimate too.


@dataclass(frozen=True)
class Remainder:
    trace: float = 0.0
    square_trace: float = 0.0
    deviation: float = 0.0
    """The standard deviation of `trace`: zero where it is exact."""
    largest: float = 0.0
    """A bound on the modulus of each of these eigenvalues."""
    whole_error: float | None = None
    """The error of log det if it is known whole. `trace` then takes up the terms of higher order too."""

    @property
    def truncation_error(self) -> float:
        """A bound on the terms of log det = -sum_k tr(R^k) / k from k = 3 on."""
        return self.square_trace * self.largest / (3 * (1 - self.largest)) if self.largest < 1 else inf

    @property
    def sampling_error(self) -> float:
        return _DEVIATIONS * self.deviation * (1 + self.largest / 2)

    @property
    def error(self) -> float:
        """Of log det."""
        return self.truncation_error + self.sampling_error if self.whole_error is None else self.whole_error

    def fitted_to(self, log_determinant: float, error: float) -> "Remainder":
        """With the trace that gives these eigenvalues this log det."""
        return replace(self, trace=-log_determinant - self.square_trace / 2, whole_error=error)

    @property
    def prefactor_error(self) -> float:
        return float(np.expm1(min(self.error / 2, 700)))

    def pooled_with(self, other: "Remainder") -> "Remainder":
        """The best combination of two independent estimates."""
        weight = other.deviation**2 / ((self.deviation**2 + other.deviation**2) or 1.0)
        return Remainder(
            weight * self.trace + (1 - weight) * other.trace,
            weight * self.square_trace + (1 - weight) * other.square_trace,
            sqrt(weight) * self.deviation,
            max(self.largest, other.largest),
        )

    def without_insignificant_trace(self) -> "Remainder":
        """Few probes can add more error than they remove: then count the trace as zero, with a wider bar."""
        if abs(self.trace) > _DEVIATIONS * self.deviation:
            return self
        return replace(self, trace=0.0, deviation=self.deviation + abs(self.trace) / _DEVIATIONS)


def _remainder(spectrum: Spectrum, trace: float, square_trace: float, deviation: float) -> Remainder:
    square_trace = max(square_trace, 0.0)
    largest = min([sqrt(square_trace), *np.abs(spectrum.values[-1:])])
    return Remainder(float(trace), float(square_trace), deviation, float(largest))


class ExactRemainder:
    """From the traces of multiplier * H, less the parts along the excluded vectors and the known pairs."""

    def __init__(self, spectrum: Spectrum, steps: Iterable[LinearStep], multiplier: float) -> None:
        self._spectrum = spectrum
        trace, square_trace = hessian_traces(steps)
        self._trace, self._square_trace = multiplier * trace, multiplier**2 * square_trace
        for vector in spectrum.excluded:
            image = vector.duplicate()
            spectrum.apply(vector, image)
            self._trace -= image.dot(vector)
            self._square_trace -= 2 * image.dot(image) - np.square(image.mDot(spectrum.excluded)).sum()

    def __call__(self) -> Remainder:
        values = self._spectrum.values
        return _remainder(self._spectrum, self._trace - values.sum(), self._square_trace - float(values @ values), 0.0)


@logged("Probes")
def probed_remainder(spectrum: Spectrum, count: int, journal: Journal, name: str) -> Remainder:
    """Estimate the traces from about `count` vectors of random signs, two on each colour of the entries.

    Neighbours in time differ in colour, which removes the largest off-diagonal entries from the
    variance. What is left of it is the square sum of the others within a colour. The two probes
    share the diagonal, so their difference measures just that, entry by entry.
    """
    layout, pairs = spectrum.layout, ceil(count / 2)
    colours = layout.colours(pairs)
    signs = [np.sign(layout.normal(spectrum.seed, 4, pairs, copy)).astype(np.int8) for copy in range(2)]
    name = f"{name}-probes-{len(spectrum.values)}-{pairs}"
    saved = journal.read(name)
    done, sums = (saved["done"], np.array(saved["sums"])) if saved else (0, np.zeros(3))
    spectrum.actions += 2 * done

    def probes() -> Iterator[PETSc.Vec]:
        for colour, each in product(range(done, pairs), signs):
            probe = layout.vector(each * (colours == colour))
            spectrum.deflate(probe)
            yield probe

    images = spectrum.images(probes())
    for colour in range(done, pairs):
        mine, diagonals = colours == colour, []
        for each in signs:
            probe, image = next(images)
            spectrum.deflate(image)
            sums[:2] += probe.dot(image) / 2, image.dot(image) / 2
            diagonals.append(each[mine] * image.array_r[mine])
        PETSc.garbage_cleanup(layout.comm)
        sums[2] += layout.comm.allreduce(((diagonals[0] - diagonals[1]) ** 2).sum()) / 2
        if colour + 1 == pairs or journal.due():
            journal.write(name, {"done": colour + 1, "sums": sums})
    return _remainder(spectrum, sums[0], sums[1], sqrt(sums[2]))
