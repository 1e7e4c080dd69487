"""Estimates from files."""

from contextlib import nullcontext

import numpy as np
from mpi4py import MPI

from ..errors import ModelError, warn_accuracy
from ..files import archive
from ..laplace.settings import Settings
from ..refinement.ladder import built
from ..results import probability, result_file
from ..results.estimate import Estimate
from ..results.probability import Probability
from ..seam.abilities import Levels, require
from ..seam.earlier_fields import earlier_doubt
from ..seam.model import Model, require_model
from ..support import checks
from ..support.checks import FilePath
from ..support.field_version import LATEST, using_field_version


def load(path: FilePath, model: Model | None = None) -> Estimate | Probability:
    """Read what `Estimate.save` or `Probability.save` wrote, with this or any earlier release.

    Parameters
    ----------
    path : path
        The file.
    model : Model, optional
        The model that it was computed with, on any number of ranks. Numbers and probabilities need none,
        but states and further work do.

    Returns
    -------
    Estimate or Probability
        With the model, it can do all that a fresh one can. If the file has an earlier release's random field, the
        estimate keeps that, with an `AccuracyWarning`; the model itself has the stated field for any new question.

    Raises
    ------
    ModelError
        If the file is missing, damaged, of a newer format, or of another model.
    """
    path = checks.file_path("path", path)
    if model is not None:
        require_model(model)
    with archive.Reader(path, result_file.KIND, model.comm if model else MPI.COMM_SELF, probability.KIND) as file:
        record = file.record
        if "estimate" not in record:
            return _estimate(file, record, model)
        numbers = {name: record[name] for name in probability.ENTRIES}
        numbers.update(log_interval=tuple(record["log_interval"]), history=np.reshape(record["history"], (-1, 4)))
        numbers.update(uncovered=tuple(record["uncovered"]))
        sampled = _coarser(model) if model and record["is_coarse"] else model
        estimate = _estimate(file, record["estimate"], sampled) if record["estimate"] else None
        return Probability(**numbers, estimate=estimate, _comm=model.comm if model else MPI.COMM_SELF)


def _coarser(model: Model) -> Model:
    with model.session():
        if (level := require(model, Levels, "load", "pass the model that it was computed with").coarser()) is None:
            raise ModelError("The file is of a model with a higher degree: pass the model that it was computed with.")
        return built(level, model)


def _estimate(file: archive.Reader, record: archive.Record, model: Model | None) -> Estimate:
    path = file.path
    version = result_file.field_version_for(record, model)
    with using_field_version(version), model.session() if model else nullcontext():
        minima = result_file.read_minima(file, record, model)
    if model and version < LATEST:
        warn_accuracy(f"{path} {earlier_doubt(model)}: run ldt.estimate again for the stated inputs.")
    settings = Settings(
        **record["options"], determinant=record.get("determinant", "auto"), symmetry=record.get("symmetry", False)
    )
    parameters = model.parameters if model else None
    result = Estimate(record["z"], record["noise_free_value"], minima, settings, record["counts"], parameters)
    result.versions = record["versions"]
    result.eps = record["eps"]
    result.fingerprint = record.get("fingerprint")
    result.field_version = version
    return result
