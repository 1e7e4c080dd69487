"""Recognising a model by what it does at generic noises, however it is written or partitioned.

An instanton alone does not tell models apart: it may not use a noise mode that the prefactor depends on.
"""

from typing import TypeAlias

from petsc4py import PETSc

from ..errors import SolveFailure
from ..files.journal import Journal
from ..support import streams
from .defaults import budget_of
from .model import Model

Fingerprint: TypeAlias = list[list[float]]
"""For each generic noise: its number, its amplitude, and F there."""

_MANY_POINTS = 12  # For a cheap model. Each may show a difference that the others miss.
_FEW_POINTS = 2  # One around the instanton, and one around zero.
_WORK = 50_000  # Shared among the points, so that a restart saves more than it costs.
_SHRINKINGS = 6  # Of the amplitude, by 8 each, while the model fails.
_ACCURACY = 1e-6  # Of the spread of F: solvers on two partitions agree better.
_NUDGE = 1e-10  # Of the noise: about what rounding and the solvers change between two runs.


def typical_amplitude(instanton: PETSc.Vec) -> float:
    """The strength of noise at which this instanton lies four standard deviations out."""
    return instanton.norm() / 4


def _value(model: Model, number: int, amplitude: float, centre: PETSc.Vec | None) -> float:
    """Even points lie around the centre, and odd ones around zero."""
    noise = model.layout.vector(amplitude * model.layout.normal(streams.FINGERPRINT, number))
    return model.at(noise + centre if centre is not None and number % 2 == 0 else noise).value


def take_fingerprint(model: Model, amplitude: float, centre: PETSc.Vec | None = None) -> Fingerprint:
    """The amplitude shrinks where the model fails."""
    points = []
    for number in range(min(max(int(_WORK / budget_of(model).work()), _FEW_POINTS), _MANY_POINTS)):
        for power in range(_SHRINKINGS):
            size = amplitude * (3 if number % 2 else 1) / 8**power
            try:
                points.append([number, size, _value(model, number, size, centre)])
                break
            except SolveFailure:
                continue
    return points


def mismatch(model: Model, fingerprint: Fingerprint, centre: PETSc.Vec | None = None) -> str | None:
    """How the model differs from the one that left the fingerprint, if it does."""
    sizes = sorted(abs(value - fingerprint[0][2]) for *_, value in fingerprint)
    for number, amplitude, expected in fingerprint:
        allowed = _ACCURACY * max(sizes[len(sizes) // 2], abs(expected - fingerprint[0][2])) + 1e-9 * abs(expected)
        try:
            found = _value(model, int(number), amplitude, centre)
            if abs(found - expected) > allowed:
                # A chaotic model amplifies rounding errors as it does this nudge.
                nudged = _value(model, int(number), amplitude * (1 + _NUDGE), centre)
                if abs(found - expected) > allowed + 10 * abs(nudged - found):
                    return f"a generic noise gives the observable {found:.9g} here, not {expected:.9g}"
        except SolveFailure:
            return "a generic noise that it solved makes this one fail"
    return None


def recognise(
    model: Model, journal: Journal, name: str, work: str, amplitude: float, centre: PETSc.Vec | None = None
) -> bool:
    """Whether the entry `name` is this model's fingerprint. Another model's is refused.

    If there is none, it is written now, unless the entry `work` exists already and so may be another model's.
    """
    if journal.folder is None:
        return False
    saved = journal.read(name, *([] if centre is None else ["noise"]))
    if saved is None and not journal.has(work):
        record = {"fingerprint": take_fingerprint(model, amplitude, centre)}
        journal.write(name, record, None if centre is None else {"noise": [centre]})
    elif saved and (evidence := mismatch(model, saved["fingerprint"], saved.get("noise", [None])[0])):
        raise journal.foreign(evidence)
    return saved is not None
