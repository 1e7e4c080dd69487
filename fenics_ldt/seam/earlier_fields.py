"""Files and restart folders whose random fields have an earlier construction: see `support/field_version.py`."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ..errors import warn_accuracy
from ..files.journal import Journal, journals_of, open_journal
from ..support.checks import FilePath
from ..support.field_version import field_version, using_field_version
from .abilities import RoughLaws
from .defaults import inputs_of
from .model import Model

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_can_start_over: ContextVar[bool] = ContextVar("can_start_over", default=False)


class _EarlierFolder(Exception):
    """With the folder's name, its field version and `earlier_doubt`, which can all be sent to other ranks."""


def has_revised_fields(model: Model) -> bool:
    """Whether the field version matters to this model."""
    laws = model.ability(RoughLaws)
    return _has_revised_noise(model) or (laws is not None and laws.is_smoothed)


def _has_revised_noise(model: Model) -> bool:
    return any(leaf.is_revised for entries in inputs_of(model).entries() if entries for leaf in entries.leaves())


def earlier_doubt(model: Model) -> str:
    """What was wrong with the earlier construction of this model's inputs."""
    inputs = inputs_of(model)
    if inputs.has_laws and not inputs.has_fields and not _has_revised_noise(model):
        return (
            "used an earlier table of a rough law, and its numbers and states keep that. It missed the law's detail, "
            "so the probability can be wrong several times over"
        )
    return (
        "used the earlier random field, and its numbers and states keep that. The earlier field missed the stated "
        "covariance, most of all on thin parts, so the probability can be wrong by orders of magnitude"
    )


def open_task(output: FilePath | None, model: Model, task: str, *arguments: Any) -> Journal:
    """`open_journal`, for a folder that may hold the work of another field version."""
    journal = open_journal(output, model.layout, task, *arguments)
    saved = journal.field_version() if has_revised_fields(model) else None
    if saved is None or saved == field_version():
        return journal
    if saved < field_version() and _can_start_over.get():
        raise _EarlierFolder(str(journal.folder), saved, earlier_doubt(model))
    return journal.for_field_version()


def resume_any_earlier_task(output: FilePath | None, model: Model, task: str) -> None:
    """For tasks whose arguments depend on the field, so that their folders cannot be found by name."""
    if output is not None and has_revised_fields(model):
        for journal in journals_of(output, model.layout, task):
            saved = journal.field_version()
            if saved and saved < field_version():
                raise _EarlierFolder(str(journal.folder), saved, earlier_doubt(model))


def resuming_earlier_fields(question: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A question that meets an earlier field's restart folder starts over with that field, so that it mixes none."""

    @wraps(question)
    def ask(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if _can_start_over.get():
            return question(*arguments, **options)
        token = _can_start_over.set(True)
        try:
            try:
                return question(*arguments, **options)
            except _EarlierFolder as found:
                folder, version, doubt = found.args
            warn_accuracy(f"The restart folder {folder} {doubt}: choose another `output` for the stated inputs.")
            with using_field_version(version):
                return question(*arguments, **options)
        finally:
            _can_start_over.reset(token)

    return ask
