"""Exit codes."""

from ..errors import ConvergenceError, DegenerateInstantonError, ModelError, StorageError

SUCCESS = 0
FAILURE = 1
BAD_INPUT = 2
_BY_ERROR = {ModelError: BAD_INPUT, ConvergenceError: 3, DegenerateInstantonError: 4, StorageError: 5}
DOUBTFUL = 6


def of(error: Exception) -> int:
    return next((code for kind, code in _BY_ERROR.items() if isinstance(error, kind)), FAILURE)
