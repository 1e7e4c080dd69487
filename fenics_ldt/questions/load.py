"""Estimates from files."""

from contextlib import nullcontext

from mpi4py import MPI

from ..errors import warn_accuracy
from ..files import archive
from ..laplace.settings import Settings
from ..results import result_file
from ..results.estimate import Estimate
from ..seam.earlier_fields import earlier_doubt
from ..seam.model import Model, require_model
from ..support import checks
from ..support.checks import FilePath
from ..support.field_version import LATEST, using_field_version


def load(path: FilePath, model: Model | None = None) -> Estimate:
    """Read an estimate that `Estimate.save` wrote, with this or any earlier release.

    Parameters
    ----------
    path : path
        The file.
    model : Model, optional
        The model that it was computed with, on any number of ranks. Numbers and probabilities need none,
        but states and further work do.

    Returns
    -------
    Estimate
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
    with archive.Reader(path, result_file.KIND, model.comm if model else MPI.COMM_SELF) as file:
        record = file.record
        version = result_file.field_version_for(record, model)
        with using_field_version(version), model.session() if model else nullcontext():
            minima = result_file.read_minima(file, model)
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
