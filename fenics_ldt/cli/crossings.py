"""fenics-ldt crossings"""

from argparse import Namespace

import fenics_ldt as ldt

from . import codes
from .model_file import load, say, strengths_of
from .show import describe_frequency


def run(options: Namespace) -> int:
    strengths = strengths_of(options)
    (model,) = load(options)
    say(describe_frequency(ldt.crossing_rate(model, options.z, output=options.out), strengths))
    return codes.SUCCESS
