"""The result file: numbers as a JSON record, and vectors by their keys. See docs/files.md."""

import platform
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from ..errors import ModelError, SolveFailure
from ..files import archive
from ..laplace.flux import Flux
from ..laplace.minimum import Minimum
from ..laplace.spreads import Patch
from ..prefactor.eigenvalues import scaled_hessian
from ..seam.abilities import Branches, TimeSteps
from ..seam.earlier_fields import has_revised_fields
from ..seam.fingerprint import mismatch
from ..seam.model import Model, name_of_kind
from ..support.field_version import LATEST, field_version_of, using_field_version
from ..version import __version__
from .records import as_record, from_record, is_plain

KIND = "estimate"
_LIBRARIES = ("firedrake", "fenics-ufl", "pyadjoint-ad", "checkpoint_schedules", "petsc4py", "slepc4py", "numpy")
_WITHOUT_MESH = ("SDE", "LimitState")
_REMEDY = "Pass the model that it was computed with, with the same parameters, or load it without one."


@cache
def library_versions() -> dict[str, str]:
    versions = {"fenics_ldt": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions


def _times_of(model: Model) -> np.ndarray | None:
    steps = model.ability(TimeSteps)
    return steps.grid.times if steps else None


def content_of(header: archive.Record, minima: list[Minimum], model: Model) -> tuple[archive.Record, archive.Vectors]:
    """Instantons that have their `inputs` keep them."""
    vectors = {}
    for index, minimum in enumerate(minima):
        vectors[f"instantons/{index}/noise"] = [minimum.instanton.noise]
        vectors[f"instantons/{index}/eigenvectors"] = minimum.curvature.vectors
        if not is_plain(minimum):
            vectors[f"instantons/{index}/excluded"] = minimum.curvature.excluded
    record = {
        **header,
        "model": name_of_kind(model),
        "times": _times_of(model),
        "versions": library_versions(),
        "instantons": [as_record(minimum) for minimum in minima],
    }
    return record, vectors


def format_version(minima: list[Minimum]) -> int:
    spreads = [each.spread for each in minima]
    if any(isinstance(each, Flux) or (isinstance(each, Patch) and each.errors is not None) for each in spreads):
        return 3
    return 1 if all(map(is_plain, minima)) else 2


def field_version_for(record: dict[str, Any], model: Model | None) -> int:
    """The file's, unless the model has no field that it matters to."""
    version = field_version_of(record)
    if model is None:
        return LATEST if record["model"] in _WITHOUT_MESH else version
    if version == LATEST:
        return version
    with using_field_version(LATEST), model.session():
        return version if has_revised_fields(model) else LATEST


def read_minima(file: archive.Reader, record: archive.Record, model: Model | None) -> list[Minimum]:
    """Without a model, the minima hold numbers alone. With one, it must be in session."""
    if model is not None:
        file.require_layout(model.layout, _REMEDY)
    minima = list(map(from_record, record["instantons"]))
    if model is None:
        return minima
    for index, minimum in enumerate(minima):
        minimum.instanton.model = model
        curvature = minimum.curvature
        (minimum.instanton.noise,) = file.vectors(f"instantons/{index}/noise", model.layout)
        curvature.vectors = file.vectors(f"instantons/{index}/eigenvectors", model.layout)
        curvature.excluded = [] if is_plain(minimum) else file.vectors(f"instantons/{index}/excluded", model.layout)
    if difference := _difference(record, minima, model):
        raise ModelError(f"{file.path} belongs to another model: {difference}. {_REMEDY}")
    return minima


def _difference(record: dict[str, Any], minima: list[Minimum], model: Model) -> str | None:
    pins = [each.instanton.pin for each in minima]
    branches = model.ability(Branches)
    count = len(branches.pieces().all) if branches and branches.has_extremes else 0
    if bool(count) != bool(pins[0]) or any(piece >= count for pin in pins if pin for piece, _ in pin.weights):
        return "its observable has other branches"
    difference = _difference_at(record, minima[0], model)
    return difference or mismatch(model, record.get("fingerprint") or [], minima[0].instanton.noise)


def _difference_at(record: dict[str, Any], minimum: Minimum, model: Model) -> str | None:
    """Compare the models by what they do at and around the instanton, which does not depend on how they are written."""
    instanton = minimum.instanton
    curvature = minimum.curvature
    times = _times_of(model)
    if times is not None and not np.allclose(times, record["times"] or np.nan, rtol=0, atol=1e-12 * np.ptp(times)):
        return "its `times` differ"
    try:
        point = instanton.point()
    except SolveFailure:
        return "this model fails at its instanton"
    if abs(point.value - instanton.value) > 1e-7 * abs(instanton.value - record["noise_free_value"]):
        return f"its instanton gives the observable {point.value:.9g} here, not {instanton.value:.9g}"
    slack = max(2e-4, 10 * record["options"]["tolerance"], model.earlier_slack)
    if (instanton.multiplier * point.gradient() - instanton.noise).norm() > slack * instanton.noise.norm():
        return "its instanton is not stationary here"
    spectrum = scaled_hessian(point, instanton.multiplier, 0, curvature.excluded)
    spectrum.values = curvature.values
    spectrum.vectors = curvature.vectors
    fingerprint = record.get("fingerprint")
    fits = spectrum.fits(thorough=not fingerprint, slack=model.earlier_slack)
    return None if fits else "its eigenvectors do not fit this model's Hessian"
