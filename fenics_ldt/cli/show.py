"""fenics-ldt show"""

import json
import math
from argparse import Namespace
from contextlib import suppress
from typing import Any

import fenics_ldt as ldt

from ..errors import ModelError
from . import codes

_NUMBERS = ("rate", "multiplier", "determinant", "prefactor", "prefactor_error")


def _power(logarithm: float) -> str:
    """It cannot underflow."""
    exponent, fraction = divmod(logarithm / math.log(10), 1)
    return f"{10**fraction:.4f}e{exponent:+03.0f}"


def describe(estimate: "ldt.Estimate", strengths: list[float]) -> str:
    lines = [f"{'probability':<12} {_power(estimate.log_probability(eps))} at eps = {eps:g}" for eps in strengths]
    return "\n".join([*(line for line in str(estimate).splitlines() if not line.startswith("probability")), *lines])


def describe_frequency(result: "ldt.CrossingRate | ldt.Transition", strengths: list[float]) -> str:
    lines = [str(result)]
    for eps in strengths:
        frequency = _power(result.log_frequency(eps))
        time = result.mean_time(eps)
        lines.append(f"{'frequency':<12} {frequency}, and the mean time is {time:.5g}, at eps = {eps:g}")
    return "\n".join(lines)


def _whereabouts(estimate: "ldt.Estimate", eps: float) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if places := estimate.places(eps):
        found["places"] = [{"point": each.point.tolist(), "share": each.share} for each in places]
    if list(branches := estimate.branches(eps)) != [(0,)]:
        found["branches"] = [{"branches": key, "share": share} for key, share in branches.items()]
    with suppress(ModelError):  # The event is at one time.
        found["time"] = estimate.time
    return found


def _numbers(estimate: "ldt.Estimate") -> dict[str, Any]:
    numbers = {name: getattr(estimate, name) for name in _NUMBERS}
    return {name: value if value < 1e300 else None for name, value in numbers.items()}


def _inputs(estimate: "ldt.Estimate") -> dict[str, Any]:
    try:
        return {"importance": estimate.importance().names, "design_point": estimate.design_point.names}
    except ModelError:  # Files of release 0.1 lack them.
        return {}


def _as_json(estimate: "ldt.Estimate", strengths: list[float]) -> dict[str, Any]:
    logs = {eps: estimate.log_probability(eps) for eps in strengths}
    return {
        "z": estimate.z,
        "tail": estimate.tail,
        **_numbers(estimate),
        "eigenvalues": estimate.eigenvalues.tolist(),
        "probabilities": [
            {"eps": eps, "probability": math.exp(log), "log_probability": log, **_whereabouts(estimate, eps)}
            for eps, log in logs.items()
        ],
        **_inputs(estimate),
        "instantons": [_numbers(each) for each in estimate.instantons],
        "options": vars(estimate.settings),
        "versions": estimate.versions,
    }


def _probability_as_json(answer: "ldt.Probability") -> dict[str, Any]:
    names = ("z", "eps", "tail", "probability", "interval", "uncovered", "method", "solves")
    finite = {name: value if math.isfinite(value) else None for name, value in answer.errors.items()}
    logarithm = answer.log_probability if math.isfinite(answer.log_probability) else None
    return {**{name: getattr(answer, name) for name in names}, "log_probability": logarithm, "errors": finite}


def _shown(result: "ldt.Estimate | ldt.Probability", options: Namespace) -> str | dict[str, Any]:
    if isinstance(result, ldt.Estimate):
        return (_as_json if options.json else describe)(result, options.eps or result.eps)
    if options.eps and options.eps != [result.eps]:
        raise ModelError(f"This probability is of eps = {result.eps:g} alone: leave --eps out, or compute it again.")
    return _probability_as_json(result) if options.json else str(result)


def run(options: Namespace) -> int:
    folder = options.result
    paths = [*sorted(folder.glob("estimate*.h5")), *folder.glob("probability.h5")] if folder.is_dir() else [folder]
    if not paths:
        raise ModelError(f"{folder} holds no finished estimate or probability: run the same command again to go on.")
    shown = [_shown(each, options) for each in sorted(map(ldt.load, paths), key=lambda each: each.z)]
    text = json.dumps(shown if len(shown) > 1 else shown[0], indent=2) if options.json else "\n\n".join(map(str, shown))
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        print(text)
    return codes.SUCCESS
