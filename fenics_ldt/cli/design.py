"""fenics-ldt design"""

from argparse import Namespace
from collections.abc import Mapping

import firedrake as fd

import fenics_ldt as ldt

from ..fem.forms import is_uniform
from ..files.exports import require_paraview
from . import codes
from .model_file import load, say


def run(options: Namespace) -> int:
    model, cost, variables = load(options, "cost", "variables")
    has_fields = isinstance(variables, Mapping) and any(
        isinstance(each, fd.Function) and not is_uniform(each) for each in variables
    )
    if options.out and has_fields:
        require_paraview(model.comm)
    given = {"eps": options.eps, "tail": options.tail, "verify": options.verify, "output": options.out}
    say(best := ldt.design(model, options.z, options.probability, cost=cost, variables=variables, **given))
    if options.out:
        best.estimate.eps = [options.eps]
        best.estimate.save(options.out / "estimate.h5")
        if best.verified:
            best.verified.save(options.out / "probability.h5")
        if best.has_fields:
            best.write_paraview(options.out / "design.pvd")
    if best.verified:
        is_trusted = best.verified.interval[1] <= options.probability and not best.verified.uncovered
        return codes.SUCCESS if is_trusted else codes.DOUBTFUL
    return codes.SUCCESS if best.check else codes.DOUBTFUL
