"""A minimum's numbers as plain data, for files."""

from typing import Any

import numpy as np

from ..laplace.flux import FirstPassage, Flux, TimeSlice
from ..laplace.minimum import Curvature, Instanton, Minimum
from ..laplace.remainder import Remainder
from ..laplace.spreads import HomogeneousField, JointDesignPoint, Orbit, Patch
from ..observables.pieces import Pin

# The names in files are fixed, whatever the code calls these. Each kind has its class, and its entries by field.
_KINDS: dict[str, tuple[type, dict[str, str]]] = {}


def _register(kind: str, cls: type, entries: str, **renamed: str) -> None:
    _KINDS[kind] = cls, {**{name: name for name in entries.split()}, **renamed}


_register("Corner", JointDesignPoint, "betas correlation active")
_register("Patch", Patch, "offset log_factors points shares unvisited diameter errors")
_register("Plateau", HomogeneousField, "slopes volume spacing offsets point is_rough")
_register("Orbit", Orbit, "dimension volumes rates rise")
_register(
    "Flux", Flux, "times inverse_rates scales error factor_error on_grid", variation_rate="roughness", slices="moments"
)
_register("Moment", TimeSlice, "time rate minima frequency passage recurrence steepest", variation_rate="roughness")
_register("FirstPassage", FirstPassage, "steps cosines offsets factors")


def _plain(value: Any) -> Any:
    if isinstance(value, Minimum):
        return {"kind": "Minimum", **as_record(value)}
    for kind, (cls, entries) in _KINDS.items():
        if type(value) is cls:
            found = {entry: _plain(getattr(value, name)) for name, entry in entries.items()}
            return {"kind": kind, **{entry: each for entry, each in found.items() if each is not None}}
    return list(map(_plain, value)) if isinstance(value, list) else value


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        if value["kind"] == "Minimum":
            return from_record(value)
        cls, entries = _KINDS[value["kind"]]
        return cls(**{name: _restored(value[entry]) for name, entry in entries.items() if entry in value})
    if isinstance(value, list):
        return list(map(_restored, value)) if value and isinstance(value[0], dict) else np.array(value)
    return value


def is_plain(minimum: Minimum) -> bool:
    """Whether the first format holds all of it."""
    return minimum.spread is None and minimum.instanton.pin is None


def as_record(minimum: Minimum) -> dict[str, Any]:
    instanton = minimum.instanton
    curvature = minimum.curvature
    remainder = curvature.remainder
    record = {
        "value": instanton.value,
        "rate": instanton.rate,
        "multiplier": instanton.multiplier,
        "iterations": instanton.iterations,
        "log_determinant": float(curvature.log_determinant().real),
        "prefactor": minimum.prefactor,
        "prefactor_error": curvature.remainder.prefactor_error,
        "eigenvalues": curvature.values,
        "whole_error": remainder.whole_error,
        "remainder": {name: getattr(remainder, name) for name in ("trace", "square_trace", "deviation", "largest")},
        "bridge_trace": curvature.bridge_trace,
        "inputs": instanton.inputs,
    }
    if minimum.exit < np.inf:
        record["exit"] = minimum.exit
    if not is_plain(minimum):
        record.update(
            pin=instanton.pin, spread=_plain(minimum.spread), direction=minimum.direction, group=minimum.group
        )
    return record


def from_record(entry: dict[str, Any]) -> Minimum:
    """Without its model and its vectors."""
    instanton = Instanton(None, None, entry["value"], entry["rate"], entry["multiplier"], entry["iterations"])
    instanton.inputs = entry.get("inputs")
    if pin := entry.get("pin"):
        instanton.pin = Pin(tuple((piece, weight) for piece, weight in pin[0]), *pin[1:])
    remainder = Remainder(**entry["remainder"], whole_error=entry.get("whole_error"))
    curvature = Curvature(np.array(entry["eigenvalues"]), [], remainder, entry.get("bridge_trace", 0.0))
    spread, direction, group = (_restored(entry.get(name)) for name in ("spread", "direction", "group"))
    return Minimum(instanton, curvature, spread, direction, group, entry.get("exit", np.inf))
