"""A minimum's numbers as plain data, for files."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ..events.flux import Flux, Moment
from ..laplace.minimum import Curvature, Instanton, Minimum
from ..laplace.remainder import Remainder
from ..laplace.spreads import Corner, Orbit, Patch, Plateau
from ..observables.pieces import Pin

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Corner, Patch, Plateau, Orbit, Flux, Moment)}


def _plain(value: Any) -> Any:
    if isinstance(value, Minimum):
        return {"kind": "Minimum", **as_record(value)}
    if type(value).__name__ in _KINDS:
        return {"kind": type(value).__name__, **{x.name: _plain(getattr(value, x.name)) for x in fields(value)}}
    return list(map(_plain, value)) if isinstance(value, list) else value


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        rest = {name: each for name, each in value.items() if name != "kind"}
        if value["kind"] == "Minimum":
            return from_record(rest)
        return _KINDS[value["kind"]](**{name: _restored(each) for name, each in rest.items()})
    if isinstance(value, list):
        return list(map(_restored, value)) if value and isinstance(value[0], dict) else np.array(value)
    return value


def is_plain(minimum: Minimum) -> bool:
    """Whether the first format holds all of it."""
    return minimum.spread is None and minimum.instanton.pin is None


def as_record(minimum: Minimum) -> dict[str, Any]:
    instanton = minimum.instanton
    curvature = minimum.curvature
    remainder = asdict(curvature.remainder)
    record = {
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
    return Minimum(instanton, curvature, *(_restored(entry.get(name)) for name in ("spread", "direction", "group")))
