"""fenics-ldt probability"""

from argparse import Namespace

import fenics_ldt as ldt

from ..errors import AccuracyWarning, held_warnings, repeat_warnings
from . import codes
from .model_file import load, say

_OPTIONS = ("eps", "tolerance", "tail", "refine", "unsolved", "max_solves", "seed")


def run(options: Namespace) -> int:
    (model,) = load(options)
    given = {name: getattr(options, name) for name in _OPTIONS if getattr(options, name) is not None}
    with held_warnings() as doubts:
        answer = ldt.probability(model, options.z, output=options.out, **given)
    repeat_warnings(doubts)
    say(answer)
    if options.out:
        answer.save(options.out / "probability.h5")
    return codes.DOUBTFUL if any(each.category is AccuracyWarning for each in doubts) else codes.SUCCESS
