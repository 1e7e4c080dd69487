"""fenics-ldt transition"""

from argparse import Namespace

import fenics_ldt as ldt

from . import codes
from .model_file import load, say, strengths_of
from .show import describe_frequency


def run(options: Namespace) -> int:
    strengths = strengths_of(options)
    say(describe_frequency(ldt.transition(*load(options, "towards")), strengths))
    return codes.SUCCESS
