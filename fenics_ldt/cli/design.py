"""fenics-ldt design"""

from argparse import Namespace

import fenics_ldt as ldt

from . import codes
from .model_file import load, say


def run(options: Namespace) -> int:
    model, cost, variables = load(options, "cost", "variables")
    given = {"eps": options.eps, "tail": options.tail, "output": options.out}
    say(best := ldt.design(model, options.z, options.probability, cost=cost, variables=variables, **given))
    if options.out:
        best.estimate.eps = [options.eps]
        best.estimate.save(options.out / "estimate.h5")
        if best.has_fields:
            best.write_paraview(options.out / "design.pvd")
    return codes.SUCCESS if best.check else codes.DOUBTFUL
