"""fenics-ldt show"""

import json
import math
from argparse import Namespace
from typing import Any

import fenics_ldt as ldt

from ..errors import ModelError
from . import codes

_NUMBERS = ("rate", "multiplier", "determinant", "prefactor", "prefactor_error")


def describe(estimate: "ldt.Estimate", strengths: list[float]) -> str:
    lines = [str(estimate)]
    for eps in strengths:
        exponent, fraction = divmod(estimate.log_probability(eps) / math.log(10), 1)
        lines.append(f"{'probability':<12} {10**fraction:.4f}e{exponent:+03.0f} at eps = {eps:g}")
    return "\n".join(lines)


def _numbers(estimate: "ldt.Estimate") -> dict[str, Any]:
    numbers = {name: getattr(estimate, name) for name in _NUMBERS}
    return {name: value if value < 1e300 else None for name, value in numbers.items()}


def _inputs(estimate: "ldt.Estimate") -> dict[str, Any]:
    try:
        return {"importance": estimate.importance().names, "design_point": estimate.design_point.names}
    except ModelError:  # Files of the first release lack them.
        return {}


def _as_json(estimate: "ldt.Estimate", strengths: list[float]) -> dict[str, Any]:
    logs = {eps: estimate.log_probability(eps) for eps in strengths}
    return {
        "z": estimate.z,
        "tail": estimate.tail,
        **_numbers(estimate),
        "eigenvalues": estimate.eigenvalues.tolist(),
        "probabilities": [
            {"eps": eps, "probability": math.exp(log), "log_probability": log} for eps, log in logs.items()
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
