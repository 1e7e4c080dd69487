"""The eigenvalues that were not computed, through the trace and square trace of the deflated operator."""

from collections.abc import Iterable, Iterator
from itertools import product
from math import ceil, sqrt

import numpy as np
from petsc4py import PETSc

from ..adjoint.sweeps import LinearStep
from ..files.journal import Journal
from ..laplace.remainder import Remainder
from ..linalg.spectrum import Spectrum
from ..support import streams
from ..support.options import logged
from ..support.parallel import summed
from .lyapunov import hessian_traces


def _remainder(spectrum: Spectrum, trace: float, square_trace: float, deviation: float) -> Remainder:
    square_trace = max(square_trace, 0.0)
    largest = min([sqrt(square_trace), *np.abs(spectrum.values[-1:])])
    return Remainder(float(trace), float(square_trace), deviation, float(largest))


class ExactRemainder:
    """From the traces of multiplier * H, less the parts along the excluded vectors and the known pairs."""

    def __init__(self, spectrum: Spectrum, steps: Iterable[LinearStep], multiplier: float) -> None:
        self._spectrum = spectrum
        trace, square_trace = hessian_traces(steps)
        self._trace = multiplier * trace
        self._square_trace = multiplier**2 * square_trace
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
    """Hutchinson's (1989) trace estimator with probing: about `count` vectors of signs, two on each colour of entries.

    Neighbours in time differ in colour, which removes the largest off-diagonal entries from the
    variance. What is left of it is the square sum of the others within a colour. The two probes
    share the diagonal, so their difference measures just that, entry by entry.
    """
    layout = spectrum.layout
    pairs = ceil(count / 2)
    colours = layout.colours(pairs)
    signs = [
        np.sign(layout.normal(spectrum.seed, streams.TRACE_PROBES, pairs, copy)).astype(np.int8) for copy in range(2)
    ]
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
        mine = colours == colour
        diagonals = []
        for each in signs:
            probe, image = next(images)
            spectrum.deflate(image)
            sums[:2] += probe.dot(image) / 2, image.dot(image) / 2
            diagonals.append(each[mine] * image.array_r[mine])
        PETSc.garbage_cleanup(layout.comm)
        sums[2] += summed(layout.comm, float(((diagonals[0] - diagonals[1]) ** 2).sum())) / 2
        if colour + 1 == pairs or journal.due():
            journal.write(name, {"done": colour + 1, "sums": sums})
    return _remainder(spectrum, sums[0], sums[1], sqrt(sums[2]))
