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
    return "\n".join([str(estimate), *lines])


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


def run(options: Namespace) -> int:
    paths = sorted(options.result.glob("estimate*.h5")) if options.result.is_dir() else [options.result]
    if not paths:
        raise ModelError(f"{options.result} holds no finished estimate: run `fenics-ldt estimate` again to go on.")
    estimates = sorted(map(ldt.load, paths), key=lambda each: each.z)
    if options.json:
        records = [_as_json(each, options.eps or each.eps) for each in estimates]
        text = json.dumps(records if len(records) > 1 else records[0], indent=2)
    else:
        text = "\n\n".join(describe(each, options.eps or each.eps) for each in estimates)
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        print(text)
    return codes.SUCCESS
