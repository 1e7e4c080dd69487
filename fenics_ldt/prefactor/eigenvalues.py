"""The spectrum of A = multiplier P H P, where P projects out the instanton and any further constraints."""

from collections.abc import Sequence

from petsc4py import PETSc

from ..linalg.spectrum import Operator, Spectrum
from ..linalg.trust_region import is_positive_definite
from ..seam.defaults import budget_of
from ..seam.model import Model, Point
from ..support import streams
from ..support.memory import memory_per_rank
from ..support.progress import Phase

_KRYLOV_SHARE = 0.5  # Of a rank's memory, for a count of eigenvalues that is left to grow.
_RISK = 1e-4  # That a saddle passes for a minimum. A digit more costs a few Hessian actions.
_MOST_ITERATIONS = 500  # Enough for a condition number of 1,000. Reaching it is reported.


def eigensolver(model: Model, operator: Operator, excluded: list[PETSc.Vec], seed: int) -> Spectrum:
    """For an operator on noise vectors, whose eigenvalues are compared with 1."""
    memory = min(budget_of(model).make_room(0), _KRYLOV_SHARE * memory_per_rank(model.comm))
    return Spectrum(model.layout, operator, excluded, seed, model.eigenvalue_tolerance, model.options_prefix, memory)


def scaled_hessian(
    point: Point, multiplier: float, seed: int, further: Sequence[PETSc.Vec] = (), is_conditioned: bool = True
) -> Spectrum:
    """The spectrum, none of it computed yet. Unless the event `is_conditioned` on a level, P is the identity."""
    excluded = [point.noise / point.noise.norm(), *further] if is_conditioned else []
    spectrum = eigensolver(point.model, lambda x, out: point.hessian(x, out).scale(multiplier), excluded, seed)
    spectrum.block_width = budget_of(point.model).block_width()
    spectrum.block_operator = lambda block: [multiplier * image for image in point.hessians(block)]
    return spectrum


def bounds_the_rest(spectrum: Spectrum, bound: float) -> bool:
    """Whether the known eigenvalues, which are those of the largest modulus, leave no other at or above `bound`."""
    return not spectrum.remaining or (len(spectrum.values) > 0 and abs(spectrum.values[-1]) < bound)


def is_rest_below(spectrum: Spectrum, bound: float) -> bool | None:
    """Whether all the eigenvalues that are not known lie below `bound`. None if that stays undecided.

    A determinant cannot tell: two eigenvalues above 1, as a symmetry gives, leave it positive.
    """
    layout = spectrum.layout
    probe = layout.vector(layout.normal(spectrum.seed, streams.MINIMUM_PROOF, len(spectrum.values)))
    spectrum.deflate(probe)
    before = spectrum.actions

    def operator(x: PETSc.Vec, out: PETSc.Vec) -> None:
        spectrum.apply(x, out)
        spectrum.deflate(out)
        out.axpby(bound, -1.0, x)
        PETSc.garbage_cleanup(layout.comm)

    def show() -> None:
        spent = spectrum.actions - before
        phase.update(spent / (spent + 20), f"{spent} Hessian actions")

    with Phase("proof of a minimum") as phase, spectrum.watched(show):
        verdict = is_positive_definite(operator, probe, _RISK, _MOST_ITERATIONS)
    spectrum.actions = before  # `max_actions` is for the prefactor.
    return verdict
