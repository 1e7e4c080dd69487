"""The result file: numbers as a JSON record, and vectors by their keys. See docs/files.md."""

import platform
from dataclasses import asdict, fields
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import ModelError, SolveFailure
from ..files import archive
from ..laplace.determinant.eigenvalues import scaled_hessian
from ..laplace.determinant.remainder import Remainder
from ..laplace.minimum import Curvature, Instanton, Minimum
from ..models.base import Model
from ..models.fingerprint import mismatch
from ..version import __version__

KIND = "estimate"
_LIBRARIES = ("firedrake", "fenics-ufl", "pyadjoint-ad", "checkpoint_schedules", "petsc4py", "slepc4py", "numpy")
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


def _numbers(minimum: Minimum) -> dict[str, Any]:
    instanton, curvature = minimum.instanton, minimum.curvature
    remainder = asdict(curvature.remainder)
    return {
        **{each.name: getattr(instanton, each.name) for each in fields(instanton) if each.repr},
        "log_determinant": float(curvature.log_determinant().real),
        "prefactor": minimum.prefactor,
        "prefactor_error": curvature.remainder.prefactor_error,
        "eigenvalues": curvature.values,
        "whole_error": remainder.pop("whole_error"),
        "remainder": remainder,
        "bridge_trace": curvature.bridge_trace,
        "inputs": instanton.inputs,
    }


def write_result(path: Path, header: dict[str, Any], minima: list[Minimum], model: Model) -> None:
    """Instantons that have their `inputs` keep them."""
    vectors = {}
    for index, minimum in enumerate(minima):
        vectors[f"instantons/{index}/noise"] = [minimum.instanton.noise]
        vectors[f"instantons/{index}/eigenvectors"] = minimum.curvature.vectors
    record = {
        **header,
        "model": type(model).__name__,
        "times": getattr(model, "times", None),
        "versions": library_versions(),
        "instantons": [_numbers(minimum) for minimum in minima],
    }
    archive.write(path, KIND, record, model.layout, vectors)


def read_minima(file: archive.Reader, model: Model | None) -> list[Minimum]:
    """Without a model, the minima hold numbers alone. With one, it must be in session."""
    record = file.record
    if model is not None:
        file.require_layout(model.layout, _REMEDY)
    minima = []
    for index, entry in enumerate(record["instantons"]):
        noise: PETSc.Vec = None
        vectors = []
        if model is not None:
            (noise,) = file.vectors(f"instantons/{index}/noise", model.layout)
            vectors = file.vectors(f"instantons/{index}/eigenvectors", model.layout)
        instanton = Instanton(model, noise, entry["value"], entry["rate"], entry["multiplier"], entry["iterations"])
        instanton.inputs = entry.get("inputs")
        remainder = Remainder(**entry["remainder"], whole_error=entry.get("whole_error"))
        curvature = Curvature(np.array(entry["eigenvalues"]), vectors, remainder, entry.get("bridge_trace", 0.0))
        minima.append(Minimum(instanton, curvature))
    if model is not None and (difference := _difference(record, minima[0], model)):
        raise ModelError(f"{file.path} belongs to another model: {difference}. {_REMEDY}")
    return minima


def _difference(record: dict[str, Any], minimum: Minimum, model: Model) -> str | None:
    """Compare the models by what they do at and around the instanton, which does not depend on how they are written."""
    instanton, curvature = minimum.instanton, minimum.curvature
    times = getattr(model, "times", None)
    if times is not None and not np.allclose(times, record["times"] or np.nan, rtol=0, atol=1e-12 * np.ptp(times)):
        return "its `times` differ"
    try:
        value = model.value(instanton.noise)
    except SolveFailure:
        return "this model fails at its instanton"
    if abs(value - instanton.value) > 1e-7 * abs(instanton.value - record["noise_free_value"]):
        return f"its instanton gives the observable {value:.9g} here, not {instanton.value:.9g}"
    slack = max(2e-4, 10 * record["options"]["tolerance"])
    if (instanton.multiplier * model.gradient() - instanton.noise).norm() > slack * instanton.noise.norm():
        return "its instanton is not stationary here"
    spectrum = scaled_hessian(model, instanton.multiplier, instanton.noise, 0)
    spectrum.values, spectrum.vectors, fingerprint = curvature.values, curvature.vectors, record.get("fingerprint")
    if not spectrum.fits(thorough=not fingerprint):
        return "its eigenvectors do not fit this model's Hessian"
    return mismatch(model, fingerprint or [], instanton.noise)
