"""Sharp extreme-event probabilities for stochastic PDEs in Firedrake, without sampling.

Names are imported at their first use, so that the command line can answer without Firedrake.
"""

from importlib import import_module
from typing import Any

from .version import __version__

_MODULES = {
    "errors": "Error ModelError ConvergenceError DegenerateInstantonError StorageError AccuracyWarning",
    "support.progress": "quiet set_progress",
    "models.spde": "SPDE",
    "models.sde": "SDE",
    "models.taped": "TapedModel",
    "observables.point_value": "PointValue",
    "meshes.reading": "read_mesh",
    "analysis.verify": "verify",
    "inputs.noise.modal": "ModalNoise",
    "inputs.noise.white": "WhiteNoise",
    "inputs.noise.matern": "MaternNoise",
    "inputs.noise.kernel": "KernelNoise",
    "inputs.noise.fourier": "FourierNoise",
    "sampling.direct": "monte_carlo",
    "analysis.solution": "Solution",
    "analysis.result": "Estimate load",
    "analysis.driver": "estimate find_instanton",
    "analysis.followups": "importance_sampling riccati",
    "analysis.generating": "moment_generating_function",
    "analysis.sweep": "Sweep sweep",
    "analysis.threshold": "threshold",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(".plot", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name] != "errors":
        import_module("firedrake")  # It must be the one to start PETSc, with the command line's options.
    globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "plot"]
